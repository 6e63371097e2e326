"""Checks on the values that interpolation is given, as maps, so that `vmap` can pass them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ...geometry.cut_locus import doubt_limits
from ...geometry.frames import item_indices, name_items, require_finite
from ...geometry.metric import Geometry
from ...linalg.matrices import spectral_norm_below
from ..function import Tensors
from ..operator import register_serializable
from .closed_forms import ClosedForm, fake_scalars

# Weights that cancel to this share of their sizes may be zero but for rounding in float32.
_CANCELLED = 1e-6
_SHOWN_PAIRS = 5


@register_serializable
@dataclass(frozen=True)
class Shares(ClosedForm):
    """Weights `(..., N)` of any sign -> the same, divided by their sum."""

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        return (inputs[0].new_empty(inputs[0].shape),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        return inputs[0] / inputs[0].sum(-1, keepdim=True)

    def value(self, *inputs: Tensor) -> Tensors:
        total, size = inputs[0].sum(-1), inputs[0].abs().sum(-1)
        if (broken := ~(total.abs() > _CANCELLED * size)).any():
            if not size.isfinite().all():
                raise ValueError(
                    f"{name_items('set', ~size.isfinite())}: NaN or inf in the weights. "
                    "Mend the operation that produced them."
                )
            raise ValueError(
                f"{name_items('set', broken)}: the weights sum to zero, or to under "
                f"{_CANCELLED:g} of their sizes, so they define no mean. Weights that interpolate "
                "sum to one."
            )
        return super().value(*inputs)


@register_serializable
@dataclass(frozen=True)
class Coordinates(ClosedForm):
    """(coordinates in a span, the share of each matrix that they miss) -> the coordinates."""

    name: str
    slack: float

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        return inputs[0].clone()

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        return (inputs[0].new_empty(inputs[0].shape),)

    def value(self, *inputs: Tensor) -> Tensors:
        coordinates, missed = inputs
        require_finite(coordinates, self.name)
        if (outside := missed > self.slack).any():
            raise ValueError(
                f"{name_items(self.name, outside)}: outside the joint span, by up to "
                f"{float(missed.max()):.1e} of the matrix's norm. Build the JointSpan from all "
                "that you will encode."
            )
        return super().value(*inputs)


def name_neighbours(items: Sequence[tuple[int, ...]], rank: int, axis: int) -> str:
    """Each item and the next along `axis`. Indices before the last `rank` are those of `vmap`."""
    names = []
    for item in items[:_SHOWN_PAIRS]:
        first, second = list(item[-rank:]), list(item[-rank:])
        second[axis] += 1
        names.append(f"points{first} and points{second}")
    hidden = len(items) - len(names)
    return "; ".join(names) + (f"; and {hidden} more pairs" if hidden else "")


@register_serializable
@dataclass(frozen=True)
class FarCheck(ClosedForm):
    """The logs between neighbours -> a zero for each, after a warning of any that is in doubt."""

    geometry: Geometry
    rank: int
    axis: int

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        return (fake_scalars(*inputs).zero_(),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        (logs,) = inputs
        limit = doubt_limits(self.geometry, logs.shape[-1], logs.is_complex()).angle
        if (far := ~spectral_norm_below(logs, limit)).any():
            remedy = (
                "If two columns trade places there, put them in one block."
                if self.geometry.blocks
                else "If the signs of the columns mean nothing, as after an SVD, use a Flag."
            )
            warnings.warn(
                f"{name_neighbours(item_indices(far), self.rank, self.axis)}: these neighbours are "
                f"too far apart to trust the geodesic between them. It turns by over {limit:g} "
                f"radians, where another way round may be as short. Add a point between them. "
                f"{remedy}",
                RuntimeWarning,
                stacklevel=2,
            )
        return self.fake_outputs(logs)[0]
