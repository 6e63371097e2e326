"""Layers between the manifold and vectors, at learned points."""

import torch
from torch import Tensor

import geoopt

from ..manifolds.inputs import prepare
from ..manifolds.mean import scaled, unscaled
from .parameters import Device, FrameLayer


class _AtBase(FrameLayer):
    _learned = "base"
    base: geoopt.ManifoldParameter

    def __init__(
        self,
        manifold: geoopt.Manifold,
        n: int,
        p: int,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(manifold)
        self._learn(device, dtype, n=n, p=p)

    def extra_repr(self) -> str:
        return "n={}, p={}".format(*self.base.shape)


class Log(_AtBase):
    """Points `(..., n, p)` to their logs `(..., n, p)` at the learned point `base`.

    `base` starts uniformly random. Raises for bad input as `logmap` does.
    """

    def forward(self, x: Tensor) -> Tensor:
        return scaled(self.manifold, self._log(self._frames(), x), 1)


class Exp(_AtBase):
    """Matrices `(..., n, p)` to the exponential of their tangent part at the learned `base`.

    `base` starts uniformly random. Raises as `expmap` does.
    """

    def forward(self, u: Tensor) -> Tensor:
        point: Tensor = self.manifold.expmap(self._frames(), u)
        return point


class PrototypeDistance(FrameLayer):
    """Points `(..., n, p)` to their geodesic distances `(..., count)` from learned `prototypes`.

    The prototypes start uniformly random. `squared` gives `dist2`, which is smooth at zero.
    Raises for bad input as `dist` does.
    """

    _learned = "prototypes"
    prototypes: geoopt.ManifoldParameter

    def __init__(
        self,
        manifold: geoopt.Manifold,
        n: int,
        p: int,
        count: int,
        *,
        squared: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(manifold)
        self.squared = squared
        self._learn(device, dtype, count=count, n=n, p=p)

    def forward(self, x: Tensor) -> Tensor:
        prepare(self.manifold.blocks, x=x)
        pairs = x.unsqueeze(-3), self._frames()
        distances = unscaled(self.manifold)._distance(*pairs, self.squared, False, in_layer=True)
        return scaled(self.manifold, distances, 2 if self.squared else 1)

    def extra_repr(self) -> str:
        count, n, p = self.prototypes.shape
        return f"n={n}, p={p}, count={count}, squared={self.squared}"
