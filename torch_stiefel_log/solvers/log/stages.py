"""The order of a log's stages."""

from functools import partial

import torch
from torch import Tensor

from ... import tuning
from ...geometry.coefficients import grassmann_log, in_basis, overlap_svd
from ...geometry.frames import require_same_component
from ...geometry.lift import descends_fibre
from ...geometry.metric import Geometry
from ...geometry.reduced import split
from ...linalg.batches import put_, redo, rows_where, take
from ...linalg.devices import convert
from ...linalg.logm import unitary_log
from ...linalg.matrices import epsilon, frobenius, in_double, is_double
from .. import core
from ..options import Settings
from ..policy import Solver, search_budget
from ..trust_region.minimise import paper_start, trust_region
from .doubt import is_in_doubt
from .fibre import FibreSearch
from .newton import newton
from .pairs import ExplicitPairs, Pairs
from .quick import quick_logs
from .record import Logs, Solved, challenge, measure, unsolved
from .search import Method, Search
from .shooting import shoot


def solve_logs(
    geometry: Geometry, settings: Settings, x: Tensor, y: Tensor, wants_tangents: bool = True
) -> Solved:
    """The logs between raw points of equal rank, which broadcast."""
    reference = partial(_solve_in_torch, geometry, settings, wants_tangents)
    return Solved(
        *core.run("logs", geometry, settings, (x, y), reference, wants_tangents=wants_tangents)
    )


