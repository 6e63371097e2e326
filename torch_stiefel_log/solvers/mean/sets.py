"""Weighted sets of frames, which may be sharded over ranks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry.frames import nearest_frame
from ...linalg.matrices import in_double
from .ranks import Ranks


def weighted_sum(weights: Tensor, matrices: Tensor) -> Tensor:
    """Over the members: `(..., N)` and `(..., N, n, p)` give `(..., n, p)`."""
    if weights.requires_grad:  # whose gradient is a long sum, which matmul rounds badly
        return (weights[..., None, None] * matrices).sum(-3)
    total = weights.to(matrices.dtype).unsqueeze(-2) @ matrices.flatten(-2)
    return total.reshape(matrices.shape[:-3] + matrices.shape[-2:])


def side_by_side(matrices: Tensor) -> Tensor:
    """`(sets, N, n, p)` as `(sets, n, N p)`, which turns a sum of products into one product."""
    return matrices.transpose(1, 2).flatten(2)


def worst_member(values: Tensor, ranks: Ranks) -> Tensor:
    """The maximum of non-negative `(..., N)` values. A rank may hold no member."""
    return ranks.max(values.amax(-1) if values.shape[-1] else values.sum(-1))


def first_selector(eligible: Tensor, ranks: Ranks) -> Tensor:
    """True for each set's first eligible member, in rank order."""
    first = eligible & (eligible.cumsum(-1) == 1)
    if ranks.group is None:
        return first
    claim = torch.where(eligible.any(-1), -float(ranks.rank), -torch.inf)
    return first & (ranks.max(claim) == claim).unsqueeze(-1)


@dataclass(frozen=True)
class Sets:
    points: Tensor  # (sets, N, n, p), orthonormal to some tens of roundings
    weights: Tensor  # (sets, N), summing to one over all ranks
    anchor: Tensor  # (sets, n, p)
    ranks: Ranks

    def detach(self) -> "Sets":
        return Sets(self.points.detach(), self.weights.detach(), self.anchor.detach(), self.ranks)

    def in_double(self) -> "Sets":
        points, anchor = (nearest_frame(in_double(z), "points") for z in (self.points, self.anchor))
        return Sets(points, in_double(self.weights), anchor, self.ranks)

    def take(self, rows: Tensor) -> "Sets":
        return Sets(self.points[rows], self.weights[rows], self.anchor[rows], self.ranks)
