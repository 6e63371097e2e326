"""Curves through given points.

Each piece lies in the chart at the middle of its own geodesic. A chart has to hold only its two
neighbours, so no cut locus can break the curve, however far it winds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, cast

import torch
from torch import Tensor

import geoopt

from ..arguments import require_choice
from ..autograd.maps.closed_forms import Project
from ..autograd.maps.interpolation_checks import FarCheck, name_neighbours
from ..autograd.maps.log import Log
from ..autograd.modes import compiler_disabled
from ..linalg.devices import convert
from ..manifolds.base import FrameManifold
from ..manifolds.inputs import prepare, real_dtype, require_points
from ..manifolds.scaling import unscaled
from ..solvers.failure import ConvergenceError
from .spline import spline_velocities
from .times import as_times, checked_times, elapsed, locate, require_within, warn_of_close_times

Method = Literal["geodesic", "spline", "hermite"]


@dataclass(frozen=True)
class Curve:
    """What `interpolate` returns. Call it with times."""

    # On piece i, at the share s of its time, it is Exp(bases[i], sum_k terms[k][i] s^k).
    manifold: FrameManifold
    times: Tensor
    bases: Tensor
    terms: tuple[Tensor, ...]
    dtype: torch.dtype
    extrapolate: bool = False

    def __call__(self, t: float | Sequence[float] | Tensor) -> Tensor:
        """The points at the times t.

        Parameters
        ----------
        t : float, sequence or Tensor
            Times, of any shape.

        Returns
        -------
        Tensor
            ``(*t.shape, ..., n, p)``.

        Raises
        ------
        ValueError
            For a time that is not finite, or that lies outside the first and the last of a curve
            that was built without ``extrapolate``.
        """
        t = as_times(t, "t", self.times)
        require_within(t, self.times, self.extrapolate, "t", "the times")
        return self._at(t).to(self.dtype)

    def _at(self, t: Tensor, *items: Tensor) -> Tensor:
        """With `items`, which index the batch, each time has a curve of its own."""
        piece, share = locate(t, self.times)
        return self._on_pieces((piece.to(self.bases.device), *items), share)

    def _on_pieces(self, index: tuple[Tensor, ...], share: Tensor) -> Tensor:
        share = share.reshape(share.shape + (1,) * (self.bases.ndim - len(index)))
        share = convert(share, self.bases, real_dtype(self.bases.dtype))
        tangent = self.terms[-1][index]
        for term in self.terms[-2::-1]:
            tangent = tangent * share + term[index]
        return self.manifold.expmap(self.bases[index], tangent)


@compiler_disabled
def interpolate(
    manifold: geoopt.Manifold,
    times: Sequence[float] | Tensor,
    points: Tensor,
    velocities: Tensor | None = None,
    method: Method | None = None,
    extrapolate: bool = False,
) -> Curve:
    """A smooth curve that passes through the given points at the given times.

    The curve is differentiable in the times, the points, the velocities and its own argument.
    Neighbours are joined the short way, and each piece is a polynomial in a tangent space between
    its own two points, so the curve may wind any distance in all. On a `Flag` or a `Grassmann` it
    does not matter which frames stand for the points, so the signs from an SVD need no mending.
    The frames that the curve returns may then turn within their blocks at a node; the manifold's
    ``align`` makes them match a frame of your choice.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    times : Tensor or sequence
        ``(N,)``, strictly increasing, with N at least 2. They may have any unit and origin, and
        integer stamps keep all of their digits.
    points : Tensor
        ``(N, ..., n, p)``. Each index in the middle has a curve of its own.
    velocities : Tensor, optional
        The curve's derivatives at the points, in their shape. A velocity counts as its tangent
        part at the frame that is given.
    method : {"geodesic", "spline", "hermite"}, optional
        By default "hermite" if there are velocities, and else "spline". For a spacing h, the
        error of "geodesic" is :math:`O(h^2)`, and that of the two cubics :math:`O(h^4)`. "spline"
        is the Hermite curve whose velocities solve the equations of SciPy's not-a-knot spline,
        with parallel transport between neighbours. Time and memory are linear in N.
    extrapolate : bool
        Whether the first and the last piece go on outside the times.

    Returns
    -------
    callable
        It maps times ``(T,)``, or of any other shape, to points ``(T, ..., n, p)``. It raises
        ``ValueError`` for a time that is not finite, or outside the times without ``extrapolate``.

    Raises
    ------
    ValueError, TypeError
        For bad times or points, or velocities that the method lacks or would ignore.
    ConvergenceError
        If no geodesic is found between two neighbours, which it names.

    Warns
    -----
    RuntimeWarning
        With the indices of neighbours so far apart that another way round may be as short. That is
        where the geodesic turns some direction by 1.55 radians on flags and subspaces, or by 2.7
        on frames. Also with those of times that are so close, as a rounding is, that the slope
        between their points is noise, if a spline or an extrapolation would use that slope.

    Examples
    --------
    A line in the plane turns steadily, and the sign of the middle sample is flipped.

    >>> def line(angles):
    ...     return torch.stack([angles.cos(), angles.sin()], -1).unsqueeze(-1)
    >>> points = line(torch.tensor([0.0, 0.5, 1.0]))
    >>> points[1] *= -1
    >>> curve = tsl.interpolate(tsl.Grassmann(), [0, 1, 2], points, extrapolate=True)
    >>> errors = tsl.Grassmann().dist(curve([0.5, 3.0]), line(torch.tensor([0.25, 1.5])))
    >>> bool(errors.max() < 1e-4)
    True
    """
    manifold = unscaled(manifold)
    method = method or ("spline" if velocities is None else "hermite")
    require_choice("method", method, Method)
    if (method == "hermite") != (velocities is not None):
        raise ValueError('Give velocities with method="hermite", and with no other method.')
    named = {"points": points} | ({} if velocities is None else {"velocities": velocities})
    (working, *slopes), dtype = prepare(manifold.blocks, **named)
    if (
        points.ndim < 3
        or len(points) < 2
        or (velocities is not None and velocities.shape != points.shape)
    ):
        raise ValueError(
            "points, and any velocities, must have one shape (N, ..., n, p) with N >= 2, "
            f"not {' and '.join(str(tuple(x.shape)) for x in named.values())}."
        )
    points = require_points(working, "points")
    if slopes:
        project = Project(("points", "velocities"), manifold._geometry(points), 0)
        velocities = project(points, slopes[0])[0]
    times = checked_times(times, "times", len(points), points)
    warn_of_close_times(times, "times", dtype, method == "spline", extrapolate)
    logs = neighbour_logs(manifold, points, 0)
    bases, terms = pieces(manifold, times, points, logs, method, velocities)
    return Curve(manifold, times, bases, terms, dtype, extrapolate)


def neighbour_logs(manifold: FrameManifold, points: Tensor, axis: int) -> Tensor:
    """The log from each point to the next along `axis`. Pairs in trouble are named."""
    count, rank = points.shape[axis] - 1, points.ndim - 2
    try:
        logs = manifold.logmap(points.narrow(axis, 0, count), points.narrow(axis, 1, count))
    except ConvergenceError as error:
        raise ConvergenceError(
            f"{name_neighbours(error.items, rank, axis)}: no geodesic was found between these "
            f"neighbours. Add a point between them. {error}",
            error.items,
            error.residuals,
        ) from None
    FarCheck(manifold._geometry(points), rank, axis)(logs.detach())
    return logs


def pieces(
    manifold: FrameManifold,
    times: Tensor,
    points: Tensor,
    logs: Tensor,
    method: Method,
    velocities: Tensor | None = None,
) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The bases and the terms of a `Curve`, from checked arguments."""
    if method == "geodesic":
        return points[:-1], (torch.zeros_like(logs), logs)
    steps = elapsed(times[1:], times[:-1]).reshape(-1, *[1] * (points.ndim - 1))
    if velocities is None:  # a spline has no unit of time, so it takes one whose squares fit
        steps = steps / steps.detach().max()
    steps = convert(steps, points, real_dtype(points.dtype))
    if velocities is None:
        velocities = spline_velocities(manifold, points, logs, steps)
    middles, chord = manifold.geodesic_flow(0.5, points[:-1], logs)
    leaving = _in_chart(manifold, middles, points[:-1], velocities[:-1] * steps)
    arriving = _in_chart(manifold, middles, points[1:], velocities[1:] * steps)
    bend = leaving + arriving - 2 * chord
    return middles, (-chord / 2, leaving, chord - leaving - bend, bend)


def _in_chart(manifold: FrameManifold, base: Tensor, y: Tensor, v: Tensor) -> Tensor:
    """The derivative of Log_base at y along v.

    A geodesic's Jacobi equation is self-adjoint, so that is the adjoint of the derivative of Log_y
    at the base. The adjoint is a log's gradient, which is ten times as fast as its forward mode.
    """
    geometry = manifold._geometry(y)
    log = Log(geometry, manifold._settings())
    lowered = Project((), geometry, 1)(y, v)
    gradients = log.gradients((y, base), log(y, base), lowered, (False, True), lambda f, z: f(*z))
    return Project((), geometry, -1)(base, cast(Tensor, gradients[1]))[0]
