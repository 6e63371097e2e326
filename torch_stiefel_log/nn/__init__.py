"""Layers whose inputs or outputs are frames, flags or subspaces."""

from .charts import Exp, Log, PrototypeDistance
from .convolution import FrechetConv1d, FrechetConv2d
from .frames import FrameMap, LeadingFrame
from .normalisation import BatchNorm
from .pooling import FrechetMeanPool

__all__ = [
    "BatchNorm",
    "Exp",
    "FrameMap",
    "FrechetConv1d",
    "FrechetConv2d",
    "FrechetMeanPool",
    "LeadingFrame",
    "Log",
    "PrototypeDistance",
]
