"""Seeing through `geoopt.Scaled`."""

from torch import Tensor

import geoopt

from .base import FrameManifold


def unscaled(manifold: geoopt.Manifold) -> FrameManifold:
    """The manifold inside any `geoopt.Scaled`, which changes neither geodesics nor means."""
    while isinstance(manifold, geoopt.Scaled):
        manifold = manifold.base
    if not isinstance(manifold, FrameManifold):
        raise TypeError(
            "manifold must be a Stiefel, Flag or Grassmann instance of torch_stiefel_log, "
            f"not {manifold!r}."
        )
    return manifold


def scaled(manifold: geoopt.Manifold, values: Tensor, power: int) -> Tensor:
    """Lengths to a `power`, in the unit of any `geoopt.Scaled` round the manifold."""
    while isinstance(manifold, geoopt.Scaled):
        values, manifold = values * manifold.scale**power, manifold.base
    return values
