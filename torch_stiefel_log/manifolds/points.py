"""The methods that make frames."""

import torch
from torch import Tensor

import geoopt

from ..autograd.maps.factors import Polar
from ..autograd.maps.representatives import Align, GramSchmidt
from ..autograd.modes import graph_break_before_2_13
from ..linalg.matrices import identity
from ..linalg.polar import orthonormalise
from .foundation import Foundation
from .inputs import (
    prepare,
    working_dtype,
)


class PointMethods(Foundation):
    @graph_break_before_2_13
    def projx(self, x: Tensor) -> Tensor:
        """The nearest frame to any finite matrix, which is its polar factor.

        .. math:: x (x^H x)^{-1/2}

        It leaves a frame as it is, and below full rank it returns one of the nearest frames. It
        mixes the columns, and so changes the flag that they span. To keep that, use
        `orthonormalise`.

        Parameters
        ----------
        x : Tensor
            Any matrices, ``(..., n, p)``, with p at most n.

        Returns
        -------
        Tensor
            Frames, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For a shape that holds no frames, an integer dtype, or NaN or inf.

        Examples
        --------
        >>> x = tsl.Stiefel().projx(torch.randn(5, 2))
        >>> torch.allclose(x.T @ x, torch.eye(2), atol=1e-5)
        True
        """
        (x,), dtype = prepare(self.blocks, x=x)
        return Polar(self._settings())(x)[0].to(dtype)

    @graph_break_before_2_13
    def orthonormalise(self, a: Tensor) -> Tensor:
        """The frame whose first k columns span what those of a do, for every k.

        It is the result of Gram-Schmidt: the Q in :math:`a = Q R`, for a triangular R with a
        positive diagonal. So it keeps the flag or the subspace that a spans, whatever the columns'
        lengths. The spelling ``orthonormalize`` works too.

        Parameters
        ----------
        a : Tensor
            Matrices with independent columns, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Frames, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For a shape that holds no frames, an integer dtype, or NaN or inf. Also if the columns
            are dependent to within rounding; the message names the first that adds no direction.

        Examples
        --------
        >>> a = torch.tensor([[2.0, 1.0], [0.0, 0.0], [0.0, 5.0]])
        >>> frame = tsl.Flag((1, 1)).orthonormalise(a)
        >>> torch.allclose(frame, torch.tensor([[1.0, 0.0], [0.0, 0.0], [0.0, 1.0]]), atol=1e-6)
        True
        """
        (a,), dtype = prepare(self.blocks, a=a)
        return GramSchmidt(self._settings())(a)[0].to(dtype)

    orthonormalize = orthonormalise

    @graph_break_before_2_13
    def align(self, y: Tensor, to: Tensor) -> Tensor:
        r"""The frame of y's flag or subspace that is nearest to the frame ``to``.

        Each block j of columns is turned within its own span, by the solution of Procrustes'
        problem:

        .. math:: y_j \, \mathrm{polar}(y_j^H \mathit{to}_j).

        For a block of one real column, that chooses its sign. If some direction of a block is at
        right angles to the other's, several frames are nearest, and it returns one. On `Stiefel` a
        point has only one frame, so the result is y.

        Parameters
        ----------
        y : Tensor
            Points, ``(..., n, p)``.
        to : Tensor
            The frames to come near to, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Frames of the same points as y, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For tensors whose shapes, dtypes or devices do not match, for NaN or inf, or for a point
            whose columns are not orthonormal.

        Examples
        --------
        >>> manifold = tsl.Flag((1, 1))
        >>> x = manifold.random(5, 2, dtype=torch.float64)
        >>> flipped = x * torch.tensor([1, -1])
        >>> torch.allclose(manifold.align(flipped, to=x), x)
        True
        """
        (y, to), dtype = prepare(self.blocks, y=y, to=to)
        return Align(self._geometry(y), self._settings())(y, to)[0].to(dtype)

    def random(
        self,
        *size: int | tuple[int, ...],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> geoopt.ManifoldTensor:
        """Uniformly distributed points.

        Square real frames are drawn with both signs of the determinant. On `Stiefel`, no geodesic
        joins two frames of opposite sign.

        Parameters
        ----------
        *size : int or tuple of int
            The shape, ``(..., n, p)``.
        dtype : torch.dtype, optional
            Real or complex. By default, torch's default.
        device : torch.device or str, optional
            By default, torch's default.
        generator : torch.Generator, optional
            The source of randomness. By default, torch's global one.

        Returns
        -------
        geoopt.ManifoldTensor
            A tensor of that shape, which knows its manifold.

        Raises
        ------
        ValueError, TypeError
            For a shape that holds no frames of this manifold, or an integer dtype.

        Examples
        --------
        >>> tsl.Flag((1, 2)).random(4, 8, 3).shape
        torch.Size([4, 8, 3])
        """
        frames = self._sample(geoopt.utils.size2shape(*size), dtype, device, generator)
        return geoopt.ManifoldTensor(frames, manifold=self)

    def _sample(
        self,
        shape: tuple[int, ...],
        dtype: torch.dtype | None,
        device: torch.device | str | None,
        generator: torch.Generator | None,
    ) -> Tensor:
        self._assert_check_shape(shape, "size")
        like = torch.empty(0, dtype=dtype, device=device)
        working = working_dtype(like, "the sample")
        gaussian = torch.randn(shape, dtype=working, device=device, generator=generator)
        return orthonormalise(gaussian).to(like.dtype).contiguous()

    def origin(
        self,
        *size: int | tuple[int, ...],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: int | None = 42,
    ) -> geoopt.ManifoldTensor:
        """The first p columns of the n x n identity.

        Parameters
        ----------
        *size : int or tuple of int
            The shape, ``(..., n, p)``.
        dtype : torch.dtype, optional
            Real or complex. By default, torch's default.
        device : torch.device or str, optional
            By default, torch's default.
        seed : int, optional
            It has no effect. geoopt's interface asks for it.

        Returns
        -------
        geoopt.ManifoldTensor
            A tensor of that shape, which knows its manifold.

        Raises
        ------
        ValueError
            For a shape that holds no frames of this manifold.

        Examples
        --------
        >>> tsl.Stiefel().origin(3, 2).tolist()
        [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]
        """
        shape = geoopt.utils.size2shape(*size)
        self._assert_check_shape(shape, "size")
        frames = torch.empty(shape, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(frames.copy_(identity(frames)), manifold=self)
