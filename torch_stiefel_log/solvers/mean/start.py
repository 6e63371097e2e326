"""Where a mean starts. It depends neither on the members' order nor on their frames."""

from torch import Tensor

from ... import tuning
from ...geometry.geodesic import exp
from ...geometry.metric import Geometry
from ...linalg.batches import cross_gram, rows_where
from ...linalg.devices import det
from ...linalg.factorisations import svd
from ...linalg.matrices import dot, shorten
from ...linalg.noise import fixed_noise
from ...linalg.polar import cholesky_orthonormalise, polar, polar_by_svd
from ..log.stages import solve_logs
from ..options import Settings
from .sets import Sets, first_selector, side_by_side, weighted_sum, worst_member


def nudge(mean: Tensor) -> Tensor:
    return shorten(fixed_noise(mean.shape[1:], mean, seed=1), tuning.NUDGE)


def nudged_chordal_mean(geometry: Geometry, sets: Sets) -> Tensor:
    """`rough_chordal_mean`, nudged if the set is spread."""
    points, weights, ranks = sets.points, sets.weights, sets.ranks
    mean, p = rough_chordal_mean(geometry, sets), points.shape[-1]
    if geometry.blocks:
        overlap = cross_gram(mean.unsqueeze(1), points)
        chords = p - dot(overlap, geometry.diagonal_blocks(overlap))
    else:
        chords = 2 * (p - dot(mean.unsqueeze(1), points))
    spread = worst_member(chords * (weights > 0), ranks) > tuning.TIGHT
    if not spread.any():
        return mean
    # Rows that are zero in every member are padding, and stay zero.
    used = ranks.sum(weighted_sum(weights, points.abs())).sum(2, keepdim=True) > 0
    step = geometry.project(mean, nudge(mean) * (used & spread.view(-1, 1, 1)))
    return cholesky_orthonormalise(mean + step)


def first_mean(geometry: Geometry, settings: Settings, sets: Sets) -> Tensor:
    """Near the chordal mean; for two members, on their shortest geodesic."""
    mean, ranks = nudged_chordal_mean(geometry, sets), sets.ranks
    rows = rows_where(ranks.sum((sets.weights > 0).sum(1)) == 2)
    if len(rows):
        sets = sets.take(rows)
        with ranks.failing_together(mean.device):
            logs = solve_logs(geometry, settings, sets.anchor.unsqueeze(1), sets.points).tangent
        mean[rows] = exp(geometry, sets.anchor, ranks.sum(weighted_sum(sets.weights, logs)))
    return mean


def rough_chordal_mean(geometry: Geometry, sets: Sets) -> Tensor:
    """`(sets, n, p)`. For frames it is exact: the polar factor of the weighted sum."""
    if geometry.blocks:
        return _chordal_flag(geometry, sets)
    total = sets.ranks.sum(weighted_sum(sets.weights, sets.points))
    if not geometry.has_two_components(total):
        return polar(total)
    left, _, right = svd(total)
    left[..., -1] *= det(left @ right @ sets.anchor.mT).sign().unsqueeze(1)
    return left @ right


def _chordal_flag(geometry: Geometry, sets: Sets) -> Tensor:
    """Sweeps from fixed noise find a central member, and further sweeps start from that.

    A sweep multiplies each block by the members' average projector on to theirs. Starting from a
    member makes the result turn with the data.
    """
    wide, ranks = side_by_side(sets.points), sets.ranks

    def shared(mean: Tensor) -> Tensor:
        return geometry.diagonal_blocks(cross_gram(sets.points, mean.unsqueeze(1)))

    def sweep(mean: Tensor) -> Tensor:
        for _ in range(tuning.CHORDAL_SWEEPS):
            pull = (shared(mean) * sets.weights[..., None, None]).flatten(1, 2)
            mean = polar_by_svd(ranks.sum(wide @ pull))
        return mean

    overlaps = shared(sweep(fixed_noise(sets.anchor.shape[1:], wide).expand_as(sets.anchor)))
    closeness = (1 + dot(overlaps, overlaps)) * (sets.weights > 0)
    central = first_selector(closeness == worst_member(closeness, ranks).unsqueeze(1), ranks)
    return sweep(ranks.sum(weighted_sum(central, sets.points)))
