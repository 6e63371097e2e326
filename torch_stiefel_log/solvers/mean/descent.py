"""The Frechet mean, by monotone L-BFGS descent with warm-started logs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry.geodesic import exp
from ...geometry.metric import Geometry
from ...geometry.reduced import split
from ...linalg.batches import choose, put_, rows_where, take
from ...linalg.lbfgs import descend
from ...linalg.matrices import add_identity_, dot, epsilon, fixed_noise, frobenius, shorten, sym
from ..log.pairs import Pairs
from ..log.stages import solve_logs
from ..options import Settings
from .members import follow_logs, log_estimate
from .sets import Sets, side_by_side, stretch_step, weighted_sum, worst_member
from .start import rough_chordal_mean

_LONGEST_STEP = 1.0
# Early logs need only be this exact, relative to the last gradient.
_LOG_ACCURACY = 0.02
_LOOSEST_LOG = 3e-3
_MAX_ROUNDS = 10
# Descent ends at a saddle only from a symmetric start, which a step of this length spoils.
_NUDGE = 0.03
# Sets whose softening is under this are too tight to have a saddle near their chordal mean.
_TIGHT = 0.2


class MeanState(NamedTuple):
    """One row for each set. The cost is half the weighted sum of squared distances."""

    mean: Tensor
    cost: Tensor
    gradient: Tensor
    finished: Tensor
    cost_noise: Tensor
    direction: Tensor  # the weighted sum of the logs
    slope: Tensor  # its norm
    log_residual: Tensor
    doubtful: Tensor  # whether a log was followed to where it may no longer be shortest
    softening: Tensor
    coefficients: Tensor  # of the members' logs
    offset: Tensor  # from `log_estimate` to those

    @property
    def residual(self) -> Tensor:
        return torch.maximum(self.slope, self.log_residual)


class _Cost:
    def __init__(self, geometry: Geometry, settings: Settings, sets: Sets) -> None:
        self._geometry, self._settings, self._sets = geometry, settings, sets
        self._wide_points = side_by_side(sets.points)
        self._tolerance = settings.tolerance(sets.points)

    def _some(self, rows: Tensor) -> tuple[Sets, Tensor]:
        if len(rows) == len(self._wide_points):
            return self._sets, self._wide_points
        return self._sets.take(rows), self._wide_points[rows]

    def first_mean(self) -> Tensor:
        """The chordal mean, moved by one step that takes its logs from their estimate.

        Two members start on their shortest geodesic, which their chordal mean may be far from.
        """
        geometry, sets = self._geometry, self._sets
        mean = rough_chordal_mean(geometry, sets)
        pairs = Pairs(mean.unsqueeze(1), sets.points)
        logs = log_estimate(geometry, self._settings, pairs)
        direction, softening = _sum_of_logs(logs, pairs, self._wide_points, sets)
        step = stretch_step(geometry, mean, sets.ranks.sum(direction), softening)
        # Rows that are zero in every member are padding, and stay zero.
        used = sets.ranks.sum(weighted_sum(sets.weights, sets.points.abs().sum(-1, True))) > 0
        spread = (frobenius(softening) > _TIGHT).view(-1, 1, 1)
        mean = exp(geometry, mean, shorten(step, _LONGEST_STEP) + _nudge(mean) * (used & spread))
        rows = rows_where(sets.ranks.sum((sets.weights > 0).sum(1)) == 2)
        if len(rows):
            anchor = sets.anchor[rows]
            mean[rows] = exp(geometry, anchor, self.evaluate(anchor, rows).direction)
        return mean

    def evaluate(
        self, mean: Tensor, rows: Tensor, offset: Tensor | None = None, accuracy: float = 0.0
    ) -> MeanState:
        """The cost of the sets `rows`. Given an `offset`, each log stays on its last branch."""
        geometry, settings, (sets, wide) = self._geometry, self._settings, self._some(rows)
        weights, ranks = sets.weights, sets.ranks
        with ranks.failing_together():
            pairs = Pairs(mean.unsqueeze(1), sets.points)
            estimate, shaped = log_estimate(geometry, settings, pairs), pairs.shaped
            if offset is None:
                logs = solve_logs(geometry, settings, pairs)
                doubtful = torch.zeros_like(logs.solver, dtype=torch.bool)
            else:
                start = estimate + offset.flatten(0, 1)
                logs, doubtful = follow_logs(geometry, settings, pairs, start, accuracy)
        direction, softening = _sum_of_logs(logs.velocity, pairs, wide, sets)
        if pairs.explicit:
            direction = weighted_sum(weights, pairs.tangent(logs))
        direction = ranks.sum(direction)
        gradient = -geometry.project(mean, direction, power=1)
        slope = dot(gradient, direction).abs().sqrt()
        log_residual = worst_member(shaped(logs.residual), ranks)
        cost = ranks.sum((weights * shaped(logs.length2)).sum(1)) / 2
        precision = max(16 * epsilon(cost), self._tolerance / 300)
        return MeanState(
            mean,
            cost,
            gradient,
            (slope <= settings.goal(mean)) & (log_residual <= self._tolerance),
            precision * (cost + mean.shape[-1]) + 30 * log_residual.square(),
            direction,
            slope,
            log_residual,
            worst_member(shaped(doubtful).to(weights), ranks) > 0,
            softening,
            shaped(logs.velocity),
            shaped(logs.velocity - estimate),
        )

    def precondition(self, state: MeanState, gradient: Tensor) -> Tensor:
        step = self._geometry.project(state.mean, gradient, power=-1)
        return stretch_step(self._geometry, state.mean, step, state.softening)

    def advance(
        self, state: MeanState, step: Tensor, rows: Tensor
    ) -> tuple[MeanState, Tensor, Tensor]:
        step = shorten(step, _LONGEST_STEP)
        slope = state.slope.masked_fill(state.finished, torch.inf).min()
        accuracy = min(_LOG_ACCURACY * float(slope), _LOOSEST_LOG)
        trial = self.evaluate(exp(self._geometry, state.mean, step), rows, state.offset, accuracy)
        # A log that missed says nothing of the cost, and no further step would mend it.
        arrived = trial.log_residual <= max(accuracy, self._tolerance)
        trial = trial._replace(cost=torch.where(arrived, trial.cost, torch.inf))
        return trial, step, state.cost_noise


def _nudge(mean: Tensor) -> Tensor:
    return shorten(fixed_noise(mean.shape[1:], mean, seed=1), _NUDGE)


def _sum_of_logs(logs: Tensor, pairs: Pairs, wide: Tensor, sets: Sets) -> tuple[Tensor, Tensor]:
    """This rank's weighted sum of the tangents, with none of them formed, and the softening."""
    weights, (a, c) = sets.weights, split(logs)
    along = weighted_sum(weights, pairs.shaped(torch.baddbmm(a, pairs.overlap, c, alpha=-1)))
    across = (pairs.shaped(c) * weights[..., None, None]).flatten(1, 2)
    # M C is theta cot(theta), which is 1 - theta^2 / 3 for a short geodesic.
    softening = add_identity_(sym(sets.ranks.sum(along)))
    return torch.baddbmm(pairs.x.squeeze(1) @ along, wide, across), softening


