"""Operations on raw points and vectors that need no iteration."""

import torch
from torch import Tensor

from .. import tuning
from ..geometry.frames import nearest_frame, require_finite, step_slack
from ..geometry.geodesic import exp
from ..geometry.metric import Geometry
from ..geometry.transport import parallel_transport
from ..linalg.batches import redo
from ..linalg.matrices import frobenius, largest
from . import core
from .options import Settings


def follow(geometry: Geometry, settings: Settings, *inputs: Tensor) -> list[Tensor]:
    """For x and u, Exp_x(u). For a further vector, also its tangent part there."""

    def reference(x: Tensor, u: Tensor, *vectors: Tensor) -> list[Tensor]:
        y = exp(geometry, x, u)
        return [y, *(geometry.project(y, v) for v in vectors)]

    return core.run("exp", geometry, settings, inputs, reference)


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


def project(geometry: Geometry, settings: Settings, x: Tensor, u: Tensor, power: int) -> Tensor:
    """`Geometry.project` at the nearest frame."""

    def reference(x: Tensor, u: Tensor) -> list[Tensor]:
        x = nearest_frame(x, "x", slack=step_slack(x))
        require_finite(u, "u")
        return [geometry.project(x, u, power)]

    return core.run("project", geometry, settings, (x, u), reference, weight=geometry.alpha**power)[
        0
    ]


def project_gradient(geometry: Geometry, settings: Settings, x: Tensor, u: Tensor) -> Tensor:
    """The tangent part of a u that may hold anything."""

    def reference(x: Tensor, u: Tensor) -> list[Tensor]:
        return [geometry.project(nearest_frame(x, "x", slack=step_slack(x)), u)]

    return core.run("project", geometry, settings, (x, u), reference, weight=1.0)[0]


def squared_norm(geometry: Geometry, settings: Settings, x: Tensor, u: Tensor) -> Tensor:
    """`Geometry.inner` of a tangent with itself, with no checks."""

    def reference(x: Tensor, u: Tensor) -> list[Tensor]:
        return [geometry.inner(x, u)]

    return core.run("squared_norm", geometry, settings, (x, u), reference, alpha=geometry.alpha)[0]


def frames_within(settings: Settings, x: Tensor, name: str, slack: float) -> Tensor:
    """`nearest_frame`, which is x itself if it has drifted by under `slack`."""

    def reference(x: Tensor) -> list[Tensor]:
        return [torch.full((), torch.inf, device="cpu")]  # `nearest_frame` measures it

    (drift,) = core.run("drift", Geometry(1.0), settings, (x,), reference)
    return x if largest(drift) <= slack else nearest_frame(x, name, slack=slack)
