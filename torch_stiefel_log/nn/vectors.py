"""Layers that meet plain vectors with learned subspaces."""

import itertools
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

import geoopt

from ..arguments import require_count
from ..autograd.modes import autocast_is_on
from ..geometry.frames import require_finite
from ..linalg.devices import convert
from ..linalg.factorisations import svd
from ..linalg.matrices import dot, in_double, safe_root, unit_scale
from ..manifolds.inputs import working_dtype
from ..manifolds.scaling import unscaled
from .inputs import flat_labels
from .parameters import Device, FrameLayer

# A logit spans [0, scale], which must let one class outweigh hundreds of others.
_FIRST_SCALE = 10.0
# Classes that are apart would take any scale, and training needs some gradient to be left.
_LARGEST_FITTED_SCALE = 100.0


class _VectorLayer(FrameLayer):
    def _levels(self) -> list[int]:
        """The dimensions of the nested subspaces."""
        frames = self._like_frames()
        return list(itertools.accumulate(unscaled(self.manifold).blocks or [frames.shape[-1]]))

    def _require_vectors(self, x: Tensor, name: str, width: int | None) -> None:
        frames = self._like_frames()
        working = working_dtype(x, name)
        if x.ndim == 0 or (width is not None and x.shape[-1] != width):
            raise ValueError(
                f"{name} must have shape (..., {width or 'rank'}), not {tuple(x.shape)}."
            )
        if x.dtype != frames.dtype and not (autocast_is_on(x) and working == frames.dtype):
            raise TypeError(
                f"{name} has dtype {x.dtype} and the layer {frames.dtype}; convert one with .to."
            )
        if x.device != frames.device:
            raise ValueError(
                f"{name} is on {x.device} and the layer on {frames.device}; move one with .to."
            )


def _leading_vectors(samples: Tensor, frames: Tensor) -> Tensor:
    """Frames of this width and dtype from samples `(..., N, n)`, padded with zeros if N < p."""
    p = frames.shape[-1]
    require_finite(samples, "x")
    padded = torch.nn.functional.pad(in_double(samples), (0, 0, 0, max(0, p - samples.shape[-2])))
    return convert(svd(padded.mT)[0][..., :p], frames)


