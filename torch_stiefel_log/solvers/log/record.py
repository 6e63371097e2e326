"""The records of solved logs, and which of two is better."""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import tuning
from ...geometry.metric import Geometry
from ...geometry.reduced import Gap, end_gap, inner
from ...linalg.batches import choose, take
from ...linalg.matrices import in_precision_of
from ..policy import Solver

# Above every squared length, so that any arrival ranks before any miss.
_MISS = 1e9


class Logs(NamedTuple):
    """One row for each pair.

    `velocity` is [A; R] in a basis [x q], or else the coefficients [A; C].
    """

    velocity: Tensor
    length2: Tensor
    residual: Tensor
    iterations: Tensor
    solver: Tensor

    def by(self, solver: Solver) -> "Logs":
        return self._replace(solver=torch.full_like(self.solver, solver))

    def missed(self, tolerance: float) -> Tensor:
        return ~(self.residual <= tolerance)

    def length2_to_beat(self, tolerance: float) -> Tensor:
        return self.length2.masked_fill(self.missed(tolerance), torch.inf)


class Solved(NamedTuple):
    """What leaves the solver, in the shape of the batch. An unwanted `tangent` has no rows."""

    tangent: Tensor
    overlap: Tensor
    coefficients: Tensor
    length2: Tensor
    residual: Tensor
    iterations: Tensor
    solver: Tensor

    def like(self, x: Tensor) -> "Solved":
        return Solved(*(in_precision_of(x, field) for field in self))


def unsolved(velocity: Tensor) -> Logs:
    missing = torch.full_like(velocity.real[:, 0, 0], torch.inf)
    count = torch.zeros_like(missing, dtype=torch.long)
    return Logs(velocity.clone(), missing, missing.clone(), count, count + Solver.SHOOTING)


def record(geometry: Geometry, velocity: Tensor, gap: Gap, iterations: Tensor) -> Logs:
    # The first variation of length across the gap makes the error quadratic in the residual.
    across = torch.where(
        (gap.residual < tuning.FIRST_ORDER_RESIDUAL).view(-1, 1, 1), gap.vector, 0.0
    )
    length2 = inner(geometry, velocity, torch.add(velocity, across, alpha=2)).clamp_min(0)
    solver = torch.full_like(iterations, Solver.SHOOTING)
    return Logs(velocity, length2, gap.residual, iterations, solver)


def measure(geometry: Geometry, velocity: Tensor, target: Tensor, iterations: Tensor) -> Logs:
    """Follow the geodesic and record where it ends."""
    gap = end_gap(geometry, velocity, target)
    return record(geometry, velocity, gap, iterations)


def challenge(holder: Logs, items: Tensor, challengers: Logs, tolerance: float) -> Logs:
    """Each item's best log, with the summed iterations of all. `items` may repeat.

    Arrival comes first, then length. Ties go to the earlier log, so rounding decides nothing.
    """
    if len(items) == 0:
        return holder

    def rank(logs: Logs) -> Tensor:
        miss = _MISS * (1 + logs.residual.nan_to_num(_MISS, _MISS))
        return torch.where(logs.missed(tolerance), miss, logs.length2)

    held, offered = rank(holder), rank(challengers)
    good_enough = held.scatter_reduce(0, items, offered, "amin") + min(tolerance, tuning.TIE)
    last = len(items) - 1
    places = torch.arange(len(items), device=items.device)
    places = places.masked_fill(offered > good_enough[items], last)
    winners = torch.full_like(holder.iterations, last).scatter_reduce(0, items, places, "amin")
    best = choose(held > good_enough, take(challengers, winners), holder)
    return best._replace(iterations=holder.iterations.index_add(0, items, challengers.iterations))
