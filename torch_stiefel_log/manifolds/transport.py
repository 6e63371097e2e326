"""Parallel transport to a given frame."""

from torch import Tensor

import geoopt

from ..autograd.closed_forms import Reframe
from ..autograd.modes import opaque_to_old_torch
from .inputs import same_rank


def transport_to(manifold: geoopt.Manifold, x: Tensor, u: Tensor, v: Tensor, y: Tensor) -> Tensor:
    """v carried along u = Log_x(y), as a tangent at the frame y."""
    return at_frame(manifold.parallel_transport(x, u, v), manifold.expmap(x, u), y)


@opaque_to_old_torch
def at_frame(v: Tensor, end: Tensor, y: Tensor) -> Tensor:
    """The tangent v at `end`, written at the frame y of the same point."""
    return Reframe()(*same_rank([v, end, y]))[0]
