"""The search for the shortest geodesic to far, reduced, double-precision targets."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ... import tuning
from ...geometry.coefficients import aligned_series_log, in_basis
from ...geometry.cut_locus import may_be_past_cut
from ...geometry.metric import Geometry
from ...geometry.reduced import end_gap, split
from ...linalg.batches import rows_where, take
from ...linalg.logm import unitary_log
from ...linalg.matrices import frobenius, single_precision
from ..options import SolverOptions
from ..policy import search_budget
from .classes import sign_classes
from .paths import Curves, resample, straighten
from .patterns import lowest_of_each, sign_patterns
from .record import Logs, challenge
from .reversals import Reversals, align_blocks
from .starts import start_curve


class Method(Protocol):
    def __call__(self, target: Tensor, velocity: Tensor, goal: float, close: bool = True) -> Logs:
        """Iterate from `velocity`, which may be `close`, until the residual is under `goal`."""


def class_start(geometry: Geometry, frame: Tensor) -> Tensor:
    """An estimate of the velocity that reaches this very frame."""
    overlap, s = split(frame)
    if s.shape[1] == 0:
        return geometry.horizontal(unitary_log(overlap))
    return in_basis(aligned_series_log(geometry, overlap), s)


@dataclass
class Search:
    """Improves on `best`. `polish` is for close starts that are too ill-conditioned to `shoot`."""

    geometry: Geometry
    target: Tensor
    best: Logs
    shoot: Method
    polish: Method
    options: SolverOptions
    tolerance: float
    goal: float

    def run(self) -> Logs:
        everyone = torch.arange(len(self.target), device=self.target.device)
        restarts, _, starts = search_budget(self.geometry, self.target, self.options.restarts)
        self.options = replace(self.options, restarts=restarts)
        if self.geometry.blocks:
            starts = math.ceil(starts / tuning.CURVES_PER_CLASS_CURVE)
            reversals = align_blocks(self.geometry, self.target)
            ends = self._branch_and_bound(reversals, everyone, starts)
            if restarts and max(self.geometry.blocks) > 1 and not self.target.is_complex():
                self._try_patterns(reversals, starts)
        else:
            ends = self.target
            self._descend(everyone, ends, starts, tuning.COARSE)
        # At an extreme alpha, geodesics wind too fast for the coarse curves.
        missed = rows_where(self._to_beat().isinf())
        self._descend(missed, ends[missed], 1 + self.options.restarts // 2, tuning.FINE)
        return self.best

    @property
    def _energy_margin(self) -> float:
        """From the embedded metric on, frames have flat valleys where a curve only seems done."""
        return (
            tuning.FLAT_VALLEY
            if self.geometry.alpha >= 1 and not self.geometry.blocks
            else tuning.ENERGY_MARGIN
        )

    def _to_beat(self) -> Tensor:
        return self.best.length2_to_beat(self.tolerance)

    def _try(self, method: Method, items: Tensor, start: Tensor, close: bool = True) -> Logs:
        """Challenge the best logs. Returns the challengers, with the residual inf for a miss."""
        logs = method(self.target[items], start, self.goal, close)
        self.best = challenge(self.best, items, logs, self.tolerance)
        return logs._replace(
            residual=logs.residual.masked_fill(logs.missed(self.tolerance), torch.inf)
        )

    def _branch_and_bound(self, reversals: Reversals, everyone: Tensor, starts: int) -> Tensor:
        """Shoot at the best class, then at those whose bound is under the best length.

        A class that shooting leaves in doubt gets a descent. Returns the best class's frames.
        """
        geometry, restarts = self.geometry, self.options.restarts
        classes, first = sign_classes(geometry, reversals, restarts), torch.zeros_like(everyone)
        is_square = self.target.shape[1] == self.target.shape[2]
        leading = classes.frames(everyone, first)
        logs = self._try(self.shoot, everyone, class_start(geometry, leading), is_square)
        alive = (
            classes.bound[:, 1 : 1 + tuning.SHOTS_PER_RESTART * restarts] < self._to_beat()[:, None]
        )
        items, ranks = (alive.nonzero() + first.new_tensor([0, 1])).unbind(1)
        frames = classes.frames(items, ranks)
        if len(items):
            logs = Logs(*map(torch.cat, zip(logs, self._shoot_rivals(items, frames), strict=True)))
        items, ranks = torch.cat([everyone, items]), torch.cat([first, ranks])
        frames = torch.cat([leading, frames])
        doubtful = classes.bound[items, ranks] < self._to_beat()[items] - self.tolerance
        doubtful &= self._in_doubt(items, frames, logs)
        # Only an item's first `restarts` doubtful classes are descended.
        table = torch.zeros_like(classes.bound, dtype=torch.long)
        table[items, ranks] = doubtful.long()
        doubtful &= table.cumsum(1)[items, ranks] <= max(1, restarts)
        self._descend(items[doubtful], frames[doubtful], starts, tuning.COARSE)
        return leading

    def _try_patterns(self, reversals: Reversals, starts: int) -> None:
        """Shoot at the patterns, and descend to the first separate ones that the shots missed."""
        restarts = self.options.restarts
        patterns = sign_patterns(self.geometry, reversals, self._to_beat(), restarts)
        if len(patterns.items) == 0:
            return
        missed = self._shoot_rivals(patterns.items, patterns.frames).missed(tuning.ROUGH)
        items, frames, promise, _ = take(patterns, rows_where(missed & patterns.is_separate))
        rows = lowest_of_each(items, promise, math.ceil(restarts / tuning.RESTARTS_PER_PATTERN))
        self._descend(items[rows], frames[rows], starts, tuning.COARSE)

    def _shoot_rivals(self, items: Tensor, frames: Tensor) -> Logs:
        """Most will be longer than the best log, so shoot roughly and finish only the rest."""
        logs = self.shoot(frames, class_start(self.geometry, frames), tuning.ROUGH, close=False)
        self.best.iterations.index_add_(0, items, logs.iterations)
        length2 = logs.length2_to_beat(tuning.ROUGH)
        to_beat = self._to_beat().scatter_reduce(0, items, length2, "amin")[items]
        rows = rows_where(length2.sqrt() < to_beat.sqrt() + tuning.ROUGH / 2)
        if len(rows):
            logs.residual[rows] = self._try(self.shoot, items[rows], logs.velocity[rows]).residual
        return logs

    def _in_doubt(self, items: Tensor, frames: Tensor, logs: Logs) -> Tensor:
        """Whether each class may hold a geodesic shorter than its shot."""
        geometry, to_beat = self.geometry, self._to_beat()[items]
        if self.options.restarts == 0:
            return to_beat.isinf()
        slide = end_gap(geometry, logs.velocity, frames, tuning.ROUGH).slide
        failed = logs.missed(tuning.ROUGH) | (slide > tuning.SLID)
        # A shot at a complex or a wide block may have found a saddle.
        loose = may_be_past_cut(Geometry(geometry.alpha), logs.velocity)
        loose |= frames.is_complex() or max(geometry.blocks) > tuning.NARROW_BLOCK
        return failed | (loose & (logs.length2 < tuning.CLOSE * to_beat)) | to_beat.isinf()

    def _descend(self, items: Tensor, ends: Tensor, starts: int, degree: int) -> None:
        """Straighten `starts` curves to each of the `ends`, and finish those that may be best."""
        if len(items) == 0:
            return
        geometry = self.geometry
        curves = (start_curve(geometry, ends, index) for index in range(starts))
        nodes = torch.cat([resample(curve, degree) for curve in curves])
        items, ends = items.repeat(starts), ends.repeat(starts, 1, 1)
        race = tuning.RACE_ITERATIONS / min(geometry.alpha, 1)
        raced = self._straighten(
            items, nodes.to(single_precision(nodes)), tuning.RACE_GRADIENT, race
        )
        waiting = torch.ones_like(items, dtype=torch.bool)
        for finished in itertools.count():
            waiting &= self._may_win(items, raced, self._energy_margin)
            if finished > 1 + self.options.restarts // tuning.RESTARTS_PER_FINISH:
                waiting &= self._to_beat()[items].isinf()
            energy = raced.energy.masked_fill(~waiting, torch.inf)
            lowest = energy.new_full((len(self.target),), torch.inf)
            rows = rows_where(
                waiting & (energy == lowest.scatter_reduce(0, items, energy, "amin")[items])
            )
            if len(rows) == 0:
                return
            waiting[rows] = False
            self._finish(items[rows], ends[rows], raced.nodes[rows].to(ends))

    def _finish(self, items: Tensor, ends: Tensor, nodes: Tensor) -> None:
        """Straighten further, and turn each curve that may still win into a geodesic."""
        geometry = self.geometry
        if geometry.blocks:
            ends = ends @ geometry.diagonal_blocks(ends.mH @ nodes[:, -1])
        nodes[:, -1] = ends  # which single precision has moved
        curves = self._straighten(items, nodes, tuning.COARSE_GRADIENT)
        rows = rows_where(self._may_win(items, curves))
        items, curves = self._solve_from_curves(self.shoot, items[rows], take(curves, rows))
        # Up to the canonical metric, Newton's preconditioner holds as far as the cut locus.
        if geometry.alpha <= 0.5:
            items, curves = self._solve_from_curves(self.polish, items, curves)
        if len(items):
            fine = self._straighten(items, resample(curves.nodes, tuning.FINE), self.goal)
            self._solve_from_curves(self.polish, items, fine)

    def _solve_from_curves(
        self, method: Method, items: Tensor, curves: Curves
    ) -> tuple[Tensor, Curves]:
        """Solve from the curves' velocities. Returns those that found no geodesic as short."""
        if len(items) == 0:
            return items, curves
        logs = self._try(method, items, curves.velocity(self.geometry))
        rows = rows_where(logs.length2_to_beat(self.tolerance) > tuning.LANDED * curves.energy)
        return items[rows], take(curves, rows)

    def _straighten(
        self, items: Tensor, nodes: Tensor, gradient: float, limit: float = math.inf
    ) -> Curves:
        limit = int(min(limit, 2 * self.options.max_iterations))
        ceiling = self._energy_margin * self._to_beat()[items]
        curves = straighten(self.geometry, nodes, ceiling, gradient, limit)
        self.best.iterations.index_add_(0, items, curves.iterations)
        return curves

    def _may_win(
        self, items: Tensor, curves: Curves, margin: float = tuning.ENERGY_MARGIN
    ) -> Tensor:
        geometry, to_beat = self.geometry, self._to_beat()[items]
        hope = (
            tuning.HOPE / min(geometry.alpha, 1) * frobenius(curves.gradient.flatten(1, 2)).square()
        )
        known = (
            frobenius(curves.velocity(geometry) - self.best.velocity[items]) < tuning.SAME_VELOCITY
        )
        return (curves.energy - hope < margin * to_beat) & ~(known & to_beat.isfinite())