def _falls_outside(state: MeanState) -> Tensor:
    """Whether the cost curves down towards rows that no member uses. 1 - softening is its Hessian
    there."""
    unused = (state.mean == 0).all(2).any(1)
    hessian = add_identity_(-state.softening, 1 + epsilon(state.mean) ** 0.5)
    return unused & (torch.linalg.cholesky_ex(hessian).info != 0)


def solve_mean(geometry: Geometry, settings: Settings, sets: Sets) -> MeanState:
    """Descend from `first_mean`, and again wherever a search or a nudge then lowers the cost."""
    cost, limit = _Cost(geometry, settings, sets), settings.options.max_mean_iterations
    rows = torch.arange(len(sets.points), device=sets.points.device)
    result = descend(cost, cost.evaluate(cost.first_mean(), rows), rows, limit)
    for _ in range(_MAX_ROUNDS):
        saddle = _falls_outside(result)
        rows = rows_where(saddle | (result.doubtful & (settings.options.restarts > 0)))
        if len(rows) == 0:
            break
        held, saddle = take(result, rows), saddle[rows]
        nudged = torch.where(
            saddle.view(-1, 1, 1), exp(geometry, held.mean, _nudge(held.mean)), held.mean
        )
        trial = cost.evaluate(nudged, rows)
        promising = saddle | (trial.cost < held.cost - held.cost_noise)
        held = held._replace(finished=torch.ones_like(saddle), doubtful=torch.zeros_like(saddle))
        put_(result, rows, descend(cost, choose(promising, trial, held), rows, limit))
    return result
