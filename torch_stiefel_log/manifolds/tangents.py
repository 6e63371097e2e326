"""The methods on the tangents at one point."""

from typing import Any

import torch
from torch import Tensor

from ..autograd.maps.closed_forms import Inner, Project
from ..autograd.modes import graph_break_before_2_13
from ..linalg.matrices import unit_scale
from .foundation import Foundation
from .inputs import (
    in_dtype,
    prepare,
    scalars_like,
)
from .shortcut import shortcut


def _as_gradient(manifold: Foundation, arrays: list[Any]) -> Tensor:
    tangent = torch.from_numpy(arrays[0])
    return tangent if manifold.alpha0 == 1 else tangent / manifold.alpha0


def _as_squares(manifold: Foundation, arrays: list[Any]) -> Tensor:
    squares = torch.from_numpy(arrays[0][..., None, None])
    return squares if manifold.alpha0 == 1 else manifold.alpha0 * squares


class TangentMethods(Foundation):
    @graph_break_before_2_13
    def _project(self, power: int, **named: Tensor) -> Tensor:
        (x, u), dtype = prepare(self.blocks, **named)
        tangent = Project(tuple(named), self._geometry(x), power, self._settings())(x, u)[0]
        return in_dtype(tangent if power == 0 or self.alpha0 == 1 else tangent / self.alpha0, dtype)

    @shortcut("project", 2, lambda alpha: {"weight": 1.0})
    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        r"""The tangent part of any matrix u: the nearest direction in which x can move.

        .. math:: u - x x^H u + x A, \qquad A = (x^H u - u^H x) / 2

        On a flag or a subspace the diagonal blocks of A are set to zero, since they would only turn
        columns within a block.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            Any matrices, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Tangents at x, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For tensors whose shapes, dtypes or devices do not match, for NaN or inf, or for a point
            whose columns are not orthonormal.

        Examples
        --------
        >>> x = torch.tensor([[1.0], [0.0]])
        >>> tsl.Stiefel().proju(x, torch.tensor([[3.0], [4.0]]))
        tensor([[0.],
                [4.]])
        """
        return self._project(0, x=x, u=u)

    @shortcut("project", 2, lambda alpha: {"weight": alpha**-1}, _as_gradient)
    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        r"""The Riemannian gradient, from the ordinary one that backward gives.

        It is the tangent g with :math:`\langle g, v \rangle_x = \mathrm{Re}\,\mathrm{tr}(u^H v)`
        for every tangent v, so that -g is the direction of steepest descent in this metric.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            The ordinary gradients, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Tangents at x, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For tensors whose shapes, dtypes or devices do not match, for NaN or inf, or for a point
            whose columns are not orthonormal. Unlike geoopt's own manifolds, it does not pass a NaN
            on.

        Examples
        --------
        >>> manifold = tsl.Stiefel()
        >>> x = manifold.random(6, 3, dtype=torch.float64)
        >>> u, v = manifold.proju(x, 0.2 * torch.randn(2, 6, 3, dtype=torch.float64))
        >>> gradient = torch.randn_like(x)
        >>> raised = manifold.egrad2rgrad(x, gradient)
        >>> torch.allclose(manifold.inner(x, raised, v), (gradient * v).sum())
        True
        """
        return self._project(-1, x=x, u=u)

    @graph_break_before_2_13
    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        r"""The inner product of two tangents at x, which defines all lengths and angles.

        .. math::
            \langle u, v \rangle_x = \alpha_0 \, \mathrm{Re} \big(
            \mathrm{tr}(u^H v) + (\alpha - 1) \, \mathrm{tr}(u^H x x^H v) \big)

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            Tangents at x, ``(..., n, p)``.
        v : Tensor, optional
            Further tangents at x. By default, u.
        keepdim : bool
            Whether the result has the shape ``(..., 1, 1)``.

        Returns
        -------
        Tensor
            The products, real, of shape ``(...)``.

        Raises
        ------
        ValueError, TypeError
            For tensors whose shapes, dtypes or devices do not match, for NaN or inf, or for a point
            whose columns are not orthonormal.

        Examples
        --------
        >>> manifold = tsl.Stiefel(alpha=1.0)
        >>> x = manifold.random(6, 3, dtype=torch.float64)
        >>> u, v = manifold.proju(x, 0.2 * torch.randn(2, 6, 3, dtype=torch.float64))
        >>> torch.allclose(manifold.inner(x, u, v), (u * v).sum())
        True
        """
        vectors = {"u": u} if v is None else {"u": u, "v": v}
        tensors, dtype = prepare(self.blocks, x=x, **vectors)
        product = Inner(("x", *vectors), self._geometry(x))(*tensors)[0]
        return scalars_like(self.alpha0 * product, dtype, keepdim)

    @shortcut("squared_norm", 2, lambda alpha: {"alpha": alpha}, _as_squares)
    @graph_break_before_2_13
    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        """`inner` in the shape that geoopt's Adam needs for its second moment.

        For speed it neither checks nor projects any values, so u and v must be tangents already.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            Tangents at x, ``(..., n, p)``.
        v : Tensor, optional
            Further tangents at x. By default, u.

        Returns
        -------
        Tensor
            The products, real, of shape ``(..., 1, 1)``.

        Raises
        ------
        ValueError, TypeError
            For tensors whose shapes, dtypes or devices do not match.

        Examples
        --------
        >>> manifold = tsl.Stiefel()
        >>> x = manifold.random(6, 3, dtype=torch.float64)
        >>> u, v = manifold.proju(x, 0.2 * torch.randn(2, 6, 3, dtype=torch.float64))
        >>> torch.allclose(manifold.component_inner(x, u), manifold.inner(x, u, keepdim=True))
        True
        """
        (x, *vectors), dtype = prepare(self.blocks, x=x, u=u, **({} if v is None else {"v": v}))
        product = Inner((), self._geometry(x), self._settings())(x, *vectors)[0]
        return scalars_like(product if self.alpha0 == 1 else self.alpha0 * product, dtype, True)

    @graph_break_before_2_13
    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        r"""The length of a tangent. At zero its gradient is zero.

        .. math:: \lVert u \rVert_x = \sqrt{\langle u, u \rangle_x}

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            Tangents at x, ``(..., n, p)``.
        keepdim : bool
            Whether the result has the shape ``(..., 1, 1)``.

        Returns
        -------
        Tensor
            The lengths, real, of shape ``(...)``.

        Raises
        ------
        ValueError, TypeError
            For tensors whose shapes, dtypes or devices do not match, for NaN or inf, or for a point
            whose columns are not orthonormal.

        Examples
        --------
        >>> manifold = tsl.Stiefel()
        >>> x, y = manifold.random(2, 6, 3, dtype=torch.float64)
        >>> torch.allclose(manifold.norm(x, manifold.logmap(x, y)), manifold.dist(x, y))
        True
        """
        (x, u), dtype = prepare(self.blocks, x=x, u=u)
        scale = unit_scale(u)
        square = Inner(("x", "u"), self._geometry(x))(x, u / scale)[0]
        return scalars_like(self._root(square) * scale[..., 0, 0], dtype, keepdim)
