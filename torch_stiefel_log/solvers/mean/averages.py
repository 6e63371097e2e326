"""The chordal mean and the Frechet median, by the same descent as the mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ... import tuning
from ...geometry.geodesic import exp
from ...geometry.metric import Geometry
from ...linalg.batches import cross_gram
from ...linalg.lbfgs import descend
from ...linalg.matrices import dot, epsilon, shorten
from ...linalg.polar import cholesky_orthonormalise
from ..log.stages import solve_logs
from ..options import Settings
from .sets import Sets, weighted_sum
from .start import nudged_chordal_mean, rough_chordal_mean


class _State(NamedTuple):
    point: Tensor
    cost: Tensor
    gradient: Tensor
    finished: Tensor
    residual: Tensor


@dataclass
class _Descent:
    """`evaluate` takes points and their sets. It returns the costs, and good steps to take."""

    geometry: Geometry
    settings: Settings
    sets: Sets
    evaluate: Callable[[Tensor, Sets], tuple[Tensor, Tensor]]
    move: Callable[[Tensor, Tensor], Tensor]

    def _state(self, point: Tensor, rows: Tensor) -> _State:
        cost, step = self.evaluate(point, self.sets.take(rows))
        gradient = -self.geometry.project(point, step, power=1)
        residual = dot(gradient, step).abs().sqrt().masked_fill(~cost.isfinite(), torch.inf)
        return _State(point, cost, gradient, residual <= self.settings.goal(point), residual)

    def precondition(self, state: _State, gradient: Tensor) -> Tensor:
        return self.geometry.project(state.point, gradient, power=-1)

    def advance(self, state: _State, step: Tensor, rows: Tensor) -> tuple[_State, Tensor, Tensor]:
        step = self.geometry.project(state.point, shorten(step, tuning.LONGEST_STEP))
        precision = max(tuning.COST_ROUNDINGS * epsilon(step), self.settings.tolerance(step) / 10)
        noise = precision * (state.cost.abs() + step.shape[-1])
        return self._state(self.move(state.point, step), rows), step, noise

    def run(self, start: Tensor) -> tuple[Tensor, Tensor]:
        rows = torch.arange(len(start), device=start.device)
        end = descend(
            self, self._state(start, rows), rows, self.settings.options.max_mean_iterations
        )
        return end.point, end.residual


def chordal_pull(geometry: Geometry, mean: Tensor, sets: Sets) -> Tensor:
    """Its tangent part vanishes at a chordal mean."""
    points = sets.points
    if geometry.blocks:
        points = points @ geometry.diagonal_blocks(cross_gram(points, mean.unsqueeze(1)))
    return weighted_sum(sets.weights, points)


def solve_chordal_means(
    geometry: Geometry, settings: Settings, sets: Sets
) -> tuple[Tensor, Tensor]:
    """The means, and their residuals."""
    embedded = Geometry(1.0, geometry.blocks)

    def evaluate(mean: Tensor, sets: Sets) -> tuple[Tensor, Tensor]:
        pull = chordal_pull(embedded, mean, sets)
        return -dot(mean, pull), embedded.project(mean, pull)

    def move(mean: Tensor, step: Tensor) -> Tensor:
        return cholesky_orthonormalise(mean + step)

    # For frames the rough mean is exact.
    start = (nudged_chordal_mean if geometry.blocks else rough_chordal_mean)(geometry, sets)
    return _Descent(embedded, settings, sets, evaluate, move).run(start)


def coincidence(like: Tensor, settings: Settings) -> float:
    """Points that are closer than this count as one."""
    return 3 * settings.tolerance(like)


def solve_medians(
    geometry: Geometry, settings: Settings, sets: Sets, start: Tensor
) -> tuple[Tensor, Tensor]:
    """The medians, and their residuals.

    Weiszfeld's step bounds each distance by a parabola, which stalls near a member. Here the
    distance to the nearest member stays exact, so that a step can end on it, or leave it.
    """
    close = coincidence(sets.points, settings)

    def evaluate(median: Tensor, sets: Sets) -> tuple[Tensor, Tensor]:
        base, weights = median.unsqueeze(1), sets.weights
        solved = solve_logs(geometry, settings, base, sets.points)
        logs = geometry.project(base, solved.tangent)
        lengths = geometry.inner(base, logs).clamp_min(0).sqrt()
        nearest = lengths.masked_fill(weights == 0, torch.inf).argmin(1)
        tip = logs.take_along_dim(nearest.view(-1, 1, 1, 1), 1)
        at_tip = geometry.inner(base, logs - tip) <= close**2
        pulls = (weights / lengths).masked_fill(at_tip | (weights == 0), 0)
        force = weighted_sum(pulls, logs - tip)
        size, held = geometry.inner(median, force).clamp_min(0).sqrt(), (weights * at_tip).sum(1)
        share = torch.where(size > held, (1 - held / size) / pulls.sum(1), 0.0)
        missed = (~(solved.residual <= settings.tolerance(median)) & (weights > 0)).any(1)
        cost = (weights * lengths).sum(1).masked_fill(missed, torch.inf)
        return cost, tip.squeeze(1) + share.view(-1, 1, 1) * force

    descent = _Descent(geometry, settings, sets, evaluate, lambda x, u: exp(geometry, x, u))
    return descent.run(start)
