"""The methods that follow a geodesic, or find one."""

from torch import Tensor

from ..autograd.maps.geodesics import Exp, Flow
from ..autograd.maps.log import Log
from ..autograd.modes import graph_break_before_2_13
from .foundation import Foundation
from .inputs import (
    in_dtype,
    prepare,
    prepare_times,
    same_rank,
)
from .result import LogResult
from .shortcut import shortcut


class GeodesicMethods(Foundation):
    @shortcut("exp", 2)
    @graph_break_before_2_13
    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        r"""The exponential map: where the geodesic from x with velocity u is after unit time.

        A geodesic is the manifold's straight line, so this takes the place of ``x + u``. With
        :math:`A = x^H u` and :math:`u - x A = Q R`, the result is

        .. math::
            \begin{bmatrix} x & Q \end{bmatrix}
            \exp \begin{bmatrix} 2 \alpha A & -R^H \\ R & 0 \end{bmatrix}
            \begin{bmatrix} \exp((1 - 2 \alpha) A) \\ 0 \end{bmatrix}.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            Velocities at x, ``(..., n, p)``.

        Returns
        -------
        Tensor
            The end points, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For tensors whose shapes, dtypes or devices do not match, for NaN or inf, or for a point
            whose columns are not orthonormal. Also if u is longer than the reciprocal of its
            dtype's epsilon.

        Examples
        --------
        A quarter turn on the circle takes one axis to the other.

        >>> x, y = torch.tensor([[1.0], [0.0]]), torch.tensor([[0.0], [1.0]])
        >>> torch.allclose(tsl.Stiefel().expmap(x, torch.pi / 2 * y), y, atol=1e-5)
        True
        """
        (x, u), dtype = prepare(self.blocks, x=x, u=u)
        return Exp(self._geometry(x), self._settings())(x, u)[0].to(dtype)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The step that geoopt's optimisers take. Here it is `expmap`, and no approximation.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            Velocities at x, ``(..., n, p)``.

        Returns
        -------
        Tensor
            The end points, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            As `expmap` does.

        Examples
        --------
        >>> manifold = tsl.Stiefel()
        >>> x = manifold.random(6, 3, dtype=torch.float64)
        >>> u, v = manifold.proju(x, 0.2 * torch.randn(2, 6, 3, dtype=torch.float64))
        >>> torch.equal(manifold.retr(x, u), manifold.expmap(x, u))
        True
        """
        return self.expmap(x, u)

    @shortcut("logs", 2, lambda alpha: {"wants_tangents": True})
    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        r"""The logarithm: the velocity of the shortest geodesic found from x to y.

        It takes the place of ``y - x``, and undoes `expmap`:

        .. math:: \mathrm{Log}_x(y) = \arg\min_u \{ \lVert u \rVert_x : \mathrm{Exp}_x(u) = y \}.

        On a flag or a subspace the geodesic ends at some frame of the same point as y. Subspaces
        have a closed form, and the rest is solved to the tolerance in `SolverOptions`. The geodesic
        always arrives; `solve_log` says whether it is also proven to be the shortest.

        Parameters
        ----------
        x, y : Tensor
            Points, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Tangents at x, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For tensors whose shapes, dtypes or devices do not match, for NaN or inf, or for a point
            whose columns are not orthonormal. Also for square real frames with determinants of
            opposite sign, which no curve joins.
        ConvergenceError
            If no geodesic arrives. Backward raises it where the derivative is unbounded, as between
            opposite poles of a sphere.

        Examples
        --------
        >>> manifold = tsl.Flag((1, 2))
        >>> x, y = manifold.random(2, 6, 3, dtype=torch.float64)
        >>> u = manifold.logmap(x, y)
        >>> bool(manifold.dist(manifold.expmap(x, u), y) < 1e-9)
        True
        """
        return self._log(x, y, reports=True)[0]

    def solve_log(self, x: Tensor, y: Tensor) -> LogResult:
        """`logmap` with a report on each item, in place of `ConvergenceError`.

        It is slower than `logmap`, since it also tries to prove each geodesic the shortest. It is
        not available under ``geoopt.Scaled``.

        Parameters
        ----------
        x, y : Tensor
            Points, ``(..., n, p)``.

        Returns
        -------
        LogResult
            The tangents, ``(..., n, p)``, and how each was found.

        Raises
        ------
        ValueError, TypeError
            As `logmap` does.

        Examples
        --------
        >>> x, y = tsl.Stiefel().random(2, 5, 8, 3, dtype=torch.float64)
        >>> result = tsl.Stiefel().solve_log(x, y)
        >>> result.converged
        tensor([True, True, True, True, True])
        >>> bool(result.residual.max() <= 1e-10)
        True
        """
        return LogResult(*self._log(x, y, reports=False))

    @graph_break_before_2_13
    def _log(
        self, x: Tensor, y: Tensor, reports: bool, in_layer: bool = False
    ) -> tuple[Tensor, ...]:
        (x, y), dtype = prepare(self.blocks, x=x, y=y)
        tangent, *status = Log(self._geometry(x), self._settings(in_layer), reports)(x, y)
        return in_dtype(tangent, dtype), *status

    @graph_break_before_2_13
    def geodesic(self, t: float | Tensor, x: Tensor, y: Tensor) -> Tensor:
        r"""The point at time t of the geodesic that is at x at time 0, and at y at time 1.

        .. math:: \mathrm{Exp}_x(t \, \mathrm{Log}_x(y))

        Parameters
        ----------
        t : float or Tensor
            Any real time. A tensor has one for each item: its shape broadcasts with the leading
            dimensions, or is such a shape followed by ``(1, 1)``.
        x, y : Tensor
            Points, ``(..., n, p)``.

        Returns
        -------
        Tensor
            The points, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError, ConvergenceError
            As `logmap` does.

        Examples
        --------
        >>> manifold = tsl.Grassmann()
        >>> x, y = manifold.random(2, 6, 3, dtype=torch.float64)
        >>> middle = manifold.geodesic(0.5, x, y)
        >>> torch.allclose(manifold.dist(x, middle), manifold.dist(x, y) / 2)
        True
        >>> manifold.geodesic(torch.linspace(0, 1, 10), x, y).shape
        torch.Size([10, 6, 3])
        """
        (x, y), dtype = prepare(self.blocks, x=x, y=y)
        return self.expmap(x, prepare_times(t, x=x, y=y) * self.logmap(x, y)).to(dtype)

    @graph_break_before_2_13
    def geodesic_flow(self, t: float | Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        r"""The point and the velocity at time t of the geodesic from x with velocity u.

        .. math:: \gamma(t) = \mathrm{Exp}_x(t u) \quad \text{and} \quad \gamma'(t)

        With ``u = logmap(x, y)`` these are the input and the regression target of flow matching.

        Parameters
        ----------
        t : float or Tensor
            Any real time. A tensor has one for each item: its shape broadcasts with the leading
            dimensions, or is such a shape followed by ``(1, 1)``.
        x : Tensor
            Points, ``(..., n, p)``.
        u : Tensor
            Velocities at x, ``(..., n, p)``.

        Returns
        -------
        point : Tensor
            ``(..., n, p)``.
        velocity : Tensor
            ``(..., n, p)``, a tangent at that point.

        Raises
        ------
        ValueError, TypeError
            As `expmap` does, and for a t that is not finite.

        Examples
        --------
        >>> manifold = tsl.Stiefel()
        >>> x = manifold.random(6, 3, dtype=torch.float64)
        >>> u, v = manifold.proju(x, 0.2 * torch.randn(2, 6, 3, dtype=torch.float64))
        >>> point, velocity = manifold.geodesic_flow(0.3, x, u)
        >>> torch.allclose(manifold.norm(point, velocity), manifold.norm(x, u))
        True
        """
        (x, u), dtype = prepare(self.blocks, x=x, u=u)
        tensors = same_rank([x, u, prepare_times(t, x=x, u=u)])
        point, velocity = Flow(self._geometry(x), self._settings())(*tensors)
        return point.to(dtype), velocity.to(dtype)
