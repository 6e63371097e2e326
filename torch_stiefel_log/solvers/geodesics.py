"""Operations on raw points and vectors that need no iteration."""

from functools import partial

import torch
from torch import Tensor

from .. import tuning
from ..geometry.geodesic import Factors, exp, short_change
from ..geometry.metric import Geometry
from ..geometry.reduced import split
from ..geometry.transport import parallel_transport
from ..linalg.batches import redo
from ..linalg.matrices import frobenius
from . import core
from .options import Settings


def step_factors(
    geometry: Geometry, settings: Settings, along: Tensor, speed: Tensor | None
) -> Factors:
    """`short_change`. On small matrices, torch's time goes into the number of its operations."""

    def reference(both: Tensor) -> list[Tensor]:
        factors = short_change(geometry, *split(both))
        if factors is None or factors[1] is None:
            return [split(both)[0]] * 2 + [both.new_zeros(both.shape[:-2], dtype=torch.bool)]
        return [factors[0], factors[1], both.new_ones(both.shape[:-2], dtype=torch.bool)]

    is_small = along.is_cpu and along.numel() * along.shape[-1] <= tuning.LARGEST_CORE_FACTORS
    if speed is None or speed.shape != along.shape or not is_small:
        return short_change(geometry, along, speed)
    both = torch.cat([along, speed], -2)
    on_x, on_u, is_short = core.run("short_change", geometry, settings, (both,), reference)
    return (on_x, on_u) if (is_short.all() if is_short.numel() != 1 else is_short) else None


def follow(geometry: Geometry, settings: Settings, *inputs: Tensor) -> list[Tensor]:
    """For x and u, Exp_x(u). For a further vector, also its tangent part there."""

    def reference(x: Tensor, u: Tensor, *vectors: Tensor) -> list[Tensor]:
        y = exp(geometry, x, u, change=partial(step_factors, geometry, settings))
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


def project(
    geometry: Geometry, settings: Settings, x: Tensor, u: Tensor, power: int, reference: core.Solve
) -> Tensor:
    """`Geometry.project` at the nearest frame. The `reference` has the caller's checks."""
    return core.run("project", geometry, settings, (x, u), reference, geometry.alpha**power)[0]


def squared_norm(geometry: Geometry, settings: Settings, x: Tensor, u: Tensor) -> Tensor:
    """`Geometry.inner` of a tangent with itself, with no checks."""
    return core.run(
        "squared_norm", geometry, settings, (x, u), lambda *z: [geometry.inner(*z)], geometry.alpha
    )[0]
