"""A rough chordal mean that depends neither on the members' order nor on their frames."""

import torch
from torch import Tensor

from ...geometry.metric import Geometry
from ...linalg.batches import cross_gram
from ...linalg.matrices import dot, fixed_noise
from ...linalg.polar import polar
from .sets import Sets, first_selector, side_by_side, weighted_sum, worst_member

_SWEEPS = 4


def rough_chordal_mean(geometry: Geometry, sets: Sets) -> Tensor:
    """`(sets, n, p)`. For frames it is exact: the polar factor of the weighted sum."""
    if geometry.blocks:
        return _chordal_flag(geometry, sets)
    total = sets.ranks.sum(weighted_sum(sets.weights, sets.points))
    left, _, right = torch.linalg.svd(total, full_matrices=False)
    if geometry.has_two_components(total):
        left[..., -1] *= torch.linalg.det(left @ right @ sets.anchor.mT).sign().unsqueeze(1)
    mean: Tensor = left @ right
    return mean


def _chordal_flag(geometry: Geometry, sets: Sets) -> Tensor:
    """Sweeps from fixed noise find a central member, and further sweeps start from that.

    A sweep multiplies each block by the members' average projector on to theirs. Starting from a
    member makes the result turn with the data.
    """
    wide, ranks = side_by_side(sets.points), sets.ranks

    def shared(mean: Tensor) -> Tensor:
        return geometry.diagonal_blocks(cross_gram(sets.points, mean.unsqueeze(1)))

    def sweep(mean: Tensor) -> Tensor:
        for _ in range(_SWEEPS):
            pull = (shared(mean) * sets.weights[..., None, None]).flatten(1, 2)
            mean = polar(ranks.sum(wide @ pull))
        return mean

    overlaps = shared(sweep(fixed_noise(sets.anchor.shape[1:], wide).expand_as(sets.anchor)))
    closeness = (1 + dot(overlaps, overlaps)) * (sets.weights > 0)
    central = first_selector(closeness == worst_member(closeness, ranks).unsqueeze(1), ranks)
    return sweep(ranks.sum(weighted_sum(central, sets.points)))
