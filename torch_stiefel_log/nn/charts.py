"""Layers between the manifold and vectors, at learned points."""

from typing import Self

import torch
from torch import Tensor

import geoopt

from ..analysis.clustering import kmeans
from ..autograd.maps.representatives import SquaredChord
from ..autograd.modes import graph_break_before_2_13
from ..manifolds.base import FrameManifold
from ..manifolds.inputs import prepare, scalars_like
from ..manifolds.scaling import scaled, unscaled
from .inputs import flat_labels, flat_points
from .means import layer_mean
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

    @torch.no_grad()
    def fit(self, x: Tensor) -> Self:
        """Move ``base`` to the Fréchet mean of all of x.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``: the inputs of a `Log`, or the targets of an `Exp`.

        Returns
        -------
        Log or Exp
            This layer.

        Raises
        ------
        ValueError, TypeError
            For another shape or dtype than the layer's, for bad points, or if there is none.
        """
        base = self._like_frames()
        self._assign(layer_mean(self.manifold, flat_points(x, base, base.shape)))
        return self

    def extra_repr(self) -> str:
        return "n={}, p={}".format(*self.base.shape)


class Log(_AtBase):
    r"""Turns points into flat features: their `logmap` from a learned point.

    .. math:: x \mapsto \mathrm{Log}_b(x)

    It suits points that lie close together, with b among them: call ``fit``, and then freeze b. The
    output jumps where the shortest way from b to an input changes sides, so for points that are
    spread out, as most real subspaces are, `Projector` is the better read-out.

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
    From their own mean, the logs of a sample average to zero.

    >>> flags = tsl.Flag((1, 1))
    >>> x = flags.expmap(flags.origin(6, 2), 0.1 * torch.randn(20, 6, 2))
    >>> layer = tsl.nn.Log(flags, 6, 2).fit(x).requires_grad_(False)
    >>> bool(layer(x).mean(0).norm() < 1e-4)
    True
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

    Only the part of u that is tangent at b counts. It suits a network whose targets lie near one
    point, to which ``fit`` moves b. For any other targets, `NearestFrame` errs far less.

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

    With one prototype for each class, the negated distances serve as logits. For that, set
    ``squared`` and ``chordal``: geodesic distances train far worse on points that are spread out.
    On subspaces, `Projector` and a linear layer can give the same logits, and more.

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
    chordal : bool
        Whether to measure by `chordal_dist`, which needs no logs. Its square is smooth everywhere.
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
    chordal: bool = False  # for a pickle that lacks it

    def __init__(
        self,
        manifold: geoopt.Manifold,
        n: int,
        p: int,
        count: int,
        *,
        squared: bool = False,
        chordal: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(manifold)
        self.squared, self.chordal = squared, chordal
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
        manifold, pairs = unscaled(self.manifold), (x.unsqueeze(-3), self._frames())
        if not self.chordal:
            distances = manifold._distance(*pairs, self.squared, False, in_layer=True)
        elif self.squared:
            distances = _chordal_dist2(manifold, *pairs)
        else:
            distances = manifold.chordal_dist(*pairs)
        return scaled(self.manifold, distances, 2 if self.squared else 1)

    @torch.no_grad()
    def fit(self, x: Tensor, labels: Tensor | None = None) -> Self:
        """Move each prototype to the mean of its class, or without labels to a centre of `kmeans`.

        A class's mean is its Fréchet mean, or with ``chordal`` its `chordal_mean`.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        labels : Tensor of int, optional
            Their classes, ``(...)``, from 0 to ``count - 1``.

        Returns
        -------
        PrototypeDistance
            This layer.

        Raises
        ------
        ValueError, TypeError
            For another shape or dtype than the layer's, bad points, a label out of range, a class
            with no point, or fewer distinct points than prototypes.
        ConvergenceError
            As `kmeans` does.
        """
        prototypes = self._like_frames()
        count, points = prototypes.shape[0], flat_points(x, prototypes, prototypes.shape[1:])
        if labels is None:
            self._assign(kmeans(self.manifold, points, count).centres)
            return self
        labels = flat_labels(labels, x.shape[:-2], count, "point", x.device)
        classes = (points[labels == each] for each in range(count))
        means = [layer_mean(self.manifold, each, chordal=self.chordal) for each in classes]
        self._assign(torch.stack(means))
        return self

    def extra_repr(self) -> str:
        count, n, p = self.prototypes.shape
        return f"n={n}, p={p}, count={count}, squared={self.squared}, chordal={self.chordal}"


@graph_break_before_2_13
def _chordal_dist2(manifold: FrameManifold, x: Tensor, y: Tensor) -> Tensor:
    """Not the square of `chordal_dist`, whose root has no second derivative at zero."""
    (x, y), dtype = prepare(manifold.blocks, x=x, y=y)
    square = SquaredChord(manifold._geometry(x))(x, y)[0]
    return scalars_like(manifold.alpha0 * square, dtype, False)
