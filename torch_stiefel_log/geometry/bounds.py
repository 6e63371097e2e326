"""Lower bounds on the squared distance, which docs/shortest.md derives.

With b = min(alpha, 1), a curve's squared length is at least b times that of its blocks, each on
its own Grassmannian, plus 1 - b times that of its span. Real curves also carry orientations.
"""

import torch
from torch import Tensor

from ..linalg.batches import cross_gram
from ..linalg.devices import det
from ..linalg.factorisations import svdvals
from .angles import angles_between
from .metric import Geometry


def block_weight(geometry: Geometry, like: Tensor) -> float:
    """b. Square frames have no span to move, so there it is alpha."""
    return geometry.alpha if like.shape[-2] == like.shape[-1] else min(geometry.alpha, 1.0)


def reversal_cost(largest_angle: Tensor) -> Tensor:
    """(pi - t)^2 - t^2: what a subspace pays to arrive with the other orientation."""
    return torch.pi * (torch.pi - 2 * largest_angle)


def _subspace_cost(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The squared distance of the spans, its `reversal_cost`, and whether y's is reversed."""
    angles, reverse = angles_between(x, y), det(cross_gram(x, y).detach()).real < 0
    return angles.square().sum(-1), reversal_cost(angles[..., -1]), reverse & (not x.is_complex())


def span_cost(geometry: Geometry, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`_subspace_cost` of the whole frames, weighted. A square frame cannot be reversed at all."""
    cost, reversal, reverse = _subspace_cost(x, y)
    if x.shape[-2] == x.shape[-1]:
        return torch.zeros_like(cost), torch.full_like(cost, torch.inf), reverse
    weight = 1 - block_weight(geometry, x)
    return weight * cost, weight * reversal, reverse


def lower_bound2(geometry: Geometry, x: Tensor, y: Tensor) -> Tensor:
    """For frames x and y, which broadcast. No curve between them has a smaller squared length."""
    weight = block_weight(geometry, x)
    total, reversal, reverse = span_cost(geometry, x, y)
    if not geometry.blocks:
        # Each column moves on a sphere, once both frames are turned to make sym(x^H y) diagonal.
        apart, together = svdvals(y - x), svdvals(y + x).flip(-1)
        total = total + weight * (2 * torch.atan2(apart, together)).square().sum(-1)
    for block in geometry.block_slices:
        cost, block_reversal, block_reverse = _subspace_cost(x[..., block], y[..., block])
        # Orient each block as x's. If that reverses the span, the span or one block must pay.
        total, reverse = total + weight * cost, reverse ^ block_reverse
        reversal = torch.minimum(reversal, weight * block_reversal)
    return total + torch.where(reverse, reversal, 0.0)
