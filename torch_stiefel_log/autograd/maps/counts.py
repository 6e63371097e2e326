"""Checks on how many items a mask leaves, as maps, so that graphs and `vmap` can hold them."""

from dataclasses import dataclass

from torch import Tensor

from ...arguments import warn_caller
from ...geometry.frames import name_items
from ..operator import register_serializable
from .closed_forms import ClosedForm


@register_serializable
@dataclass(frozen=True)
class SampleCount(ClosedForm):
    """Counts `(..., 1, 1)` -> the same, after a warning of any that is from 1 to p - 1."""

    p: int

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        (counts,) = inputs
        if ((counts > 0) & (counts < self.p)).any():
            # The text names no items, so that Python's default filter shows it once.
            warn_caller(
                f"The mask leaves some sets fewer than p = {self.p} samples, so the last columns "
                "of their frames are arbitrary. Lower p, or mask those sets out whole.",
                RuntimeWarning,
            )
        return counts.clone()


@register_serializable
@dataclass(frozen=True)
class BatchCount(ClosedForm):
    """Counts `(..., 1, 1)` -> the same, after an error if any is too small for a variance."""

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        (counts,) = inputs
        if (few := counts[..., 0, 0] < 2).any():
            place = f" in {name_items('channel', few)}" if few.numel() > 1 else ""
            raise ValueError(
                f"Training needs at least two points, and the mask leaves fewer{place}. Use a "
                "larger batch, or put the layer in eval mode for this one."
            )
        return counts.clone()
