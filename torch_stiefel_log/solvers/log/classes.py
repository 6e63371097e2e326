"""The sign classes of a flag's frames, each with a lower bound on its squared distance.

A real flag with k blocks has 2^k classes of frames, one for each orientation of the blocks. A
class is entered at the Procrustes rotation of each block, or at that with its weakest axis
reversed. Complex frames are all one class, but the same reversals are good starts for them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import tuning
from ...geometry.bounds import block_weight, reversal_cost, span_cost
from ...geometry.metric import Geometry
from ...linalg.factorisations import eigvalsh, svd
from ...linalg.matrices import identity, sym
from ..policy import search_budget


class Classes(NamedTuple):
    """For each item, the most promising classes first."""

    aligned: Tensor  # (batch, p + k, p): the target's frame that is nearest to I
    axes: Tensor  # (batch, p, blocks): each block's weakest axis
    flips: Tensor  # (batch, classes, blocks): which of them a class reverses
    bound: Tensor  # (batch, classes); for complex flags only an estimate
    unlisted: Tensor  # (batch,): a bound for all classes that are not listed

    def frames(self, items: Tensor, ranks: Tensor) -> Tensor:
        return _reverse(self.aligned[items], self.axes[items], self.flips[items, ranks])


def _reverse(frame: Tensor, axes: Tensor, flips: Tensor) -> Tensor:
    return frame - 2 * ((frame @ axes) * flips.unsqueeze(-2)) @ axes.mH


def _procrustes(geometry: Geometry, target: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The aligned target, the weakest axes, and each block's cosines."""
    count, _, p = target.shape
    alignment, axes = (
        target.new_zeros(count, p, p),
        target.new_zeros(count, p, len(geometry.blocks)),
    )
    cosines = []
    for index, block in enumerate(geometry.block_slices):
        left, values, right = svd(target[:, block, block])
        alignment[:, block, block], axes[:, block, index] = (left @ right).mH, left[..., -1]
        cosines.append(values.clamp_max(1))
    return target @ alignment, axes, cosines


def _cheapest_subsets(prices: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` subsets of least total price, without listing the others, and their totals."""
    subsets = torch.zeros_like(prices, dtype=torch.bool).unsqueeze(1)
    totals = torch.zeros_like(prices[:, :1])
    for index, price in enumerate(prices.unbind(1)):
        subsets = subsets.repeat(1, 2, 1)
        subsets[:, totals.shape[1] :, index] = True
        totals = torch.cat([totals, totals + price.unsqueeze(1)], 1)
        if totals.shape[1] > count:
            totals, kept = totals.topk(count, largest=False)
            subsets = subsets.take_along_dim(kept.unsqueeze(2), 1)
    return subsets, totals


def sign_classes(geometry: Geometry, target: Tensor, restarts: int) -> Classes:
    """The cheapest classes by their blocks' angles, improved by a local search if some are left."""
    p, blocks, weight = target.shape[-1], len(geometry.blocks), block_weight(geometry, target)
    restarts, budget, _ = search_budget(geometry, target, restarts)
    aligned, axes, cosines = _procrustes(geometry, target)
    span, span_reversal, reverse = span_cost(geometry, identity(target), aligned)
    floor = span + weight * torch.cat(cosines, 1).acos().square().sum(1)
    prices = weight * reversal_cost(torch.stack([values[:, -1] for values in cosines], 1).acos())

    def span_term(flips: Tensor) -> Tensor:
        odd = (flips.sum(2) % 2 == 1) ^ reverse.unsqueeze(1)
        return torch.where(odd & (not target.is_complex()), span_reversal.unsqueeze(1), 0.0)

    def coarse_bound(flips: Tensor) -> Tensor:
        return floor.unsqueeze(1) + (flips * prices.unsqueeze(1)).sum(2) + span_term(flips)

    def frame_bound(flips: Tensor) -> Tensor:
        """For the class's one frame: a bound if it has no other, and exact if it is square."""
        overlap = _reverse(aligned[:, None, :p], axes.unsqueeze(1), flips)
        angles = eigvalsh(sym(overlap)).clamp(-1, 1).acos()
        return span.unsqueeze(1) + weight * angles.square().sum(2) + span_term(flips)

    # Twice the budget, since the span's orientation may rule out every other subset.
    flips, totals = _cheapest_subsets(prices, 2 * budget)
    bound, order = coarse_bound(flips).sort(dim=1, stable=True)
    unlisted = torch.nn.functional.pad(bound, (0, 1), value=torch.inf)[:, budget]
    if 2 * budget < 2**blocks:
        unlisted = torch.minimum(unlisted, floor + totals.amax(1))
    listed = min(budget, 2 ** (blocks - 1)) if _is_square_and_real(target) else budget
    flips = flips.take_along_dim(order[:, :listed, None], 1)

    promise = bound[:, :listed]
    if geometry.has_finite_fibre(target) or blocks > tuning.RANKED_BLOCKS:
        promise = frame_bound(flips)
    if restarts and unlisted.isfinite().any():
        moves = _moves(prices, budget)
        for _ in range(restarts):
            lowest, leader = promise.min(1, keepdim=True)
            neighbours = flips.take_along_dim(leader.unsqueeze(2), 1) ^ moves
            lower, step = frame_bound(neighbours).min(1, keepdim=True)
            if not (lower < lowest).any():
                break
            flips = torch.cat([flips, neighbours.take_along_dim(step.unsqueeze(2), 1)], 1)
            promise = torch.cat([promise, lower.masked_fill(lower >= lowest, torch.inf)], 1)
    promise, order = promise.sort(dim=1, stable=True)
    flips = flips.take_along_dim(order.unsqueeze(2), 1)
    bound = promise if geometry.has_finite_fibre(target) else coarse_bound(flips)
    return Classes(aligned, axes, flips, bound, unlisted)


def _is_square_and_real(target: Tensor) -> bool:
    return target.shape[1] == target.shape[2] and not target.is_complex()


def _moves(prices: Tensor, count: int) -> Tensor:
    """The `count` cheapest ways to reverse one block or two, `(batch, moves, blocks)`."""
    single = torch.eye(prices.shape[1], dtype=torch.bool, device=prices.device)
    first, second = torch.triu_indices(*single.shape, device=prices.device)
    costs = prices[:, first] + prices[:, second] * (first != second)
    cheapest = costs.topk(min(count, costs.shape[1]), largest=False).indices
    return single[first[cheapest]] | single[second[cheapest]]
