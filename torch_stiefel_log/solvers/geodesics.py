"""Operations on raw points and vectors that need no iteration."""

import torch
from torch import Tensor

from .. import tuning
from ..geometry.geodesic import exp
from ..geometry.metric import Geometry
from ..geometry.transport import parallel_transport
from ..linalg.batches import redo
from ..linalg.matrices import frobenius
from . import core
from .options import Settings


def follow(geometry: Geometry, settings: Settings, x: Tensor, u: Tensor) -> Tensor:
    """Exp_x(u)."""
    return core.run("exp", geometry, settings, (x, u), lambda x, u: [exp(geometry, x, u)])[0]


def carry(geometry: Geometry, settings: Settings, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """v carried to Exp_x(u). A few long geodesics are taken apart from the others."""

    def together(x: Tensor, u: Tensor, v: Tensor) -> list[Tensor]:
        return [parallel_transport(geometry, x, u, v)]

    def reference(x: Tensor, u: Tensor, v: Tensor) -> list[Tensor]:
        lengths = frobenius(u)
        is_long = (lengths > 2 * lengths.mean() + tuning.TRANSPORT_PIECE)[..., None, None]
        if not is_long.any():
            return together(x, u, v)
        short = together(x, torch.where(is_long, 0, u), v)
        return redo(short, is_long[..., 0, 0].expand(short[0].shape[:-2]), reference, (x, u, v))

    return core.run("transport", geometry, settings, (x, u, v), reference)[0]


def project(
    geometry: Geometry, settings: Settings, x: Tensor, u: Tensor, power: int, reference: core.Solve
) -> Tensor:
    """`Geometry.project` at the nearest frame. The `reference` has the caller's checks."""
    return core.run("project", geometry, settings, (x, u), reference, geometry.alpha**power)[0]
