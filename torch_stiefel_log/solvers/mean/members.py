"""The logs from a moving mean to its members."""

import torch
from torch import Tensor

from ...geometry.coefficients import grassmann_log, series_log
from ...geometry.cut_locus import may_be_past_cut
from ...geometry.metric import Geometry
from ...linalg.batches import put_, rows_where
from ..log.pairs import Pairs
from ..log.quick import shoot_pairs
from ..log.record import Logs
from ..log.stages import solve_logs
from ..options import Settings


def log_estimate(geometry: Geometry, settings: Settings, pairs: Pairs) -> Tensor:
    """A smooth guess at the coefficients. Its error at one mean predicts its error at the next."""
    if settings.closed_form:
        return grassmann_log(pairs.overlap)
    return series_log(geometry.simplified(pairs.n, pairs.p)[0], pairs.overlap)


def follow_logs(
    geometry: Geometry, settings: Settings, pairs: Pairs, start: Tensor, accuracy: float
) -> tuple[Logs, Tensor]:
    """The logs on the branches of `start`, and whether each may be past a cut point.

    A log that cannot be followed to the `accuracy` is solved afresh.
    """
    rows = torch.arange(len(start), device=start.device)
    settled = torch.zeros_like(rows, dtype=torch.bool)
    if settings.solver == "scipy" or len(rows) == 0:
        return solve_logs(geometry, settings, pairs), settled
    simple, scale = geometry.simplified(pairs.n, pairs.p)
    goal, limit = max(accuracy / 2, settings.goal(start)), settings.options.max_iterations
    logs, velocity = shoot_pairs(simple, pairs, rows, start, goal, limit, exact=True)
    logs.length2.mul_(scale)
    doubtful = (
        settled
        if settings.closed_form or not settings.options.restarts
        else may_be_past_cut(simple, velocity)
    )
    lost = rows_where(logs.missed(max(accuracy, settings.solver_tolerance(start))))
    if len(lost):
        rest = pairs.select(lost)
        afresh = solve_logs(geometry, settings, rest)
        pairs.keep_tangents(lost, rest, afresh)
        put_(logs, lost, afresh)
        doubtful[lost] = False
    return logs, doubtful
