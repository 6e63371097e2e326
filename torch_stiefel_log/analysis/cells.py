"""Neighbours that drift too far apart inside a grid's cell.

Two neighbours along one axis each follow a curve along an earlier axis. They may be close at both
ends of a cell, and still pass each other's cut locus inside it, where the surface jumps. The angle
between them changes about as fast as they move, at most. So bisection can clear a piece, or find a
place where they are too far apart. Most pieces are cleared by their ends, with no further log.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..arguments import warn_caller
from ..autograd.maps.interpolation_checks import name_neighbours
from ..autograd.modes import exact_arithmetic
from ..geometry.cut_locus import doubt_limits
from ..geometry.frames import item_indices, name_items
from ..linalg.batches import gram
from ..linalg.factorisations import eigvalsh
from ..manifolds.base import FrameManifold
from .interpolation import Curve

# On subspaces, the limit on the angle is this far short of the cut locus.
_MARGIN = 0.02


def largest_angles(tangents: Tensor) -> Tensor:
    """The spectral norm of each tangent."""
    with exact_arithmetic(tangents):
        return eigvalsh(gram(tangents.detach()))[..., -1].clamp_min(0).sqrt()


def _angle_limit(manifold: FrameManifold, like: Tensor) -> float:
    return doubt_limits(manifold._geometry(like), like.shape[-1], like.is_complex()).angle


@torch.no_grad()
def warn_of_jumps(curves: Curve, along: int, angles: Sequence[Tensor]) -> None:
    """Check the grid's `curves` along one axis against their neighbours along each later one.

    `angles[k]` are those between the nodes along the axis `along + 1 + k`. The curves have their
    own axis first, and the angles have the grid's order.
    """
    speeds, limit = _speeds(curves), _angle_limit(curves.manifold, curves.bases)
    for across, at_nodes in enumerate(angles, along + 1):
        far = _far_inside(curves, across, at_nodes.movedim(along, 0), speeds, limit)
        if far.any():
            pairs = name_neighbours(item_indices(far.movedim(0, along)), far.ndim, across)
            warn_caller(
                f"{pairs}: on the way to the next node of axes[{along}], these neighbours get over "
                f"{limit:g} radians apart, so the surface may jump inside that cell. Add a value "
                f"to axes[{across}] between them.",
                RuntimeWarning,
            )


def warn_of_far_queries(manifold: FrameManifold, logs: Tensor, across: int) -> None:
    """For the logs `(N - 1, Q, ...)` between neighbours along one axis, at each query."""
    limit = _angle_limit(manifold, logs)
    far = (largest_angles(logs) >= limit).any(0)
    if far.any():
        warn_caller(
            f"{name_items('queries', far.reshape(len(far), -1).any(1))}: some neighbours along "
            f"axes[{across}] are over {limit:g} radians apart there, so the surface may jump. Add "
            "values to that axis, or extrapolate less far.",
            RuntimeWarning,
        )


def _speeds(curves: Curve) -> Tensor:
    """A bound on each piece's speed. A cubic's velocity stays among its three control points."""
    if len(curves.terms) == 2:
        return largest_angles(curves.terms[1])
    _, linear, square, cube = curves.terms
    start, end = largest_angles(linear), largest_angles(linear + 2 * square + 3 * cube)
    return start.maximum(end).maximum(largest_angles(linear + square))


def _far_inside(curves: Curve, across: int, angles: Tensor, speeds: Tensor, limit: float) -> Tensor:
    """For each piece and pair, whether the angle reaches the limit, though at no end."""
    count = angles.shape[across]
    rates = speeds.narrow(across, 0, count) + speeds.narrow(across, 1, count)
    far = torch.zeros_like(rates, dtype=torch.bool)
    # One row for each interval: its piece and pair, its start, and the angles at its two ends.
    index = (angles[:-1].maximum(angles[1:]) < limit).nonzero()
    left, right = angles[:-1][index.unbind(1)], angles[1:][index.unbind(1)]
    start, width = torch.zeros_like(left), 1.0
    while True:
        reach = width * rates[index.unbind(1)]
        is_open = (left + right + reach >= 2 * limit) & (reach > 2 * _MARGIN)
        is_open &= ~far[index.unbind(1)]
        index, start, left, right = (z[is_open] for z in (index, start, left, right))
        if len(index) == 0:
            return far
        width /= 2
        neighbours = index.clone()
        neighbours[:, across] += 1
        x, y = (curves._on_pieces(z.unbind(1), start + width) for z in (index, neighbours))
        found = curves.manifold.solve_log(x, y)
        middle = largest_angles(found.tangent)
        far[index[(middle >= limit) | ~found.converged].unbind(1)] = True
        index, start = index.repeat(2, 1), torch.cat([start, start + width])
        left, right = torch.cat([left, middle]), torch.cat([middle, right])
