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
    """The logs, and whether each may be past a cut point. Skipped pairs count as missed."""
    overlap, options = pairs.overlap, settings.options
    doubtful = torch.zeros(len(overlap), dtype=torch.bool, device=overlap.device)
    if settings.closed_form:
        start, skipped = grassmann_log(overlap), doubtful
    else:
        start, skipped = series_log(geometry, overlap), is_plainly_far(geometry, overlap)
    rows = rows_where(~skipped)
    square_frames = pairs.n == pairs.p and not geometry.blocks
    if len(rows) == 0 or square_frames or settings.solver == "scipy":
        return unsolved(start), doubtful

    logs, velocity = shoot_pairs(
        geometry,
        pairs,
        rows,
        start,
        settings.goal(overlap),
        options.max_iterations,
        settings.closed_form,
    )
    if settings.closed_form:
        return logs.by(Solver.CLOSED_FORM), doubtful
    if options.restarts:
        doubtful[rows] = may_be_past_cut(geometry, velocity)
    if len(rows) == len(start):
        return logs, doubtful
    everything = unsolved(start)
    put_(everything, rows, logs)
    return everything, doubtful
