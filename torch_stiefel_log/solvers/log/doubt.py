"""On wide frames, a search in the few directions that are in doubt decides on the full one."""

import torch
from torch import Tensor

from ... import tuning
from ...geometry.cut_locus import may_be_past_cut
from ...geometry.geodesic import exp
from ...geometry.metric import Geometry
from ...geometry.reduced import inner, split
from ...linalg.batches import Solve, redo
from ...linalg.factorisations import eigh, qr
from ...linalg.matrices import identity, spectral_norm_below


def _steepest_part(velocity: Tensor) -> Tensor:
    """The velocity on the columns that leave the frame fastest, and those that A turns them to."""
    a, r = split(velocity)
    speed = r.mH @ r
    columns = [eigh(speed)[1][..., -tuning.STEEP_COLUMNS :]]
    for _ in range(tuning.STEEP_TURNS):
        columns.append(a @ columns[-1])
    basis = qr(torch.cat(columns, 2))[0]
    return torch.cat([basis.mH @ a @ basis, qr(r @ basis)[1]], 1)


def is_in_doubt(geometry: Geometry, velocity: Tensor, shortest: Solve) -> Tensor:
    """`may_be_past_cut`, refined. `shortest` gives the squared distances between frames."""
    doubtful = may_be_past_cut(geometry, velocity)
    if geometry.blocks or geometry.alpha > 0.5 or velocity.shape[-1] <= tuning.WIDE_FRAME:
        return doubtful

    def is_beaten(velocity: Tensor) -> list[Tensor]:
        part = _steepest_part(velocity)
        start = identity(part).expand_as(part)
        (length2,) = shortest(start, exp(geometry, start, part))
        return [~(length2 > inner(geometry, part, part) - tuning.TIE)]

    is_only_steep = doubtful & spectral_norm_below(velocity, tuning.FRAME_ANGLE)
    return redo([doubtful], is_only_steep, is_beaten, (velocity,))[0]
