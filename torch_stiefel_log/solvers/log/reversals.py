"""The frames of a flag that the search starts from, and bounds on their squared distances.

Each block of the target is first turned by its Procrustes rotation. Its axes are then the singular
vectors of its overlap, and every start is that aligned frame with some axes reversed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry.bounds import block_weight, reversal_cost, span_cost
from ...geometry.metric import Geometry
from ...linalg.factorisations import eigvalsh, svd
from ...linalg.matrices import identity, sym


class Reversals(NamedTuple):
    """One row for each target. `flips` is `(batch, choices, axes)`, true for a reversed axis."""

    aligned: Tensor  # (batch, p + k, p): the target's frame that is nearest to I
    axes: Tensor  # (batch, p, axes)
    cosines: Tensor  # (batch, axes)
    weight: Tensor  # (batch, 1), like the rest: of the blocks' squared angles in a bound
    blocks_cost: Tensor  # those squared angles, weighted
    even_span_cost: Tensor  # the span's part of a bound, after an even number of reversals
    odd_span_cost: Tensor

    @property
    def prices(self) -> Tensor:
        """What the reversal of each axis adds to `blocks_cost`."""
        return self.weight * reversal_cost(self.cosines.acos())

    @property
    def floor(self) -> Tensor:
        """`(batch,)`: no frame's bound is under this plus its prices."""
        return (self.blocks_cost + torch.minimum(self.even_span_cost, self.odd_span_cost))[:, 0]

    def only(self, axes: list[int]) -> "Reversals":
        return self._replace(axes=self.axes[..., axes], cosines=self.cosines[:, axes])

    def frames(self, items: Tensor, flips: Tensor) -> Tensor:
        """One frame for each of the `items`, whose `flips` are `(len(items), axes)`."""
        return _reverse(self.aligned[items], self.axes[items], flips)

    def coarse_bound(self, flips: Tensor) -> Tensor:
        """From each block's own angles."""
        return self.blocks_cost + (flips * self.prices.unsqueeze(1)).sum(2) + self._span(flips)

    def frame_bound(self, flips: Tensor) -> Tensor:
        """For curves that end at this very frame. It is exact if the frame is square."""
        p = self.aligned.shape[-1]
        overlap = _reverse(self.aligned[:, None, :p], self.axes.unsqueeze(1), flips)
        angles = eigvalsh(sym(overlap)).clamp(-1, 1).acos()
        return self.weight * angles.square().sum(2) + self._span(flips)

    def _span(self, flips: Tensor) -> Tensor:
        return torch.where(flips.sum(2) % 2 == 1, self.odd_span_cost, self.even_span_cost)


def _reverse(frame: Tensor, axes: Tensor, flips: Tensor) -> Tensor:
    return frame - 2 * ((frame @ axes) * flips.unsqueeze(-2)) @ axes.mH


def weakest_axes(geometry: Geometry) -> list[int]:
    """The place of each block's axis of least cosine."""
    return [block.stop - 1 for block in geometry.block_slices]


def align_blocks(geometry: Geometry, target: Tensor) -> Reversals:
    """With all p axes, whose cosines fall within each block."""
    count, _, p = target.shape
    alignment, axes = target.new_zeros(2, count, p, p)
    cosines = target.real.new_zeros(count, p)
    for block in geometry.block_slices:
        left, values, right = svd(target[:, block, block])
        alignment[:, block, block], axes[:, block, block] = (left @ right).mH, left
        cosines[:, block] = values.clamp_max(1)
    aligned = target @ alignment
    span, reversal, is_reversed = span_cost(geometry, identity(target), aligned)
    other = span if target.is_complex() else span + reversal
    weight = torch.full_like(span, block_weight(geometry, target))
    costs = (
        weight,
        weight * cosines.acos().square().sum(1),
        torch.where(is_reversed, other, span),
        torch.where(is_reversed, span, other),
    )
    return Reversals(aligned, axes, cosines, *(cost.unsqueeze(1) for cost in costs))
