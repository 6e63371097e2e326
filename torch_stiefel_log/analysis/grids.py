"""Interpolation over several parameters, by curves along one axis after another."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

import geoopt

from ..arguments import require_choice
from ..autograd.modes import compiler_disabled
from ..manifolds.inputs import prepare, require_points
from ..manifolds.scaling import unscaled
from ..torch_private import is_tracing, is_transformed
from .cells import largest_angles, warn_of_far_queries, warn_of_jumps
from .interpolation import Curve, neighbour_logs, pieces
from .times import as_times, checked_times, require_within, warn_of_close_times

GridMethod = Literal["geodesic", "spline"]


@dataclass(frozen=True)
class Surface:
    """What `interpolate_grid` returns. Call it with queries."""

    # The curves along the first axis are the only ones that do not depend on the query.
    first: Curve
    axes: tuple[Tensor, ...]
    method: GridMethod

    @compiler_disabled
    def __call__(self, queries: Sequence[float] | Sequence[Sequence[float]] | Tensor) -> Tensor:
        """The points at the given values of the parameters.

        Parameters
        ----------
        queries : Tensor or sequence
            ``(Q, d)``, with one column for each axis. Any other leading dimensions work too.

        Returns
        -------
        Tensor
            ``(Q, ..., n, p)``.

        Raises
        ------
        ValueError
            For another shape, for a value that is not finite, or for one outside a grid that was
            built without ``extrapolate``.

        Warns
        -----
        RuntimeWarning
            With the queries at which some neighbours are too far apart.
        """
        first, manifold, d = self.first, self.first.manifold, len(self.axes)
        queries = as_times(queries, "queries", first.times)
        if queries.shape[-1:] != (d,):
            raise ValueError(
                f"queries must have shape (Q, {d}), with one column for each axis, "
                f"not {tuple(queries.shape)}."
            )
        columns = queries.reshape(-1, d).unbind(1)
        for k, (t, axis) in enumerate(zip(columns, self.axes, strict=True)):
            require_within(t, axis, first.extrapolate, f"queries[..., {k}]", f"axes[{k}]")
        points = first._at(columns[0])
        own = torch.arange(len(points), device=points.device)
        for k, (t, axis) in enumerate(zip(columns[1:], self.axes[1:], strict=True), 1):
            nodes = points.movedim(1, 0)
            logs = manifold.logmap(nodes[:-1], nodes[1:])
            if _can_branch():
                warn_of_far_queries(manifold, logs, k)
            bases, terms = pieces(manifold, axis, nodes, logs, self.method)
            points = Curve(manifold, axis, bases, terms, first.dtype)._at(t, own)
        return points.reshape(queries.shape[:-1] + points.shape[1:]).to(first.dtype)


@compiler_disabled
def interpolate_grid(
    manifold: geoopt.Manifold,
    axes: Sequence[Sequence[float] | Tensor],
    points: Tensor,
    method: GridMethod = "spline",
    extrapolate: bool = False,
) -> Surface:
    r"""A smooth function of several parameters that passes through points on a grid.

    It applies `interpolate` along each axis in turn, the first one first. On a curved space the
    order changes the result slightly. The function is differentiable in the axes, the points and
    its own argument. A batch of queries is answered at once, in time and memory that grow with
    :math:`Q N_2 \cdots N_d`, so put the longest axis first.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    axes : sequence of Tensors or sequences
        d axes. Axis k holds ``N_k`` strictly increasing values of its parameter, at least two.
    points : Tensor
        ``(N_1, ..., N_d, ..., n, p)``. Each index after the first d has a function of its own.
    method : {"spline", "geodesic"}
        The curve along each axis, as in `interpolate`.
    extrapolate : bool
        Whether the outermost pieces go on outside the grid.

    Returns
    -------
    callable
        It maps queries ``(Q, d)`` to points ``(Q, ..., n, p)``. It raises ``ValueError`` for a
        query that is not finite, or outside the grid without ``extrapolate``.

    Raises
    ------
    ValueError, TypeError
        For bad points, axes that do not increase, or shapes that do not match.
    ConvergenceError
        If no geodesic is found between two neighbours, which it names.

    Warns
    -----
    RuntimeWarning
        With the indices of neighbours, along any axis, that are too far apart, or of
        values that are too close; see `interpolate`. Also of neighbours that get too far apart
        inside a cell, where the surface may jump. That search follows the lines of the grid, within
        its bounds, and is skipped inside a transform of ``torch.func`` or a trace.

    Examples
    --------
    A line in the plane whose angle is the product of two parameters.

    >>> def line(angles):
    ...     return torch.stack([angles.cos(), angles.sin()], -1).unsqueeze(-1)
    >>> a, b = torch.linspace(0, 1, 4), torch.linspace(1, 2, 3)
    >>> surface = tsl.interpolate_grid(tsl.Grassmann(), [a, b], line(torch.outer(a, b)))
    >>> found = surface([[0.5, 1.2], [0.9, 2.0]])
    >>> bool(tsl.Grassmann().dist(found, line(torch.tensor([0.6, 1.8]))).max() < 1e-4)
    True
    """
    manifold = unscaled(manifold)
    require_choice("method", method, GridMethod)
    (points,), dtype = prepare(manifold.blocks, points=points)
    axes = _checked_axes(axes, points)
    points = require_points(points, "points")
    for k, axis in enumerate(axes):
        warn_of_close_times(axis, f"axes[{k}]", dtype, method == "spline", extrapolate)

    def curves(k: int, nodes: Tensor, logs: Tensor) -> Curve:
        bases, terms = pieces(manifold, axes[k], nodes.movedim(k, 0), logs.movedim(k, 0), method)
        return Curve(manifold, axes[k], bases, terms, dtype, extrapolate)

    first = curves(0, points, neighbour_logs(manifold, points, 0))
    # The later axes are only checked here, since their curves depend on the query.
    constant = points.detach()
    later = [neighbour_logs(manifold, constant, k) for k in range(1, len(axes))]
    if _can_branch():
        angles = [largest_angles(logs) for logs in later]
        for k in range(len(later)):
            warn_of_jumps(curves(k, constant, later[k - 1]) if k else first, k, angles[k:])
    return Surface(first, axes, method)


def _can_branch() -> bool:
    """Whether Python may branch on the points' values, which `vmap` and a trace forbid."""
    return not (is_transformed() or is_tracing())


def _checked_axes(axes: object, points: Tensor) -> tuple[Tensor, ...]:
    if not isinstance(axes, Sequence | np.ndarray | Tensor) or getattr(axes, "ndim", 1) == 0:
        raise TypeError(f"axes must be a sequence of axes, not {type(axes).__name__}.")
    given = [as_times(axis, f"axes[{k}]", points) for k, axis in enumerate(axes)]
    if not given or any(axis.ndim != 1 or len(axis) < 2 for axis in given):
        raise ValueError(
            "axes must hold one or more axes, each a vector of at least two values, but their "
            f"shapes are {[tuple(axis.shape) for axis in given]}. Put even one axis in a list, "
            "and leave out a parameter that has only one value."
        )
    sizes = tuple(len(axis) for axis in given)
    if points.shape[:-2][: len(sizes)] != sizes:
        raise ValueError(
            f"points must have shape ({', '.join(map(str, sizes))}, ..., n, p), with one dimension "
            f"for each axis, not {tuple(points.shape)}."
        )
    return tuple(
        checked_times(axis, f"axes[{k}]", len(axis), points) for k, axis in enumerate(given)
    )
