"""The order of a log's stages."""

import torch
from torch import Tensor

from ...geometry.coefficients import grassmann_log, in_basis
from ...geometry.cut_locus import may_be_past_cut
from ...geometry.frames import require_same_component
from ...geometry.metric import Geometry
from ...geometry.reduced import split
from ...linalg.batches import chunks, put_, rows_where, take
from ...linalg.logm import unitary_log
from ...linalg.matrices import in_double
from .. import native
from ..options import Settings
from ..policy import Solver, class_budget
from ..trust_region.minimise import paper_start, trust_region
from .newton import newton
from .pairs import ExplicitPairs, Pairs
from .quick import quick_logs
from .record import Logs, challenge, measure, unsolved
from .search import Method, Search
from .shooting import shoot

_NEWTON_ITERATIONS = 30


def solve_logs(geometry: Geometry, settings: Settings, pairs: Pairs) -> Logs:
    """The shortest geodesic found for each pair. `pairs.tangent` turns the result into tangents."""
    if settings.options.backend == "auto" and native.core() and pairs.share_tall_frames:
        return _solve_shared(geometry, settings, pairs)
    compiled = native.logs(geometry, settings, *pairs.raw, pairs.wants_tangents)
    if compiled is None:
        return _solve_in_torch(geometry, settings, pairs)
    *fields, pairs.overlap, pairs.known_tangent = compiled
    logs = Logs(*fields)
    if len(rows := rows_where(logs.missed(settings.solver_tolerance(pairs.like)))):
        rest = pairs.select(rows)
        again = _solve_in_torch(geometry, settings, rest)
        pairs.keep_tangents(rows, rest, again)
        put_(logs, rows, again)
    return logs


def _solve_shared(geometry: Geometry, settings: Settings, pairs: Pairs) -> Logs:
    """The core would read a frame again for each of its pairs, so torch does the quick pass."""
    logs, unsettled = quick_logs(geometry.simplified(pairs.n, pairs.p)[0], settings, pairs)
    for chunk in chunks(len(unsettled), pairs.n * pairs.p // 8, unsettled.device):
        put_(logs, unsettled[chunk], solve_logs(geometry, settings, pairs.select(unsettled[chunk])))
    return logs


def _solve_in_torch(geometry: Geometry, settings: Settings, pairs: Pairs) -> Logs:
    """The stages in order. The core has the same, but for the last resort and the rarest cases."""
    if geometry.has_two_components(pairs.like):
        require_same_component(pairs.shaped(pairs.overlap), "pair")
    geometry, scale = geometry.simplified(pairs.n, pairs.p)

    logs, unsettled = quick_logs(geometry, settings, pairs)
    size = pairs.p * (pairs.n + pairs.p * class_budget(geometry, settings.options.restarts)) // 8
    for chunk in chunks(len(unsettled), size, unsettled.device):
        rows = unsettled[chunk]
        explicit = ExplicitPairs(pairs, rows)
        stages = _Stages(geometry, settings, explicit.target, pairs.like)
        best = stages.first(take(logs, rows))
        best = stages.search(best)
        best = stages.last_resort(best)
        pairs.keep_tangents(rows, explicit, best)
        put_(logs, rows, explicit.in_coefficients(best))
    logs.length2.mul_(scale)
    return logs


class _Stages:
    """What follows the quick pass, for reduced targets in double precision."""

    def __init__(
        self, geometry: Geometry, settings: Settings, target: Tensor, like: Tensor
    ) -> None:
        self._geometry, self._settings, self._target = geometry, settings, target
        self._options, self._tolerance = settings.options, settings.solver_tolerance(like)
        self._goal = settings.search_goal(like)
        self._is_group = target.shape[1] == target.shape[2] and not geometry.blocks

    def _shoot(self, target: Tensor, velocity: Tensor, goal: float, close: bool = True) -> Logs:
        return shoot(self._geometry, target, velocity, goal, self._options.max_iterations, close)

    def _newton(self, target: Tensor, velocity: Tensor, goal: float, close: bool = True) -> Logs:
        limit = min(self._options.max_iterations, _NEWTON_ITERATIONS)
        return newton(self._geometry, target, velocity, goal, limit)

    def _by_scipy(
        self, target: Tensor, velocity: Tensor, goal: float = 0.0, close: bool = True
    ) -> Logs:
        return trust_region(self._geometry, target, velocity, goal or self._goal, self._options)

    def first(self, quick: Logs) -> Logs:
        """The paper's method if it was asked for, a closed form, or the quick pass continued."""
        geometry, target = self._geometry, self._target
        if self._settings.solver == "scipy":
            return self._by_scipy(target, paper_start(geometry, target, self._options.scipy_start))
        overlap, s = split(target)
        if self._is_group or self._settings.closed_form:
            exact = unitary_log(target) if self._is_group else in_basis(grassmann_log(overlap), s)
            count = torch.zeros(len(target), dtype=torch.long, device=target.device)
            return measure(geometry, exact, target, count).by(Solver.CLOSED_FORM)
        start = in_basis(in_double(quick.velocity).nan_to_num(0, 0, 0), s)
        best = unsolved(start)._replace(iterations=quick.iterations.to(start.device))
        rows = rows_where(quick.residual.to(start.device) < max(1e-3, 10 * self._tolerance))
        return challenge(
            best, rows, self._shoot(target[rows], start[rows], self._goal), self._tolerance
        )

    def search(self, best: Logs) -> Logs:
        """Look for a geodesic where there is none, and for a shorter one where there may be."""
        geometry, options, scipy = self._geometry, self._options, self._settings.solver == "scipy"
        wanted = best.missed(self._tolerance)
        if options.restarts:
            wanted |= may_be_past_cut(geometry, best.velocity)
        rows = rows_where(wanted & (best.solver != Solver.CLOSED_FORM))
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
