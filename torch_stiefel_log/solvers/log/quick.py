"""The first stage: every pair that is not plainly far, in the input's precision, with no basis."""

import torch
from torch import Tensor

from ...geometry.coefficients import grassmann_log, in_basis, series_log
from ...geometry.cut_locus import is_plainly_far, may_be_past_cut
from ...geometry.metric import Geometry
from ...geometry.reduced import split
from ...linalg.batches import chunks, concatenate, put_, rows_where
from ..options import Settings
from ..policy import Solver
from .pairs import Pairs
from .record import Logs, unsolved
from .shooting import shoot


def shoot_pairs(
    geometry: Geometry,
    pairs: Pairs,
    rows: Tensor,
    start: Tensor,
    goal: float,
    max_iterations: int,
    exact: bool,
) -> tuple[Logs, Tensor]:
    """Shoot these rows from their coefficients in `start`. Also returns the reduced velocities."""
    parts, velocities = [], []
    for chunk in chunks(len(rows), 4 * pairs.p**2, start.device):
        some = chunk if len(rows) == len(start) else rows[chunk]
        basis = pairs.basis(some)
        target = torch.cat([pairs.overlap[some], basis.s], 1)
        logs = shoot(geometry, target, in_basis(start[some], basis.s), goal, max_iterations, exact)
        a, r = split(logs.velocity)
        c, error = basis.coefficients(r)
        parts.append(logs._replace(velocity=torch.cat([a, c], 1), residual=logs.residual + error))
        velocities.append(logs.velocity)
    return concatenate(parts), torch.cat(velocities)


def quick_logs(geometry: Geometry, settings: Settings, pairs: Pairs) -> tuple[Logs, Tensor]:
    """The logs, and the rows that were skipped or missed, or may be past a cut point."""
    overlap, options = pairs.overlap, settings.options
    everyone = torch.arange(len(overlap), device=overlap.device)
    if settings.closed_form:
        start, rows = grassmann_log(overlap), everyone
    else:
        start, rows = series_log(geometry, overlap), rows_where(~is_plainly_far(geometry, overlap))
    square_frames = pairs.n == pairs.p and not geometry.blocks
    if len(rows) == 0 or square_frames or settings.solver == "scipy":
        return unsolved(start), everyone

    limits = settings.goal(overlap), options.max_iterations, settings.closed_form
    logs, velocity = shoot_pairs(geometry, pairs, rows, start, *limits)
    unsettled = logs.missed(settings.solver_tolerance(overlap))
    if settings.closed_form:
        logs = logs.by(Solver.CLOSED_FORM)
    elif options.restarts:
        unsettled |= may_be_past_cut(geometry, velocity)
    if len(rows) == len(start):
        return logs, rows_where(unsettled)
    everything = unsolved(start)
    put_(everything, rows, logs)
    return everything, rows_where(
        torch.ones_like(everyone, dtype=torch.bool).index_copy_(0, rows, unsettled)
    )
