"""Curves through given points.

Each piece lies in the chart at the middle of its own geodesic. A chart has to hold only its two
neighbours, so no cut locus can break the curve, however far it winds.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

import geoopt

from ..arguments import require_choice
from ..autograd.closed_forms import Project
from ..autograd.log import Log
from ..autograd.modes import opaque
from ..manifolds.base import FrameManifold
from ..manifolds.inputs import prepare, real_dtype, require_points
from ..manifolds.mean import unscaled
from ..manifolds.transport import at_frame, transport_to
from .times import as_times, elapsed

Method = Literal["geodesic", "spline", "hermite"]
# How far a time may lie outside, as a share of the span, and still count as rounded.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Curve:
    """On piece i, at the share s of its time: Exp(bases[i], sum_k terms[k][i] s^k)."""

    manifold: FrameManifold
    times: Tensor
    bases: Tensor
    terms: tuple[Tensor, ...]
    dtype: torch.dtype

    def __call__(self, t: float | Sequence[float] | Tensor) -> Tensor:
        """The points at the times t, `(*t.shape, ..., n, p)`.

        Raises `ValueError` for a time outside the first and the last: there is no extrapolation.
        """
        piece, share = self._locate(t)
        share = share.reshape(share.shape + (1,) * (self.bases.ndim - 1))
        share = share.to(real_dtype(self.bases.dtype))
        tangent = self.terms[-1][piece]
        for term in self.terms[-2::-1]:
            tangent = tangent * share + term[piece]
        return self.manifold.expmap(self.bases[piece], tangent).to(self.dtype)

    def _locate(self, t: object) -> tuple[Tensor, Tensor]:
        """The piece of each time, and its share of that piece."""
        t, times = as_times(t, "t", self.times.device), self.times
        self._require_inside(t)
        knots, since = (elapsed(z.detach(), times[0].detach()) for z in (times[1:-1], t))
        piece = torch.bucketize(since.contiguous(), knots, right=True)
        start, end = (ends.take(piece) for ends in (times[:-1], times[1:]))
        return piece, elapsed(t, start) / elapsed(end, start)

    @opaque
    def _require_inside(self, t: Tensor) -> None:
        first, last = self.times[0].detach(), self.times[-1].detach()
        span = elapsed(last, first)
        slack = _ROUNDING * span
        if t.is_floating_point():  # it may have been rounded to single precision
            size = torch.maximum(-first, last).to(span)
            slack = slack + torch.finfo(torch.float32).eps * size.minimum(1e3 * span)
        if not ((elapsed(t, first) >= -slack) & (elapsed(t, last) <= slack)).all():
            raise ValueError(
                f"t must lie within the times, {first.item()!r} to {last.item()!r}, and not be "
                "NaN. Clamp it, or add a point."
            )


@opaque
def interpolate(
    manifold: geoopt.Manifold,
    times: Sequence[float] | Tensor,
    points: Tensor,
    velocities: Tensor | None = None,
    method: Method | None = None,
) -> Curve:
    """A curve through `points` at `times`, differentiable in all three tensors and in its time.

    Neighbours are joined around their shortest geodesic, so sample more finely than the cut
    locus. A flag's curve is continuous as a flag; its frame may turn at a point.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
    times : Tensor or sequence
        `(N,)`, strictly increasing, with N >= 2. Integer stamps keep all of their digits.
    points, velocities : Tensor
        `(N, ..., n, p)`. A velocity counts as its tangent part at the frame that is given.
    method : {"geodesic", "spline", "hermite"}, optional
        By default "hermite" with velocities, else "spline". For a spacing h, the error of
        "geodesic" is O(h^2) and that of the cubics O(h^4). "spline" is the Hermite curve whose
        velocities solve the not-a-knot equations under parallel transport.

    Returns
    -------
    callable
        Times `(T,)` to points `(T, ..., n, p)`. It raises `ValueError` outside `times`.

    Raises
    ------
    ValueError, TypeError
        For bad times or points, or velocities that the method lacks or would ignore.
    ConvergenceError
        As `logmap` does.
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
    slopes = [
        Project(("points", "velocities"), manifold._geometry(points), 0)(points, v)[0]
        for v in slopes
    ]
    times = _checked_times(times, points)
    steps = elapsed(times[1:], times[:-1]).reshape(-1, *[1] * (points.ndim - 1))
    if not slopes:  # a spline has no unit of time, so it takes one whose squares are in range
        steps = steps / steps.detach().max()
    steps = steps.to(real_dtype(points.dtype))

    logs = manifold.logmap(points[:-1], points[1:])
    if method == "geodesic":
        return Curve(manifold, times, points[:-1], (torch.zeros_like(logs), logs), dtype)
    slope = slopes[0] if slopes else _spline_velocities(manifold, points, logs, steps)
    middles = manifold.expmap(points[:-1], logs / 2)
    log = Log(manifold._geometry(points), manifold._settings())

    def in_chart(side: slice) -> tuple[Tensor, Tensor]:
        """The position and the velocity of each piece's start, or end."""
        pairs = middles, points[side]
        solved = log(*pairs)
        return solved[0], log.pushforward(pairs, solved, {1: slope[side] * steps})[0]

    (start, leaving), (end, arriving) = in_chart(slice(-1)), in_chart(slice(1, None))
    bend = leaving + arriving - 2 * (end - start)
    return Curve(
        manifold, times, middles, (start, leaving, end - start - leaving - bend, bend), dtype
    )


