"""Layers that make frames."""

import torch
from torch import Tensor

import geoopt

from ..arguments import require_count
from ..manifolds.factors import leading_frame, map_frame
from ..manifolds.kinds import Stiefel
from .parameters import Device, FrameLayer


class LeadingFrame(torch.nn.Module):
    """Features `(..., n, m)` to their p leading left singular vectors `(..., n, p)`.

    The columns are the m samples. Each vector's sign makes its largest inner product with a
    sample positive, so it jumps where two samples tie for that; a `Flag` or `Grassmann` ignores
    signs. Rotations between singular vectors that are tied to rounding get no gradient, so
    backward stays finite at repeated or zero singular values.

    Raises `ValueError` for NaN or inf, or if p exceeds n or m.
    """

    def __init__(self, p: int, *, device: Device = None, dtype: torch.dtype | None = None) -> None:
        super().__init__()
        self.p = require_count("p", p)

    def reset_parameters(self) -> None:
        """There are none; this, `device` and `dtype` are for code that treats all layers alike."""

    def forward(self, features: Tensor) -> Tensor:
        return leading_frame(features, self.p)

    def extra_repr(self) -> str:
        return f"p={self.p}"


class FrameMap(FrameLayer):
    """Points `(..., n, p)` to points `(..., m, p)`, by orthonormalising W x block after block.

    Each subspace of a flag goes to its image under W, and turning a block of x turns the same
    block of the result. W is m x n with orthonormal rows or columns; `weight` holds it, or its
    conjugate transpose if m < n, as a Stiefel parameter.

    Raises `ValueError` if x is no point of shape `(..., n, p)` with p <= m. Warns if `weight` has
    left its manifold.
    """

    _learned = "weight"
    weight: geoopt.ManifoldParameter

    def __init__(
        self,
        manifold: geoopt.Manifold,
        n: int,
        m: int,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(manifold)
        self.n, self.m = require_count("n", n), require_count("m", m)
        self._learn(device, dtype, n=max(n, m), m=min(n, m))

    def _parameter_manifold(self) -> geoopt.Manifold:
        return Stiefel()

    def forward(self, x: Tensor) -> Tensor:
        weight = self._frames(is_needed=False)
        return map_frame(self.manifold, weight.mH if self.m < self.n else weight, x)

    def extra_repr(self) -> str:
        return f"n={self.n}, m={self.m}"
