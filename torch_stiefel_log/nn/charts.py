"""Layers between the manifold and vectors, at learned points."""

import torch
from torch import Tensor

import geoopt

from ..manifolds.inputs import prepare
from ..manifolds.scaling import scaled, unscaled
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
    r"""Turns points into flat features: their `logmap` from a learned point.

    .. math:: x \mapsto \mathrm{Log}_b(x)

    Flatten the result, and any ordinary layer can follow. The output jumps where the shortest way
    from b to an input changes sides, so keep the learning rate of b low. `PrototypeDistance` is
    continuous there.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    n, p : int
        The rows and the columns of a frame.
    device, dtype : optional
        Those of the parameters, as for torch's layers.

    Attributes
    ----------
    base : ManifoldParameter
        The point b, ``(n, p)``. It starts uniformly random.

    Raises
    ------
    TypeError, ValueError
        For a size that is no positive integer, p > n, or blocks that do not sum to p.

    Examples
    --------
    >>> flags = tsl.Flag((1, 1))
    >>> head = torch.nn.Sequential(
    ...     tsl.nn.Log(flags, 6, 2), torch.nn.Flatten(-2), torch.nn.Linear(12, 3)
    ... )
    >>> head(flags.random(5, 6, 2)).shape
    torch.Size([5, 3])
    """

    def forward(self, x: Tensor) -> Tensor:
        """Take the log of each point.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Tangents at ``base``, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For bad input as `logmap` does, or if ``base`` has left its manifold.
        """
        return scaled(self.manifold, self._log(self._frames(), x), 1)


class Exp(_AtBase):
    r"""Turns any matrices into points: their `expmap` from a learned point.

    .. math:: u \mapsto \mathrm{Exp}_b(u)

    Only the part of u that is tangent at b counts. Put it last in a network that predicts frames.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    n, p : int
        The rows and the columns of a frame.
    device, dtype : optional
        Those of the parameters, as for torch's layers.

    Attributes
    ----------
    base : ManifoldParameter
        The point b, ``(n, p)``. It starts uniformly random.

    Raises
    ------
    TypeError, ValueError
        For a size that is no positive integer, p > n, or blocks that do not sum to p.

    Examples
    --------
    >>> frame = tsl.nn.Exp(tsl.Stiefel(), 6, 2)(torch.randn(6, 2))
    >>> torch.allclose(frame.T @ frame, torch.eye(2), atol=1e-5)
    True
    """

    def forward(self, u: Tensor) -> Tensor:
        """Follow the geodesic that each matrix starts.

        Parameters
        ----------
        u : Tensor
            Any matrices, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Points, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For bad input as `expmap` does, or if ``base`` has left its manifold.
        """
        point: Tensor = self.manifold.expmap(self._frames(), u)
        return point


class PrototypeDistance(FrameLayer):
    r"""Turns points into their distances from learned points, the prototypes.

    .. math:: x \mapsto \big( \mathrm{dist}(x, c_1), \dots, \mathrm{dist}(x, c_k) \big)

    With one prototype for each class, the negated distances serve as logits.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    n, p : int
        The rows and the columns of a frame.
    count : int
        The number k of prototypes.
    squared : bool
        Whether to give `dist2`, which is smooth at zero.
    device, dtype : optional
        Those of the parameters, as for torch's layers.

    Attributes
    ----------
    prototypes : ManifoldParameter
        ``(count, n, p)``. They start uniformly random.

    Raises
    ------
    TypeError, ValueError
        For a size that is no positive integer, p > n, or blocks that do not sum to p.

    Examples
    --------
    Each prototype is nearest to itself.

    >>> layer = tsl.nn.PrototypeDistance(tsl.Grassmann(), 6, 2, count=3)
    >>> layer(layer.prototypes).argmin(-1)
    tensor([0, 1, 2])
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
        """Measure from each point to each prototype.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.

        Returns
        -------
        Tensor
            The distances, ``(..., count)``.

        Raises
        ------
        ValueError, TypeError
            For bad input as `dist` does, or if ``prototypes`` have left their manifold.
        """
        prepare(self.manifold.blocks, x=x)
        pairs = x.unsqueeze(-3), self._frames()
        distances = unscaled(self.manifold)._distance(*pairs, self.squared, False, in_layer=True)
        return scaled(self.manifold, distances, 2 if self.squared else 1)

    def extra_repr(self) -> str:
        count, n, p = self.prototypes.shape
        return f"n={n}, p={p}, count={count}, squared={self.squared}"
