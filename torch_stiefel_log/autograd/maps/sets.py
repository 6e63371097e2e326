"""The inputs of an average as flat, checked sets."""

import torch
from torch import Tensor

from ...geometry.frames import name_items, nearest_frame, require_same_component
from ...geometry.metric import Geometry
from ...linalg.matrices import epsilon
from ...solvers.mean.ranks import Ranks
from ...solvers.mean.sets import Sets, first_selector, weighted_sum, worst_member
from ..implicit import apply_linear


def members_last(points: Tensor, weights: Tensor, mask: Tensor, *, dim: int) -> tuple[Tensor, ...]:
    """Views of shapes `(..., N, n, p)`, `(..., N)` and `(..., N)`."""
    points = points.expand(*weights.shape, -1, -1).movedim(dim - 2, -3)
    return points, weights.movedim(dim, -1), mask.movedim(dim, -1)


def arrange(
    points: Tensor, weights: Tensor, mask: Tensor, *, dim: int, ranks: Ranks
) -> tuple[Sets, torch.Size]:
    """Flat sets with unit total weight, differentiably, and the shape they came from."""
    points, weights, mask = members_last(points, weights, mask, dim=dim)
    batch = points.shape[:-3]
    points = points.reshape(batch.numel(), *points.shape[-3:])
    weights, mask = (z.reshape(points.shape[:2]) for z in (weights, mask))
    # The mean ignores the weights' scale, so these divisors need no gradient.
    peak = worst_member(weights.detach(), ranks)
    if not peak.all():
        raise ValueError(
            f"{name_items('set', (peak == 0).reshape(batch))}: no member counts, since the "
            "set is empty or fully masked, or its weights are all zero. Give it a member "
            "of positive weight."
        )
    weights = weights / peak.unsqueeze(1)
    weights = weights / ranks.sum(weights.detach().sum(1, keepdim=True))
    anchor = weighted_sum(first_selector(weights > 0, ranks), points)
    if ranks.group is not None:
        anchor = apply_linear(lambda local, _: ranks.sum(local), anchor)
    if not mask.all():
        points = torch.where(mask[..., None, None], points, anchor.detach().unsqueeze(1))
    return Sets(points, weights, anchor, ranks), batch


def checked_sets(
    geometry: Geometry, points: Tensor, weights: Tensor, mask: Tensor, *, dim: int, ranks: Ranks
) -> tuple[Sets, torch.Size]:
    """`arrange`, for raw points and weights."""
    with ranks.failing_together(points.device):
        points = nearest_frame(points, "points", slack=30 * epsilon(points))
        _require_usable(weights)
    sets, batch = arrange(points, weights, mask, dim=dim, ranks=ranks)
    if geometry.has_two_components(points):
        with ranks.failing_together(points.device):
            overlap = sets.anchor.mT.unsqueeze(1) @ sets.points
            require_same_component(overlap.reshape(batch + overlap.shape[1:]), "member")
    return sets, batch


def _require_usable(weights: Tensor) -> None:
    for broken, cause in ((~weights.isfinite(), "NaN or inf"), (weights < 0, "negative")):
        if broken.any():
            raise ValueError(
                f"{name_items('weights', broken)}: {cause}. Weights must be finite and at least "
                "zero; a softmax makes learned ones so."
            )
