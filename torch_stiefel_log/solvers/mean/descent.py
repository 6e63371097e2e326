"""The Frechet mean, by monotone L-BFGS descent with warm-started logs."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry.frames import nearest_frame
from ...geometry.geodesic import exp
from ...geometry.metric import Geometry
from ...geometry.reduced import split
from ...linalg.lbfgs import descend
from ...linalg.matrices import add_identity_, dot, epsilon, shorten, sym
from ..log.pairs import Pairs
from ..log.stages import solve_logs
from ..options import Settings
from .members import follow_logs, log_estimate
from .sets import Sets, side_by_side, stretch_step, weighted_sum, worst_member

_LONGEST_STEP = 1.0
# Early logs need only be this exact, relative to the last gradient.
_LOG_ACCURACY = 0.02
_LOOSEST_LOG = 3e-3


class Means(NamedTuple):
    """One row for each set. The cost is half the weighted sum of squared distances."""

    mean: Tensor
    softening: Tensor  # see `stretch_step`
    coefficients: Tensor  # of the members' logs
    cost: Tensor
    cost_noise: Tensor
    residual: Tensor
    doubtful: Tensor  # whether a log was followed to where it may no longer be shortest


class _State(NamedTuple):
    mean: Tensor
    cost: Tensor
    gradient: Tensor
    finished: Tensor
    cost_noise: Tensor
    slope: Tensor  # the norm of the weighted sum of the logs
    log_residual: Tensor
    doubtful: Tensor
    softening: Tensor
    coefficients: Tensor
    offset: Tensor  # from `log_estimate` to the coefficients


class _Cost:
    def __init__(self, geometry: Geometry, settings: Settings, sets: Sets) -> None:
        self._geometry, self._settings, self._sets = geometry, settings, sets
        self._wide_points = side_by_side(sets.points)
        self._tolerance = settings.tolerance(sets.points)

    def _some(self, rows: Tensor) -> tuple[Sets, Tensor]:
        if len(rows) == len(self._wide_points):
            return self._sets, self._wide_points
        return self._sets.take(rows), self._wide_points[rows]

    def evaluate(
        self, mean: Tensor, rows: Tensor, offset: Tensor | None = None, accuracy: float = 0.0
    ) -> _State:
        """The cost of the sets `rows`. Given an `offset`, each log stays on its last branch."""
        geometry, settings, (sets, wide) = self._geometry, self._settings, self._some(rows)
        weights, ranks = sets.weights, sets.ranks
        with ranks.failing_together(mean.device):
            pairs = Pairs(mean.unsqueeze(1), sets.points, are_frames=True)
            estimate, shaped = log_estimate(geometry, settings, pairs), pairs.shaped
            if offset is None:
                logs = solve_logs(geometry, settings, pairs)
                doubtful = torch.zeros_like(logs.solver, dtype=torch.bool)
            else:
                start = estimate + offset.flatten(0, 1)
                logs, doubtful = follow_logs(geometry, settings, pairs, start, accuracy)
        direction, softening = _sum_of_logs(logs.velocity, pairs, wide, sets)
        if pairs.explicit or pairs.known_tangent is not None:
            direction = weighted_sum(weights, pairs.tangent(logs))
        direction = ranks.sum(direction)
        gradient = -geometry.project(mean, direction, power=1)
        slope = dot(gradient, direction).abs().sqrt()
        log_residual = worst_member(shaped(logs.residual), ranks)
        cost = ranks.sum((weights * shaped(logs.length2)).sum(1)) / 2
        precision = max(16 * epsilon(cost), self._tolerance / 300)
        return _State(
            mean,
            cost,
            gradient,
            (slope <= settings.goal(mean)) & (log_residual <= self._tolerance),
            precision * (cost + mean.shape[-1]) + 30 * log_residual.square(),
            slope,
            log_residual,
            worst_member(shaped(doubtful).to(weights), ranks) > 0,
            softening,
            shaped(logs.velocity),
            shaped(logs.velocity - estimate),
        )

    def precondition(self, state: _State, gradient: Tensor) -> Tensor:
        step = self._geometry.project(state.mean, gradient, power=-1)
        return stretch_step(self._geometry, state.mean, step, state.softening)

    def advance(self, state: _State, step: Tensor, rows: Tensor) -> tuple[_State, Tensor, Tensor]:
        step = shorten(step, _LONGEST_STEP)
        slope = state.slope.masked_fill(state.finished, torch.inf).min()
        accuracy = min(_LOG_ACCURACY * float(slope), _LOOSEST_LOG)
        trial = self.evaluate(exp(self._geometry, state.mean, step), rows, state.offset, accuracy)
        # A log that missed says nothing of the cost, and no further step would mend it.
        arrived = trial.log_residual <= max(accuracy, self._tolerance)
        trial = trial._replace(cost=torch.where(arrived, trial.cost, torch.inf))
        return trial, step, state.cost_noise


def _sum_of_logs(logs: Tensor, pairs: Pairs, wide: Tensor, sets: Sets) -> tuple[Tensor, Tensor]:
    """This rank's weighted sum of the tangents, with none of them formed, and the softening."""
    weights, (a, c) = sets.weights, split(logs)
    along = weighted_sum(weights, pairs.shaped(torch.baddbmm(a, pairs.overlap, c, alpha=-1)))
    across = (pairs.shaped(c) * weights[..., None, None]).flatten(1, 2)
    # M C is theta cot(theta), which is 1 - theta^2 / 3 for a short geodesic.
    softening = add_identity_(sym(sets.ranks.sum(along)))
    return torch.baddbmm(pairs.frames[0].squeeze(1) @ along, wide, across), softening


def descend_in_torch(geometry: Geometry, settings: Settings, sets: Sets, start: Tensor) -> Means:
    sets = replace(sets, points=nearest_frame(sets.points, "points"))
    cost, rows = _Cost(geometry, settings, sets), torch.arange(len(start), device=start.device)
    end = descend(cost, cost.evaluate(start, rows), rows, settings.options.max_mean_iterations)
    residual = torch.maximum(end.slope, end.log_residual)
    fields = end.cost, end.cost_noise, residual, end.doubtful
    return Means(end.mean, end.softening, end.coefficients, *fields)
