"""Layers that make frames."""

import torch
from torch import Tensor

import geoopt

from ..arguments import require_count
from ..manifolds.factors import leading_frame, map_frame
from ..manifolds.kinds import Stiefel
from ..manifolds.scaling import unscaled
from .parameters import Device, FrameLayer, ManifoldLayer


class LeadingFrame(torch.nn.Module):
    r"""Turns a set of feature vectors into a frame: their p leading singular vectors.

    .. math:: U \Sigma V^H \mapsto (U_1, \dots, U_p)

    This is the usual way into the manifold. Each vector's sign makes its largest inner product with
    a sample positive, so it jumps where two samples tie for that. Any rule must jump somewhere, so
    go on with a `Flag` or a `Grassmann`, which ignore signs. Rotations between singular vectors
    that are tied to rounding get no gradient, so backward stays finite at repeated or zero singular
    values.

    Parameters
    ----------
    p : int
        The number of vectors to keep.
    device, dtype : optional
        They have no effect, since the layer has no parameters.

    Raises
    ------
    TypeError, ValueError
        If p is no positive integer.

    Examples
    --------
    Twenty samples from a plane give that plane.

    >>> plane = tsl.Grassmann().random(6, 2)
    >>> frame = tsl.nn.LeadingFrame(2)(plane @ torch.randn(2, 20))
    >>> bool(tsl.Grassmann().dist(frame, plane) < 1e-3)
    True
    """

    def __init__(self, p: int, *, device: Device = None, dtype: torch.dtype | None = None) -> None:
        super().__init__()
        self.p = require_count("p", p)

    def reset_parameters(self) -> None:
        """There are none; this, `device` and `dtype` are for code that treats all layers alike."""

    def forward(self, features: Tensor) -> Tensor:
        """Find the frame of each set.

        Parameters
        ----------
        features : Tensor
            ``(..., n, m)``, with the m samples as columns. They are not centred.

        Returns
        -------
        Tensor
            Frames, ``(..., n, p)``, with the most important column first.

        Raises
        ------
        ValueError
            For NaN or inf, or if p exceeds n or m.
        """
        return leading_frame(features, self.p)

    def extra_repr(self) -> str:
        return f"p={self.p}"


class NearestFrame(ManifoldLayer):
    r"""Turns any matrices into points: the nearest frames, by `projx`.

    .. math:: a \mapsto a (a^H a)^{-1/2}

    Put it last in a network that predicts frames, flags or subspaces. It reaches the whole manifold
    evenly, ignores the scale of a, and is smooth wherever a has full rank. It mixes the columns, so
    for a flag that given columns span, use the manifold's `orthonormalise`.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    device, dtype : optional
        They have no effect, since the layer has no parameters.

    Examples
    --------
    >>> frame = tsl.nn.NearestFrame(tsl.Stiefel())(torch.randn(6, 2))
    >>> torch.allclose(frame.T @ frame, torch.eye(2), atol=1e-5)
    True
    """

    def __init__(
        self, manifold: geoopt.Manifold, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(manifold)

    def reset_parameters(self) -> None:
        """There are none; this, `device` and `dtype` are for code that treats all layers alike."""

    def forward(self, x: Tensor) -> Tensor:
        """Find the frame that is nearest to each matrix.

        Parameters
        ----------
        x : Tensor
            Any matrices, ``(..., n, p)``, with p at most n.

        Returns
        -------
        Tensor
            Points, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For bad input as `projx` does.
        """
        return unscaled(self.manifold).projx(x)


class FrameMap(FrameLayer):
    r"""The linear layer for points: it takes them from n dimensions to m, by a learned matrix W.

    .. math:: \mathrm{span}(x) \mapsto \mathrm{span}(W x)

    W is m x n with orthonormal rows or columns. The product is orthonormalised block after block,
    so each subspace of a flag goes to its image, and turning a block of x turns the same block of
    the result. On a `Stiefel` the result is the frame nearest to the product.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    n, m : int
        The rows of a frame, before and after.
    device, dtype : optional
        Those of the parameters, as for torch's layers.

    Attributes
    ----------
    weight : ManifoldParameter
        W, or its conjugate transpose if m < n, on a `Stiefel`. It starts uniformly random.

    Raises
    ------
    TypeError, ValueError
        For a size that is no positive integer.

    Examples
    --------
    >>> flags = tsl.Flag((1, 2))
    >>> tsl.nn.FrameMap(flags, 64, 16)(flags.random(5, 64, 3)).shape
    torch.Size([5, 16, 3])
    """

    _learned = "weight"
    _look_period, _needs_frames = 1, False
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
        """Map each point. If ``weight`` has left its manifold, this warns and goes on.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``, with p at most m.

        Returns
        -------
        Tensor
            Points, ``(..., m, p)``.

        Raises
        ------
        ValueError, TypeError
            If x is no point of that shape, or has another dtype than the layer.
        """
        weight = self._watched_frames()
        return map_frame(self.manifold, weight.mH if self.m < self.n else weight, x)

    def extra_repr(self) -> str:
        return f"n={self.n}, m={self.m}"
