"""The sign classes of a flag's frames, each with a lower bound on its squared distance.

A real flag with k blocks has 2^k classes of frames, one for each orientation of the blocks. A
class is entered at the Procrustes rotation of each block, or at that with its weakest axis
reversed. Complex frames are all one class, but the same reversals are good starts for them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import tuning
from ...geometry.metric import Geometry
from ..policy import search_budget
from .reversals import Reversals, weakest_axes


class Classes(NamedTuple):
    """For each item, the most promising classes first."""

    weakest: Reversals  # of each block's weakest axis
    flips: Tensor  # (batch, classes, blocks): which of them a class reverses
    bound: Tensor  # (batch, classes); for complex flags only an estimate
    unlisted: Tensor  # (batch,): a bound for all classes that are not listed

    def frames(self, items: Tensor, ranks: Tensor) -> Tensor:
        return self.weakest.frames(items, self.flips[items, ranks])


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


def sign_classes(geometry: Geometry, reversals: Reversals, restarts: int) -> Classes:
    """The cheapest classes by their blocks' angles, improved by a local search if some are left."""
    weakest, target = reversals.only(weakest_axes(geometry)), reversals.aligned
    blocks, prices = len(geometry.blocks), weakest.prices
    restarts, budget, _ = search_budget(geometry, target, restarts)
    # Twice the budget, since the span's orientation may rule out every other subset.
    flips, totals = _cheapest_subsets(prices, 2 * budget)
    bound, order = weakest.coarse_bound(flips).sort(dim=1, stable=True)
    unlisted = torch.nn.functional.pad(bound, (0, 1), value=torch.inf)[:, budget]
    if 2 * budget < 2**blocks:
        unlisted = torch.minimum(unlisted, weakest.floor + totals.amax(1))
    listed = min(budget, 2 ** (blocks - 1)) if _is_square_and_real(target) else budget
    flips = flips.take_along_dim(order[:, :listed, None], 1)

    promise = bound[:, :listed]
    if geometry.has_finite_fibre(target) or blocks > tuning.RANKED_BLOCKS:
        promise = weakest.frame_bound(flips)
    if restarts and unlisted.isfinite().any():
        moves = _moves(prices, budget)
        for _ in range(restarts):
            lowest, leader = promise.min(1, keepdim=True)
            neighbours = flips.take_along_dim(leader.unsqueeze(2), 1) ^ moves
            lower, step = weakest.frame_bound(neighbours).min(1, keepdim=True)
            if not (lower < lowest).any():
                break
            flips = torch.cat([flips, neighbours.take_along_dim(step.unsqueeze(2), 1)], 1)
            promise = torch.cat([promise, lower.masked_fill(lower >= lowest, torch.inf)], 1)
    promise, order = promise.sort(dim=1, stable=True)
    flips = flips.take_along_dim(order.unsqueeze(2), 1)
    bound = promise if geometry.has_finite_fibre(target) else weakest.coarse_bound(flips)
    return Classes(weakest, flips, bound, unlisted)


def _is_square_and_real(target: Tensor) -> bool:
    return target.shape[1] == target.shape[2] and not target.is_complex()


def _moves(prices: Tensor, count: int) -> Tensor:
    """The `count` cheapest ways to reverse one block or two, `(batch, moves, blocks)`."""
    single = torch.eye(prices.shape[1], dtype=torch.bool, device=prices.device)
    first, second = torch.triu_indices(*single.shape, device=prices.device)
    costs = prices[:, first] + prices[:, second] * (first != second)
    cheapest = costs.topk(min(count, costs.shape[1]), largest=False).indices
    return single[first[cheapest]] | single[second[cheapest]]