def _solve_in_torch(
    geometry: Geometry, settings: Settings, wants_tangents: bool, x: Tensor, y: Tensor
) -> Solved:
    (n, p), settings = x.shape[-2:], settings.at_tolerance_of(x)
    pairs = _pairs_in_enough_precision(settings, x, y)
    if geometry.has_two_components(x):
        require_same_component(pairs.shaped(pairs.overlap), "pair")
    geometry, scale = geometry.simplified(n, p)
    logs, doubtful = quick_logs(geometry, settings, pairs.overlap, n == p and not geometry.blocks)
    unsettled = pairs.shaped(doubtful | logs.missed(settings.solver_tolerance(x)))

    def in_a_basis(x: Tensor, y: Tensor, *quick: Tensor) -> Solved:
        explicit = ExplicitPairs(x, y)
        stages = _Stages(geometry, settings, explicit.target)
        best = stages.last_resort(stages.search(stages.first(Logs(*quick))))
        return explicit.solved(best, wants_tangents, epsilon(like))

    like, solved = x, pairs.solved(logs, wants_tangents)
    _, classes, starts = search_budget(geometry, x, settings.options.restarts)
    inputs = pairs.x, pairs.y, *solved[2:]
    solved = Solved(
        *redo(solved, unsettled, in_a_basis, inputs, p * (n + p * (classes + starts)) // 8)
    )
    # Rounding the tangent moves its end.
    residual = (
        solved.residual
        + epsilon(x) / 2 * (solved.length2 / min(geometry.alpha, 1)).nan_to_num(0, 0).sqrt()
    )
    return solved._replace(length2=scale * solved.length2, residual=residual).like(x)


def _pairs_in_enough_precision(settings: Settings, x: Tensor, y: Tensor) -> Pairs:
    """In single precision only if its rounding, which grows with p and the angles, allows."""
    p = x.shape[-1]
    if not settings.needs_double(x, p**0.5):
        pairs = Pairs.of_raw(x, y)
        if is_double(x) or len(pairs.overlap) == 0:
            return pairs
        # C^H C grows from 1 to (pi / 2)^2 as the cosines fall from 1 to 0.
        squared_sine = 1 - float(frobenius(pairs.overlap).min()) ** 2 / p
        if not settings.needs_double(x, p**0.5 * (1 + (torch.pi**2 / 4 - 1) * squared_sine)):
            return pairs
    return Pairs.of_raw(in_double(x), in_double(y))


class _Stages:
    """What follows the quick pass, for reduced targets in double precision."""

    def __init__(self, geometry: Geometry, settings: Settings, target: Tensor) -> None:
        self._geometry, self._settings, self._target = geometry, settings, target
        self._options, self._tolerance = settings.options, settings.solver_tolerance(target)
        self._goal = settings.search_goal(target)

    def _shoot(self, target: Tensor, velocity: Tensor, goal: float, close: bool = True) -> Logs:
        return shoot(self._geometry, target, velocity, goal, self._options.max_iterations, close)

    def _newton(self, target: Tensor, velocity: Tensor, goal: float, close: bool = True) -> Logs:
        return newton(self._geometry, target, velocity, goal, self._options.max_iterations)

    def _by_scipy(
        self, target: Tensor, velocity: Tensor, goal: float = 0.0, close: bool = True
    ) -> Logs:
        return trust_region(self._geometry, target, velocity, goal or self._goal, self._options)

    def _squared_distances(self, x: Tensor, y: Tensor) -> list[Tensor]:
        return [solve_logs(self._geometry, self._settings, x, y, wants_tangents=False).length2]

    def first(self, quick: Logs) -> Logs:
        """The paper's method if it was asked for, a closed form, or the quick pass continued."""
        geometry, target = self._geometry, self._target
        if self._settings.solver == "scipy":
            return self._by_scipy(target, paper_start(geometry, target, self._options.scipy_start))
        start = in_basis(convert(quick.velocity, target).nan_to_num(0, 0, 0), split(target)[1])
        is_group = target.shape[1] == target.shape[2] and not geometry.blocks
        spent = quick.iterations.to(target.device)
        if is_group or self._settings.closed_form:
            overlap, s = split(target)
            exact = (
                unitary_log(target)
                if is_group
                else in_basis(grassmann_log(*overlap_svd(overlap)), s)
            )
            return measure(geometry, exact, target, spent).by(Solver.CLOSED_FORM)
        rows = rows_where(quick.residual.to(target.device) < tuning.ROUGH + self._tolerance)
        logs = self._shoot(target[rows], start[rows], self._goal)
        return challenge(unsolved(start)._replace(iterations=spent), rows, logs, self._tolerance)

    def search(self, best: Logs) -> Logs:
        """Look for a geodesic where there is none, and for a shorter one where there may be."""
        geometry, options, scipy = self._geometry, self._options, self._settings.solver == "scipy"
        wanted = best.missed(self._tolerance)
        if options.restarts:
            wanted |= is_in_doubt(geometry, best.velocity, self._squared_distances)
        wanted &= best.solver != Solver.CLOSED_FORM
        if descends_fibre(geometry, self._target.shape[-1]) and not scipy:
            starts = search_budget(geometry, self._target, options.restarts).starts
            fibre = FibreSearch(self._target, options.max_iterations, self._tolerance, self._goal)
            best, wanted = fibre.improve(best, wanted, starts if options.restarts else 0)
        rows = rows_where(wanted)
        if len(rows) == 0 or (scipy and not options.restarts):
            return best

        shot: Method = self._by_scipy if scipy else self._shoot
        polish: Method = self._by_scipy if scipy else self._newton
        held, limits = take(best, rows), (options, self._tolerance, self._goal)
        found = Search(geometry, self._target[rows], held, shot, polish, *limits).run()
        if not scipy:
            found.solver.masked_fill_(
                (found.velocity != held.velocity).any(2).any(1), Solver.SEARCH
            )
        put_(best, rows, found)
        return best

    def last_resort(self, best: Logs) -> Logs:
        """SciPy for what has not arrived: from the best vector so far, then from the paper's."""
        if self._settings.solver == "scipy":
            return best
        fresh = paper_start(self._geometry, self._target, self._options.scipy_start)
        for start in (best.velocity, fresh):
            rows = rows_where(best.missed(self._tolerance))
            if len(rows):
                logs = self._by_scipy(self._target[rows], start[rows])
                best = challenge(best, rows, logs, self._tolerance)
        return best
