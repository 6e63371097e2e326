"""Far logs of the canonical metric, by descent over the rotations V that take I to the target.

They differ by a turn of their last columns, and the squared length is |log V|^2 / 2.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ... import tuning
from ...geometry.cut_locus import may_be_past_cut
from ...geometry.lift import LiftedInverse, Spectrum
from ...geometry.metric import Geometry
from ...geometry.reduced import end_gap, generator_of
from ...linalg.batches import put_, rows_where, take
from ...linalg.expm import skew_expm
from ...linalg.lbfgs import descend
from ...linalg.matrices import (
    epsilon,
    frobenius,
    largest,
    shorten,
    single_precision,
    skew,
    spectral_norm_below,
)
from ...linalg.noise import fixed_noise
from ..policy import Solver
from .record import Logs, challenge, record, unsolved
from .starts import nearest_rotation

_CANONICAL = Geometry(0.5)


class _State(NamedTuple):
    rotation: Tensor
    cost: Tensor
    gradient: Tensor
    finished: Tensor
    hopeful: Tensor
    iterations: Tensor


class _Rival(NamedTuple):
    """The geodesic that a descent must beat, and that it need not find again."""

    length2: Tensor
    rotation: Tensor


class _Length:
    def __init__(self, p: int, rival: _Rival | None) -> None:
        self._p, self._rival = p, rival

    def evaluate(self, rotation: Tensor, rows: Tensor, iterations: Tensor) -> _State:
        spectrum = Spectrum.of_log(rotation)
        cost, gradient = spectrum.angles.square().sum(1) / 2, spectrum.matrix(self._p)
        slope, hopeful = frobenius(gradient), cost.isfinite()
        if self._rival:
            length2, known = take(self._rival, rows)
            hopeful = cost - tuning.SADDLE_HOPE * slope.square() < length2 * tuning.ENERGY_MARGIN
            hopeful &= frobenius(rotation - known.to(rotation)) > tuning.SAME_ROTATION
        finished = ~(hopeful & (slope > tuning.FIBRE_GRADIENT * self._p**0.5))
        return _State(rotation, cost, gradient, finished, hopeful, iterations)

    def precondition(self, state: _State, gradient: Tensor) -> Tensor:
        return gradient * tuning.FIBRE_STEP

    def advance(self, state: _State, step: Tensor, rows: Tensor) -> tuple[_State, Tensor, Tensor]:
        step = shorten(step, tuning.LONGEST_STEP * self._p**0.5).nan_to_num_(0, 0, 0)
        trial = self.evaluate(_turned(state.rotation, step), rows, state.iterations + 1)
        return trial, step, tuning.ENERGY_ROUNDINGS * epsilon(step) * state.cost


def _turned(rotation: Tensor, step: Tensor) -> Tensor:
    held, moved = rotation.tensor_split((rotation.shape[-1] - step.shape[-1],), -1)
    return torch.cat([held, moved @ skew_expm(step)], -1)


def _half_turn_starts(generator: Tensor, rotation: Tensor, p: int) -> Iterator[Tensor]:
    """The rotation, turned by half in the last rows of each of its planes, the steepest first."""
    spectrum = Spectrum.of_skew(generator)
    for plane in range(0, generator.shape[1], 1 if generator.is_complex() else 2):
        u, w = (each[:, p:, plane, None] for each in spectrum[:2])
        turn = skew(w @ u.mH)
        angle = frobenius(turn @ turn) / frobenius(turn)  # it has one plane at most
        yield _turned(rotation, (torch.pi / angle.view(-1, 1, 1) * turn).nan_to_num(0, 0, 0))


@dataclass
class FibreSearch:
    """For reduced targets in double precision, with at least one normal row."""

    target: Tensor
    max_iterations: int
    tolerance: float
    goal: float

    def improve(self, best: Logs, doubtful: Tensor, starts: int) -> tuple[Logs, Tensor]:
        """Also returns what is left to the curves: misses, and geodesics near a half turn."""
        if len(rows := rows_where(doubtful)) == 0:
            return best, doubtful
        best = self._try(best, rows, nearest_rotation(self.target[rows]))
        p, generator = self.target.shape[-1], generator_of(_CANONICAL, best.velocity)
        is_affordable = tuning.LEAST_RESTARTS * p**2 <= tuning.SEARCH_ENTRIES
        limit = tuning.CURVE_DOUBT if is_affordable else tuning.LIFTED_ANGLE
        left = best.missed(self.tolerance) | (~spectral_norm_below(generator, limit) & (starts > 0))
        is_steep = ~spectral_norm_below(generator, tuning.FIBRE_DOUBT)
        going = doubtful & ~best.missed(self.tolerance)
        going &= is_steep | may_be_past_cut(_CANONICAL, best.velocity)
        # A shorter geodesic turns in other planes, so the search repeats from it.
        while starts and len(rows := rows_where(going)):
            before, generator = best.length2, generator_of(_CANONICAL, best.velocity[rows])
            rival = _Rival(before[rows], skew_expm(generator))
            others = _half_turn_starts(generator, rival.rotation, p)
            for start in itertools.islice(others, starts):
                best = self._try(best, rows, start, rival)
            going = best.length2 < before - tuning.TIE
        return best, doubtful & left

    def _try(self, best: Logs, items: Tensor, start: Tensor, rival: _Rival | None = None) -> Logs:
        target, rows = self.target[items], torch.arange(len(items), device=items.device)
        (size, p), start = target.shape[1:], start.to(single_precision(start))
        nudge = skew(fixed_noise((size - p,) * 2, start)) * (tuning.SMALL_TURN / (size - p) ** 0.5)
        length = _Length(p, rival)
        first = length.evaluate(_turned(start, nudge), rows, rows * 0)
        end = descend(length, first, rows, self.max_iterations)
        logs = unsolved(torch.zeros_like(target))._replace(iterations=end.iterations)
        if len(rows := rows_where(end.hopeful)):
            velocity = Spectrum.of_log(end.rotation[rows].to(target)).matrix()[..., :p]
            put_(logs, rows, self._polish(target[rows], velocity, end.iterations[rows]))
        return challenge(best, items, logs.by(Solver.SEARCH), self.tolerance)

    def _polish(self, target: Tensor, velocity: Tensor, iterations: Tensor) -> Logs:
        """Newton's method with its first Jacobian, which gains several digits a step."""
        inverse, gap = LiftedInverse(_CANONICAL, velocity), end_gap(_CANONICAL, velocity, target)
        for _ in range(tuning.PATIENCE):
            going = (gap.residual > self.goal) & (gap.residual < tuning.FIRST_ORDER_RESIDUAL)
            if (worst := largest(torch.where(going, gap.residual, 0.0))) == 0:
                break
            step = inverse(gap.vector, self.goal / worst / tuning.JACOBIAN_MARGIN)
            velocity = velocity + step.nan_to_num(0, 0, 0) * going.view(-1, 1, 1)
            gap, iterations = end_gap(_CANONICAL, velocity, target), iterations + going
        return record(_CANONICAL, velocity, gap, iterations)