def _checked_times(times: object, points: Tensor) -> Tensor:
    checked = as_times(times, "times", points.device)
    if checked.shape != points.shape[:1]:
        raise ValueError(
            f"times must have shape ({len(points)},), like the points, not {tuple(checked.shape)}."
        )
    if not (checked.isfinite().all() and (checked[1:] > checked[:-1]).all()):
        raise ValueError("times must be finite and strictly increasing. Sort the points by time.")
    return checked


def _spline_velocities(manifold: FrameManifold, points: Tensor, logs: Tensor, h: Tensor) -> Tensor:
    """Eliminates down the tridiagonal system and substitutes back, carrying vectors along."""
    ends, arrivals = manifold.geodesic_flow(1.0, points[:-1], logs)
    arrivals = at_frame(arrivals, ends, points[1:])
    after, before, last = logs / h, arrivals / h, len(logs)
    if last == 1:
        return torch.cat([after, before])

    def forwards(i: int, v: Tensor) -> Tensor:
        return transport_to(manifold, points[i], logs[i], v, points[i + 1])

    def backwards(i: int, v: Tensor) -> Tensor:
        return transport_to(manifold, points[i + 1], -arrivals[i], v, points[i])

    def end_row(near: Tensor, far: Tensor, own: Tensor, other: Tensor) -> tuple[Tensor, ...]:
        """The factors of the end's velocity and of its neighbour's, and the right-hand side."""
        if last == 2:  # three points give a parabola
            return near, near, 2 * near * own
        return far, near + far, ((3 * near + 2 * far) * far * own + near**2 * other) / (near + far)

    inner = 3 * (h[1:] * before[:-1] + h[:-1] * after[1:])
    pivot, upper, right = end_row(h[0], h[1], after[0], backwards(0, after[1]))
    diagonal, lower, final = end_row(h[-1], h[-2], before[-1], forwards(last - 1, before[-2]))
    rows = itertools.chain(
        zip(h[1:], 2 * (h[:-1] + h[1:]), h[:-1], inner, strict=True),
        [(lower, diagonal, 0 * lower, final)],
    )
    solved = [(upper / pivot, right / pivot)]
    for i, (lower, diagonal, upper, right) in enumerate(rows):
        pivot = diagonal - lower * solved[i][0]
        solved.append((upper / pivot, (right - lower * forwards(i, solved[i][1])) / pivot))
    velocities = [solved[-1][1]]
    for i in reversed(range(last)):
        velocities.append(solved[i][1] - solved[i][0] * backwards(i, velocities[-1]))
    return torch.stack(velocities[::-1])
