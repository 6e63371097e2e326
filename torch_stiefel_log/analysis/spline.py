"""The velocities of the not-a-knot cubic spline through points on a manifold.

They solve the flat spline's tridiagonal system, in which a neighbour's vector counts after parallel
transport. Elimination makes two sweeps along the nodes. A sweep forgets its start within a few
dozen nodes, so overlapping windows of a long one run side by side, as one batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..manifolds.base import FrameManifold
from ..manifolds.transport import at_frame

# A node's influence falls by a factor of 3.7 at each further node, and by 2 at the very least.
_REACH = 32
# Each round divides the error of the pivots by 12 or more.
_PIVOT_ROUNDS = 18


class _Links(NamedTuple):
    """Geodesics from x with velocity u, whose `end` is the point that the frame y stands for."""

    x: Tensor
    u: Tensor
    end: Tensor
    y: Tensor

    def take(self, index: int | Tensor) -> "_Links":
        return _Links(*(z[index] for z in self))

    def carry(self, manifold: FrameManifold, v: Tensor) -> Tensor:
        return at_frame(manifold.parallel_transport(self.x, self.u, v), self.end, self.y)


def spline_velocities(manifold: FrameManifold, points: Tensor, logs: Tensor, h: Tensor) -> Tensor:
    """For N points, the N - 1 logs from each to the next, and those pieces' durations h."""
    ends, arrivals = manifold.geodesic_flow(1.0, points[:-1], logs)
    arrivals = at_frame(arrivals, ends, points[1:])
    after, before = logs / h, arrivals / h
    if len(logs) == 1:
        return torch.cat([after, before])
    forwards = _Links(points[:-1], logs, ends, points[1:])
    x, u = points[1:].flip(0), -arrivals.flip(0)
    backwards = _Links(x, u, manifold.expmap(x, u), points[:-1].flip(0))

    def end_row(near: Tensor, far: Tensor, own: Tensor, other: Tensor) -> tuple[Tensor, ...]:
        """The factors of the end's velocity and of its neighbour's, and the right-hand side."""
        if len(logs) == 2:  # three points give a parabola
            return near, near, 2 * near * own
        return far, near + far, ((3 * near + 2 * far) * far * own + near**2 * other) / (near + far)

    first = end_row(h[:1], h[1:2], after[:1], backwards.take(-1).carry(manifold, after[1:2]))
    last = end_row(h[-1:], h[-2:-1], before[-1:], forwards.take(-1).carry(manifold, before[-2:-1]))
    zero = torch.zeros_like(h[:1])
    lower = torch.cat([zero, h[1:], last[1]])
    diagonal = torch.cat([first[0], 2 * (h[:-1] + h[1:]), last[0]])
    upper = torch.cat([first[1], h[:-1], zero])
    right = torch.cat([first[2], 3 * (h[1:] * before[:-1] + h[:-1] * after[1:]), last[2]])

    pivots = diagonal
    for _ in range(min(len(logs), _PIVOT_ROUNDS)):
        pivots = diagonal - lower * (upper / pivots).roll(1, 0)
    eliminated = _sweep(manifold, forwards, lower / pivots, right / pivots)
    return _sweep(manifold, backwards, (upper / pivots).flip(0), eliminated.flip(0)).flip(0)


def _sweep(manifold: FrameManifold, links: _Links, factors: Tensor, terms: Tensor) -> Tensor:
    """s[0] = terms[0], and s[i] = terms[i] - factors[i] (s[i - 1] carried along links[i - 1])."""
    count, device = len(terms), terms.device
    starts = torch.arange(0, max(count - _REACH, 1), _REACH, device=device)
    nodes = torch.arange(min(count, 2 * _REACH), device=device).unsqueeze(1) + starts
    # The last window may run past the end. It then idles on node 0, whose factor is zero.
    nodes = nodes.masked_fill(nodes >= count, 0)
    states = [terms[nodes[0]]]
    steps = factors[nodes[1:]], terms[nodes[1:]], *links.take(nodes[1:] - 1)
    for factor, term, *link in zip(*steps, strict=True):
        states.append(term - factor * _Links(*link).carry(manifold, states[-1]))
    windows = torch.stack(states, 1)
    # Only the first window starts from the truth. The others' first halves are a run-up.
    return torch.cat([windows[0, :_REACH], windows[:, _REACH:].flatten(0, 1)])[:count]
