"""Layers that take, make or learn frames, flags and subspaces."""

from .charts import Exp, Log, PrototypeDistance
from .convolution import FrechetConv1d, FrechetConv2d
from .frames import FrameMap, LeadingFrame, NearestFrame
from .normalisation import BatchNorm
from .pooling import FrechetMeanPool
from .projector import Projector
from .vectors import NestedProjection, SubspaceClassifier

__all__ = [
    "BatchNorm",
    "Exp",
    "FrameMap",
    "FrechetConv1d",
    "FrechetConv2d",
    "FrechetMeanPool",
    "LeadingFrame",
    "Log",
    "NearestFrame",
    "NestedProjection",
    "Projector",
    "PrototypeDistance",
    "SubspaceClassifier",
]
