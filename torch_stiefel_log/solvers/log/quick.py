"""The first stage: every pair that is not plainly far, with no basis."""

import torch
from torch import Tensor

from ...geometry.bases import CholeskyBasis
from ...geometry.coefficients import grassmann_log, in_basis, overlap_svd, series_log
from ...geometry.cut_locus import is_plainly_far, may_be_past_cut
from ...geometry.frames import gram_noise
from ...geometry.metric import Geometry
from ...geometry.reduced import split
from ...linalg.batches import redo
from ...linalg.matrices import dot
from ..options import Settings
from ..policy import Solver
from .record import Logs, unsolved
from .shooting import shoot


def follow_logs(
    geometry: Geometry,
    settings: Settings,
    overlap: Tensor,
    start: Tensor,
    rows: Tensor,
    goal: float,
    exact: bool = False,
) -> tuple[Logs, Tensor]:
    """Shoot where `rows` is true, from the coefficients `start`. Also returns what is in doubt."""

    def solve(overlap: Tensor, start: Tensor) -> list[Tensor]:
        basis, options = CholeskyBasis(overlap), settings.options
        ends = torch.cat([overlap, basis.s], 1), in_basis(start, basis.s)
        logs = shoot(geometry, *ends, goal, options.max_iterations, exact)
        (a, r), doubtful = split(logs.velocity), torch.zeros_like(logs.solver, dtype=torch.bool)
        c, error = basis.coefficients(r)
        logs = logs._replace(velocity=torch.cat([a, c], 1), residual=logs.residual + error)
        return [
            *logs,
            may_be_past_cut(geometry, torch.cat([a, r], 1)) if options.restarts else doubtful,
        ]

    *fields, doubtful = redo([*unsolved(start), ~rows], rows, solve, (overlap, start))
    return Logs(*fields), doubtful


def quick_logs(
    geometry: Geometry, settings: Settings, overlap: Tensor, is_group: bool
) -> tuple[Logs, Tensor]:
    """The logs as coefficients, and whether each was skipped or may be past a cut point."""
    if settings.closed_form:
        left, cosines, right = overlap_svd(overlap)
        logs = unsolved(grassmann_log(left, cosines, right)).by(Solver.CLOSED_FORM)
        c, length2 = split(logs.velocity)[1], cosines.clamp_max(1).acos().square().sum(1)
        residual = gram_noise(c) * dot(c, c) / c.shape[-1] ** 0.5
        return logs._replace(length2=length2, residual=residual), residual.isnan()
    is_due = ~is_plainly_far(geometry, overlap) & (settings.solver != "scipy" and not is_group)
    start = series_log(geometry, overlap)
    return follow_logs(geometry, settings, overlap, start, is_due, settings.goal(overlap))