class NestedProjection(_VectorLayer):
    r"""Projects plain vectors on a learned subspace, whose rank you choose at each call.

    With :math:`B_r` for the first r columns of the learned basis,

    .. math:: x \mapsto B_r B_r^H x.

    On a `Flag` this is a learned PCA: the code of a lower rank is the start of that of a higher
    one, so you can shrink stored codes by slicing. Under autocast the products run in its dtype, as
    a linear layer's do.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        It decides the ranks: any from 1 to p on a `Stiefel`, the ends of the blocks on a `Flag`,
        and only p on a `Grassmann`.
    n, p : int
        The length of a vector, and the largest rank.
    heads : int, optional
        The number of separate bases. Vectors then have the shape ``(..., heads, T, n)``.
    device, dtype : optional
        Those of the parameters, as for torch's layers.

    Attributes
    ----------
    basis : ManifoldParameter
        ``(n, p)`` or ``(heads, n, p)``. It starts uniformly random.

    Raises
    ------
    TypeError, ValueError
        For a size that is no positive integer, p > n, or blocks that do not sum to p.

    Examples
    --------
    >>> x = torch.randn(100, 16)
    >>> layer = tsl.nn.NestedProjection(tsl.Flag((2, 2, 4)), 16, 8).fit(x)
    >>> codes = layer.encode(x)
    >>> torch.allclose(layer.decode(codes[:, :4]), layer(x, rank=4), atol=1e-5)
    True
    """

    _learned = "basis"
    basis: geoopt.ManifoldParameter

    def __init__(
        self,
        manifold: geoopt.Manifold,
        n: int,
        p: int,
        heads: int | None = None,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(manifold)
        self._learn(device, dtype, **({} if heads is None else {"heads": heads}), n=n, p=p)

    def _require_vectors(self, x: Tensor, name: str, width: int | None) -> None:
        super()._require_vectors(x, name, width)
        heads = self._like_frames().shape[:-2]
        if heads and (x.ndim < 3 or x.shape[-3] != heads[0]):
            raise ValueError(
                f"{name} must have shape (..., {heads[0]}, T, {width or 'rank'}), with the "
                f"heads before the positions, not {tuple(x.shape)}."
            )

    def _columns(self, rank: int) -> Tensor:
        p, is_ordered = self._like_frames().shape[-1], unscaled(self.manifold).name == "Stiefel"
        if is_ordered and not 1 <= rank <= p:
            raise ValueError(f"rank must be from 1 to p = {p}, not {rank}.")
        if not is_ordered and rank not in self._levels():
            raise ValueError(
                f"rank must end a block, and so be one of {self._levels()}, not {rank}. "
                "The columns inside a block have no order."
            )
        return self._watched_frames()[..., :rank]

    def _encoding_columns(self, x: Tensor, rank: int | None) -> Tensor:
        n, p = self._like_frames().shape[-2:]
        self._require_vectors(x, "x", n)
        return self._columns(p if rank is None else require_count("rank", rank))

    def encode(self, x: Tensor, rank: int | None = None) -> Tensor:
        """Give the coordinates :math:`B_r^H x` of each vector.

        Parameters
        ----------
        x : Tensor
            Vectors, ``(..., n)``.
        rank : int, optional
            A rank that the manifold allows. By default p.

        Returns
        -------
        Tensor
            The codes, ``(..., rank)``.

        Raises
        ------
        ValueError, TypeError
            For a wrong shape or rank, or for another dtype than the layer's.
        """
        return x @ self._encoding_columns(x, rank).conj()

    def decode(self, z: Tensor) -> Tensor:
        """Give the vector :math:`B_r z` of each code.

        Parameters
        ----------
        z : Tensor
            ``(..., rank)``, the result of ``encode`` or its first entries.

        Returns
        -------
        Tensor
            Vectors, ``(..., n)``.

        Raises
        ------
        ValueError, TypeError
            For a wrong shape or rank, or for another dtype than the layer's.
        """
        self._require_vectors(z, "z", None)
        return z @ self._columns(z.shape[-1]).mT

    def forward(self, x: Tensor, rank: int | None = None) -> Tensor:
        """Encode each vector, and decode it again.

        Parameters
        ----------
        x : Tensor
            Vectors, ``(..., n)``.
        rank : int, optional
            A rank that the manifold allows. By default p.

        Returns
        -------
        Tensor
            The projections, ``(..., n)``.

        Raises
        ------
        ValueError, TypeError
            For a wrong shape or rank, or for another dtype than the layer's.
        """
        columns = self._encoding_columns(x, rank)
        return x @ columns.conj() @ columns.mT

    @torch.no_grad()
    def fit(self, x: Tensor) -> Self:
        """Start from PCA: set ``basis`` to the leading singular vectors of x.

        Parameters
        ----------
        x : Tensor
            Vectors, ``(..., n)``. They are not centred.

        Returns
        -------
        NestedProjection
            This layer.

        Raises
        ------
        ValueError, TypeError
            For a wrong shape or dtype, for NaN or inf, or if there is no vector.
        """
        basis = self._like_frames()
        *heads, n, _ = basis.shape
        self._require_vectors(x, "x", n)
        if x.numel() == 0:
            raise ValueError(f"x of shape {tuple(x.shape)} holds no vector. Give at least one.")
        samples = (x.movedim(-3, 0) if heads else x).reshape(*heads, -1, n)
        self._assign(_leading_vectors(samples, basis))
        return self

    def extra_repr(self) -> str:
        *heads, n, p = self._like_frames().shape
        return f"n={n}, p={p}" + (f", heads={heads[0]}" if heads else "")


class SubspaceClassifier(_VectorLayer):
    r"""Classifies plain vectors by how much of each lies in a learned subspace for each class.

    With the class's frame :math:`P_c` and a learned scale s, its logit is

    .. math:: s \, \frac{\lVert P_c^H x \rVert}{\lVert x \rVert}.

    It takes the place of a network's last linear layer. A zero vector gets zero logits. Under
    autocast the products run in its dtype, and the logits are in float32.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        On a `Flag`, the length is the mean over its nested subspaces.
    n, p : int
        The length of a vector, and the dimension of each class's subspace.
    classes : int
        The number of classes.
    device, dtype : optional
        Those of the parameters, as for torch's layers.

    Attributes
    ----------
    prototypes : ManifoldParameter
        ``(classes, n, p)``. They start uniformly random.
    log_scale : Parameter
        The logarithm of s, which starts at 10.

    Raises
    ------
    TypeError, ValueError
        For a size that is no positive integer, p > n, or blocks that do not sum to p.

    Examples
    --------
    Each of three classes lies in a plane of its own.

    >>> planes, labels = tsl.Grassmann().random(3, 8, 2), torch.arange(30) % 3
    >>> x = (planes[labels] @ torch.randn(30, 2, 1)).squeeze(-1)
    >>> layer = tsl.nn.SubspaceClassifier(tsl.Grassmann(), 8, 2, classes=3).fit(x, labels)
    >>> torch.equal(layer(x).argmax(-1), labels)
    True
    """

    _learned = "prototypes"
    prototypes: geoopt.ManifoldParameter

    def __init__(
        self,
        manifold: geoopt.Manifold,
        n: int,
        p: int,
        classes: int,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(manifold)
        self._learn(device, dtype, classes=classes, n=n, p=p)
        self.log_scale = torch.nn.Parameter(
            self.prototypes.data.real.new_full((), math.log(_FIRST_SCALE))
        )

    def reset_parameters(self) -> None:
        """Draw `prototypes` again, and reset the scale."""
        super().reset_parameters()
        torch.nn.init.constant_(self.log_scale, math.log(_FIRST_SCALE))

    def forward(self, x: Tensor) -> Tensor:
        """Score each vector.

        Parameters
        ----------
        x : Tensor
            Vectors, ``(..., n)``.

        Returns
        -------
        Tensor
            The logits, ``(..., classes)``.

        Raises
        ------
        ValueError, TypeError
            For a wrong shape, or for another dtype than the layer's.
        """
        self._require_vectors(x, "x", self._like_frames().shape[-2])
        return self.log_scale.real.exp() * self._lengths(x)

    def _lengths(self, x: Tensor) -> Tensor:
        frames = self._watched_frames()
        column = x.to(frames.dtype).unsqueeze(-1)
        column = column / unit_scale(column)
        length = safe_root(dot(column, column)).unsqueeze(-1)
        unit = column.squeeze(-1) / length.masked_fill(length == 0, 1)
        coordinates = torch.einsum("...n,cnp->...cp", unit, frames.conj()).to(frames.dtype)
        energies = (coordinates.conj() * coordinates).real
        # Not cumsum, which raises on CUDA under torch.use_deterministic_algorithms.
        squares = torch.stack([energies[..., :level].sum(-1) for level in self._levels()])
        return safe_root(squares).mean(0)

    @torch.no_grad()
    def fit(self, x: Tensor, labels: Tensor) -> Self:
        """Set each prototype to the leading singular vectors of its class.

        The scale becomes the one from 10 to 100 with the least cross-entropy on x, since training
        from logits that are too soft bends good prototypes to sharpen them.

        Parameters
        ----------
        x : Tensor
            Vectors, ``(..., n)``. They are not centred.
        labels : Tensor of int
            Their classes, ``(...)``.

        Returns
        -------
        SubspaceClassifier
            This layer.

        Raises
        ------
        ValueError, TypeError
            For a wrong shape or dtype, NaN or inf, a label out of range, or a class with no vector.
        """
        prototypes = self._like_frames()
        classes, n, _ = prototypes.shape
        self._require_vectors(x, "x", n)
        labels = flat_labels(labels, x.shape[:-1], classes, "vector", x.device)
        x = x.reshape(-1, n)
        frames = [_leading_vectors(x[labels == each], prototypes) for each in range(classes)]
        self._assign(torch.stack(frames))
        lengths = self._lengths(x)
        scales = np.geomspace(_FIRST_SCALE, _LARGEST_FITTED_SCALE, 11).tolist()
        best = min(scales, key=lambda scale: float(cross_entropy(scale * lengths, labels)))
        torch.nn.init.constant_(self.log_scale, math.log(best))
        return self

    def extra_repr(self) -> str:
        classes, n, p = self._like_frames().shape
        return f"n={n}, p={p}, classes={classes}"
