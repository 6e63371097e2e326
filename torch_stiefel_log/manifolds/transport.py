"""The methods that carry a tangent to another point."""

import torch
from torch import Tensor

from ..autograd.maps.closed_forms import (
    Project,
    ProjectFrom,
    Reframe,
)
from ..autograd.maps.geodesics import Exp, ParallelTransport, Step
from ..autograd.modes import graph_break_before_2_13
from .geodesics import GeodesicMethods
from .inputs import (
    in_dtype,
    prepare,
    same_rank,
)
from .shortcut import shortcut


class TransportMethods(GeodesicMethods):
    @shortcut("transport", 3)
    @graph_break_before_2_13
    def parallel_transport(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        r"""v carried along the geodesic from x with velocity u, without being turned or stretched.

        It solves :math:`\nabla_{\gamma'} v = 0` along :math:`\gamma(t) = \mathrm{Exp}_x(t u)` up to
        t = 1, for the Levi-Civita connection. To arrive at a frame of your own, use `transport`.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            Velocities at x, ``(..., n, p)``.
        v : Tensor
            Tangents at x, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Tangents at the frame ``expmap(x, u)``, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For tensors whose shapes, dtypes or devices do not match, for NaN or inf, or for a point
            whose columns are not orthonormal. Also if u is longer than a few thousand radians,
            since the work grows with its length; spheres and subspaces have no such limit.

        Examples
        --------
        >>> manifold = tsl.Stiefel()
        >>> x = manifold.random(6, 3, dtype=torch.float64)
        >>> u, v = manifold.proju(x, 0.2 * torch.randn(2, 6, 3, dtype=torch.float64))
        >>> carried = manifold.parallel_transport(x, u, v)
        >>> torch.allclose(manifold.norm(manifold.expmap(x, u), carried), manifold.norm(x, v))
        True
        """
        (x, u, v), dtype = prepare(self.blocks, x=x, u=u, v=v)
        return ParallelTransport(self._geometry(x), self._settings())(x, u, v)[0].to(dtype)

    @graph_break_before_2_13
    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        r"""v carried along the shortest geodesic found from x to y, as a tangent at the frame y.

        The geodesic ends at a frame :math:`z = \mathrm{Exp}_x(\mathrm{Log}_x(y))`, which on a flag
        or a subspace need not be the frame y that you gave. So the vector w that
        `parallel_transport` brings to z is rewritten as :math:`w z^H y`. Lengths and angles are
        kept.

        Parameters
        ----------
        x, y : Tensor
            Points, ``(..., n, p)``.
        v : Tensor
            Tangents at x, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Tangents at y, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError, ConvergenceError
            As `logmap` does.

        Examples
        --------
        The velocity from x towards y arrives as the opposite of the velocity from y towards x.

        >>> manifold = tsl.Flag((1, 2))
        >>> x, y = manifold.random(2, 6, 3, dtype=torch.float64)
        >>> arrived = manifold.transport(x, y, manifold.logmap(x, y))
        >>> torch.allclose(arrived, -manifold.logmap(y, x), atol=1e-7)
        True
        """
        (x, y, v), dtype = prepare(self.blocks, x=x, y=y, v=v)
        return transport_to(self, x, self.logmap(x, y), v, y).to(dtype)

    @graph_break_before_2_13
    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """The cheap transport that optimisers use after a small step: ``proju(y, v)``.

        It shortens v, and takes the frames as they come. So on a flag or a subspace it is right
        only if the frame y is close to the frame x: at -x, the same v points the other way. For
        anything but an optimiser's step, use `transport`.

        Parameters
        ----------
        x, y : Tensor
            Points, ``(..., n, p)``.
        v : Tensor
            Tangents at x, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Tangents at y, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For tensors whose shapes, dtypes or devices do not match, for NaN or inf, or for a point
            whose columns are not orthonormal.

        Examples
        --------
        >>> manifold = tsl.Grassmann()
        >>> x = manifold.random(6, 3, dtype=torch.float64)
        >>> u, v = manifold.proju(x, 0.2 * torch.randn(2, 6, 3, dtype=torch.float64))
        >>> torch.allclose(manifold.transp(x, -x, v), v)
        True
        >>> torch.allclose(manifold.transport(x, -x, v), -v)
        True
        """
        (x, *rest), dtype = prepare(self.blocks, x=x, y=y, v=v)
        tangent = ProjectFrom(("y", "v"), self._geometry(x), 0)(*rest, x.detach())[0]
        return tangent.reshape(tangent.shape[-max(y.ndim, v.ndim) :]).to(dtype)

    @shortcut("exp", 3, finish=lambda manifold, arrays: tuple(map(torch.from_numpy, arrays)))
    @graph_break_before_2_13
    def expmap_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """An optimiser's step and the transport of its momentum, in one call.

        For speed, the values of v are not checked: a NaN there comes out as NaN.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            Velocities at x, ``(..., n, p)``.
        v : Tensor
            Tangents at x, ``(..., n, p)``.

        Returns
        -------
        y : Tensor
            ``expmap(x, u)``, ``(..., n, p)``.
        carried : Tensor
            ``transp(x, y, v)``, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            As `expmap` does.

        Examples
        --------
        >>> manifold = tsl.Stiefel()
        >>> x = manifold.random(6, 3, dtype=torch.float64)
        >>> u, v = manifold.proju(x, 0.2 * torch.randn(2, 6, 3, dtype=torch.float64))
        >>> y, carried = manifold.expmap_transp(x, u, v)
        >>> torch.allclose(carried, manifold.transp(x, y, v))
        True
        """
        (x, u, v), dtype = prepare(self.blocks, x=x, u=u, v=v)
        geometry, settings = self._geometry(x), self._settings()
        if x.shape == u.shape == v.shape:
            y, carried = Step(geometry, settings)(x, u, v)
        else:
            y = Exp(geometry, settings)(x, u)[0]
            carried = Project((), geometry, 0, settings)(y, v)[0]
        return in_dtype(y, dtype), in_dtype(carried, dtype)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The same as `expmap_transp`, under the name that geoopt's optimisers call.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            Velocities at x, ``(..., n, p)``.
        v : Tensor
            Tangents at x, ``(..., n, p)``.

        Returns
        -------
        y : Tensor
            ``expmap(x, u)``, ``(..., n, p)``.
        carried : Tensor
            ``transp(x, y, v)``, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            As `expmap` does.

        Examples
        --------
        >>> manifold = tsl.Stiefel()
        >>> x = manifold.random(6, 3, dtype=torch.float64)
        >>> u, v = manifold.proju(x, 0.2 * torch.randn(2, 6, 3, dtype=torch.float64))
        >>> y, carried = manifold.retr_transp(x, u, v)
        >>> torch.allclose(y, manifold.expmap(x, u))
        True
        """
        return self.expmap_transp(x, u, v)

    def transp_follow_expmap(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """`transp` to the end of a step: ``transp(x, expmap(x, u), v)``.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            Velocities at x, ``(..., n, p)``.
        v : Tensor
            Tangents at x, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Tangents at the end points, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            As `expmap` does.

        Examples
        --------
        >>> manifold = tsl.Stiefel()
        >>> x = manifold.random(6, 3, dtype=torch.float64)
        >>> u, v = manifold.proju(x, 0.2 * torch.randn(2, 6, 3, dtype=torch.float64))
        >>> carried = manifold.transp_follow_expmap(x, u, v)
        >>> manifold.check_vector_on_tangent(manifold.expmap(x, u), carried)
        True
        """
        return self.transp(x, self.expmap(x, u), v)

    def transp_follow_retr(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """`transp` to the end of a step: ``transp(x, retr(x, u), v)``.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            Velocities at x, ``(..., n, p)``.
        v : Tensor
            Tangents at x, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Tangents at the end points, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            As `expmap` does.

        Examples
        --------
        >>> manifold = tsl.Stiefel()
        >>> x = manifold.random(6, 3, dtype=torch.float64)
        >>> u, v = manifold.proju(x, 0.2 * torch.randn(2, 6, 3, dtype=torch.float64))
        >>> carried = manifold.transp_follow_retr(x, u, v)
        >>> manifold.check_vector_on_tangent(manifold.retr(x, u), carried)
        True
        """
        return self.transp(x, self.retr(x, u), v)


def transport_to(manifold: TransportMethods, x: Tensor, u: Tensor, v: Tensor, y: Tensor) -> Tensor:
    """v carried along u = Log_x(y), as a tangent at the frame y."""
    return at_frame(manifold.parallel_transport(x, u, v), manifold.expmap(x, u), y)


@graph_break_before_2_13
def at_frame(v: Tensor, end: Tensor, y: Tensor) -> Tensor:
    """The tangent v at `end`, written at the frame y of the same point."""
    return Reframe()(*same_rank([v, end, y]))[0]
