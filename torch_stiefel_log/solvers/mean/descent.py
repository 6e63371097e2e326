"""The Frechet mean, by monotone L-BFGS descent with warm-started logs."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ... import tuning
from ...geometry.coefficients import series_log
from ...geometry.frames import nearest_frame
from ...geometry.geodesic import exp
from ...geometry.metric import Geometry
from ...linalg.batches import redo
from ...linalg.lbfgs import descend
from ...linalg.matrices import dot, epsilon, in_double, in_precision_of, shorten
from ..log.pairs import Pairs
from ..log.quick import follow_logs
from ..log.record import Solved
from ..log.stages import solve_logs
from ..options import Settings
from .sets import Sets, weighted_sum, worst_member


class Means(NamedTuple):
    """One row for each set. The cost is half the weighted sum of squared distances."""

    mean: Tensor
    coefficients: Tensor  # of the members' logs
    cost: Tensor
    cost_noise: Tensor
    residual: Tensor
    doubtful: Tensor  # whether a log was followed to where it may no longer be shortest


class _State(NamedTuple):
    mean: Tensor
    coefficients: Tensor
    cost: Tensor
    cost_noise: Tensor
    residual: Tensor
    doubtful: Tensor
    gradient: Tensor
    finished: Tensor
    slope: Tensor  # the norm of the weighted sum of the logs
    offset: Tensor  # from the series to the coefficients, which predicts that at the next mean


@dataclass
class _Cost:
    geometry: Geometry
    settings: Settings
    sets: Sets
    _last_slope: float = 0.0

    def _logs(
        self, base: Tensor, points: Tensor, offset: Tensor | None, accuracy: float
    ) -> tuple[Solved, Tensor, Tensor]:
        """The logs, which of them are in doubt, and their offsets. A lost one is solved afresh."""
        settings, pairs = self.settings, Pairs(base, points)
        simple, scale = self.geometry.simplified(pairs.n, pairs.p)
        afresh, estimate = (
            partial(solve_logs, self.geometry, settings),
            series_log(simple, pairs.overlap),
        )
        everyone = torch.ones(len(estimate), dtype=torch.bool, device=base.device)
        if offset is None or settings.closed_form or settings.solver == "scipy":
            solved, doubtful = afresh(base, points), ~everyone
        else:
            start, goal = estimate + offset.flatten(0, 1), max(accuracy / 2, settings.goal(base))
            logs, doubtful = follow_logs(
                simple, settings, pairs.overlap, start, everyone, goal, True
            )
            lost = logs.missed(max(accuracy, settings.solver_tolerance(base)))
            solved = pairs.solved(logs._replace(length2=scale * logs.length2))
            solved = Solved(*redo(solved, pairs.shaped(lost), afresh, (base, points)))
            doubtful = doubtful & ~lost
        return solved, pairs.shaped(doubtful), solved.coefficients - pairs.shaped(estimate)

    def evaluate(
        self, mean: Tensor, rows: Tensor, offset: Tensor | None = None, accuracy: float = 0.0
    ) -> _State:
        """The cost of the sets `rows`. Given an `offset`, logs start from their last values."""
        sets = self.sets if len(rows) == len(self.sets.points) else self.sets.take(rows)
        weights, ranks, tolerance = sets.weights, sets.ranks, self.settings.tolerance(mean)
        with ranks.failing_together(mean.device):
            logs, doubtful, offset = self._logs(mean.unsqueeze(1), sets.points, offset, accuracy)
        direction = ranks.sum(weighted_sum(weights, logs.tangent))
        gradient = -self.geometry.project(mean, direction, power=1)
        slope, missed = dot(gradient, direction).abs().sqrt(), worst_member(logs.residual, ranks)
        cost = ranks.sum((weights * logs.length2).sum(1)) / 2
        precision = max(tuning.COST_ROUNDINGS * epsilon(cost), tolerance / tuning.COST_MARGIN)
        return _State(
            mean,
            logs.coefficients,
            # A log that missed says nothing of the cost, and no further step would mend it.
            cost
            if not accuracy
            else cost.masked_fill(~(missed <= max(accuracy, tolerance)), torch.inf),
            precision * (cost + mean.shape[-1]) + tuning.RESIDUAL_NOISE * missed.square(),
            torch.maximum(slope, missed),
            worst_member(doubtful.to(weights), ranks) > 0,
            gradient,
            (slope <= self.settings.goal(mean)) & (missed <= tolerance),
            slope,
            offset,
        )

    def precondition(self, state: _State, gradient: Tensor) -> Tensor:
        return self.geometry.project(state.mean, gradient, power=-1)

    def advance(self, state: _State, step: Tensor, rows: Tensor) -> tuple[_State, Tensor, Tensor]:
        step = shorten(step, tuning.LONGEST_STEP)
        slope = float(state.slope.masked_fill(state.finished, torch.inf).min())
        # Logs that err by more than the next gradient would give L-BFGS a wrong curvature.
        rate = slope / self._last_slope if self._last_slope else math.inf
        accuracy = min(min(tuning.LOG_ACCURACY, rate) * slope, tuning.LOOSEST_LOG)
        self._last_slope = slope
        trial = self.evaluate(exp(self.geometry, state.mean, step), rows, state.offset, accuracy)
        return trial, step, state.cost_noise


def descend_to_means(geometry: Geometry, settings: Settings, sets: Sets, start: Tensor) -> Means:
    """One descent from `start`."""
    points, weights = sets.points, sets.weights
    if settings.needs_double(points, points.shape[-1] ** 0.5):
        points, weights, start = map(in_double, (points, weights, start))
    exact = replace(sets, points=nearest_frame(points, "points"), weights=weights, anchor=start)
    cost = _Cost(geometry, settings.at_tolerance_of(sets.points), exact)
    rows = torch.arange(len(start), device=start.device)
    first = cost.evaluate(nearest_frame(start, "mean"), rows)
    end = descend(cost, first, rows, settings.options.max_mean_iterations)
    return Means(*(in_precision_of(sets.points, field) for field in end[: len(Means._fields)]))
