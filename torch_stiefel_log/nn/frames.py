"""Layers that make frames."""

import torch
from torch import Tensor

import geoopt

from ..arguments import require_count, warn_caller
from ..autograd.maps.counts import SampleCount
from ..autograd.modes import graph_break_before_2_13
from ..manifolds.factors import leading_frame, map_frame
from ..manifolds.inputs import real_dtype, working_dtype
from ..manifolds.kinds import Stiefel
from ..manifolds.scaling import unscaled
from .inputs import expanded_mask, require_channels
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

    def forward(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        """Find the frame of each set.

        Parameters
        ----------
        features : Tensor
            ``(..., n, m)``, with the m samples as columns. They are not centred.
        mask : Tensor of bool, optional
            ``(..., m)``, true for the samples. The other columns may hold anything. A leading
            dimension may have the size 1, and ``(m,)`` serves all sets. A set with no sample gets
            an arbitrary frame, as padding needs.

        Returns
        -------
        Tensor
            Frames, ``(..., n, p)``, with the most important column first.

        Raises
        ------
        ValueError
            For NaN or inf, a mask of another shape, or if p exceeds n or m.

        Warns
        -----
        RuntimeWarning
            If the mask leaves a set some samples, but fewer than p.
        """
        if mask is not None:
            features = _masked_features(features, mask, self.p)
        return leading_frame(features, self.p)

    def extra_repr(self) -> str:
        return f"p={self.p}"


@graph_break_before_2_13
def _masked_features(features: Tensor, mask: Tensor, p: int) -> Tensor:
    """Zeros in place of the excluded samples, which changes no singular vector."""
    real = real_dtype(working_dtype(features, "features"))
    if features.ndim < 2:  # which `leading_frame` refuses
        return features
    if isinstance(mask, Tensor) and mask.ndim == 1:
        mask = mask[(None,) * (features.ndim - 2)]
    shape = *features.shape[:-2], features.shape[-1]
    mask = expanded_mask(mask, shape, features.device).unsqueeze(-2)
    counts = SampleCount(p)(mask.sum(-1, keepdim=True).to(real))[0]
    # A compiled graph would drop the check if nothing used its result.
    return torch.where(mask & (counts > 0), features, 0)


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
        The rows of a frame, before and after. For subspaces m must exceed p, since a space of p
        dimensions has only one such subspace; the layer warns once if they are equal.
    channels : int, optional
        The number C of separate matrices. Dimension -3 of the input then holds a point for each,
        or one point for all.
    device, dtype : optional
        Those of the parameters, as for torch's layers.

    Attributes
    ----------
    weight : ManifoldParameter
        W, or its conjugate transpose if m < n, on a `Stiefel`, or a stack of C of them. It starts
        uniformly random.

    Raises
    ------
    TypeError, ValueError
        For a size that is no positive integer.

    Examples
    --------
    >>> flags = tsl.Flag((1, 2))
    >>> tsl.nn.FrameMap(flags, 64, 16)(flags.random(5, 64, 3)).shape
    torch.Size([5, 16, 3])
    >>> tsl.nn.FrameMap(flags, 64, 16, channels=4)(flags.random(5, 1, 64, 3)).shape
    torch.Size([5, 4, 16, 3])
    """

    _learned = "weight"
    _check_period, _needs_frames = 1, False
    weight: geoopt.ManifoldParameter
    channels: int | None = None  # for a pickle that lacks it
    _has_warned = False

    def __init__(
        self,
        manifold: geoopt.Manifold,
        n: int,
        m: int,
        channels: int | None = None,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(manifold)
        self.n, self.m = require_count("n", n), require_count("m", m)
        self.channels = None if channels is None else require_count("channels", channels)
        stack = {} if channels is None else {"channels": channels}
        self._learn(device, dtype, **stack, n=max(n, m), m=min(n, m))

    def _parameter_manifold(self) -> geoopt.Manifold:
        return Stiefel()

    def forward(self, x: Tensor) -> Tensor:
        """Map each point. If ``weight`` has left its manifold, this warns and goes on.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``, with p at most m. With channels, ``(..., C, n, p)`` or
            ``(..., 1, n, p)``.

        Returns
        -------
        Tensor
            Points, ``(..., m, p)``. With channels, ``(..., C, m, p)``.

        Raises
        ------
        ValueError, TypeError
            If x is no point of that shape, or has another dtype than the layer.
        """
        if self.channels is not None:
            require_channels(x, self.channels, or_one=True)
        weight = self._watched_frames()
        y = map_frame(self.manifold, weight.mH if self.m < self.n else weight, x)
        is_subspace = len(unscaled(self.manifold)._geometry(y).blocks) == 1
        if is_subspace and y.shape[-1] == self.m and not self._has_warned:
            warn_caller(
                "FrameMap sends every subspace to the same point, since m = p. Its sizes are n and "
                "m, the rows before and after; choose an m that is larger than p.",
                RuntimeWarning,
            )
            self._has_warned = True
        return y

    def extra_repr(self) -> str:
        return f"n={self.n}, m={self.m}" + (f", channels={self.channels}" if self.channels else "")
