"""Straightens curves by descent on their energy.

Shooting finds any geodesic, or sticks at a fold of the exponential. Descent on the energy has no
folds and ends at a locally shortest geodesic. A curve is the polynomial through its frames at the
Gauss-Lobatto nodes. Geodesics are analytic, so the error falls exponentially with their number.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import tuning
from ...geometry.metric import Geometry
from ...geometry.reduced import split
from ...linalg.batches import chunks, per_item
from ...linalg.lbfgs import descend
from ...linalg.lobatto import interpolation, lobatto
from ...linalg.matrices import dot, epsilon, frobenius, skew, sym
from ...linalg.polar import cholesky_orthonormalise


class Curves(NamedTuple):
    nodes: Tensor  # (batch, degree + 1, p + k, p)
    cost: Tensor  # half the energy
    gradient: Tensor
    finished: Tensor
    momentum: Tensor  # at the start: minus the gradient in the first node
    iterations: Tensor
    ceiling: Tensor  # the energy that the curve must get under to be of use

    @property
    def energy(self) -> Tensor:
        return 2 * self.cost.nan_to_num(torch.inf)

    def velocity(self, geometry: Geometry) -> Tensor:
        top, rest = split(self.momentum.nan_to_num(0, 0, 0))
        return torch.cat([geometry.horizontal(top) / geometry.alpha, rest], 1)


def _across_nodes(matrix: Tensor, nodes: Tensor) -> Tensor:
    return (matrix @ nodes.flatten(2)).unflatten(2, nodes.shape[2:])


class _Energy:
    def __init__(self, geometry: Geometry, like: Tensor, tolerance: float) -> None:
        self._geometry, self._tolerance = geometry, tolerance
        tables = map(like.new_tensor, lobatto(like.shape[1] - 1))
        times, weights, self._derivative, self._green = tables
        self._times, self._weights = times.view(-1, 1, 1), weights.view(-1, 1, 1)

    def evaluate(self, nodes: Tensor, iterations: Tensor, ceiling: Tensor) -> Curves:
        alpha, velocity = self._geometry.alpha, _across_nodes(self._derivative, nodes)
        momentum = velocity * self._weights
        if alpha != 1:
            # Leaving the manifold between nodes must never be the cheaper way.
            along = nodes.mH @ velocity
            along = (skew(along) if alpha < 1 else along) * ((alpha - 1) * self._weights)
            momentum += nodes @ along
        cost = dot(momentum, velocity).sum(1) / 2
        gradient = _across_nodes(self._derivative.mT, momentum)
        if alpha != 1:
            gradient += velocity @ along.mH
        gradient -= nodes @ sym(nodes.mH @ gradient)
        start = -gradient[:, 0]
        self._keep_end_points_(nodes, gradient)
        slope = frobenius(gradient.flatten(1, 2))
        hopeful = 2 * cost - tuning.SADDLE_HOPE / min(alpha, 1) * slope.square() < ceiling
        return Curves(
            nodes,
            cost,
            gradient,
            ~(hopeful & (slope >= self._tolerance)),
            start,
            iterations,
            ceiling,
        )

    def _keep_end_points_(self, nodes: Tensor, move: Tensor) -> None:
        """Keep the part of `move` that leaves the start alone, and the end on the target's flag."""
        geometry, end = self._geometry, nodes[:, -1]
        slide = end @ geometry.diagonal_blocks(skew(end.mH @ move[:, -1])) if geometry.blocks else 0
        move[:, 0], move[:, -1] = 0, slide

    def precondition(self, state: Curves, gradient: Tensor) -> Tensor:
        geometry, nodes, turn_scale = self._geometry, state.nodes, self._geometry.alpha**-0.5
        along = nodes.mH @ gradient
        smooth = _across_nodes(self._green, gradient + nodes @ (turn_scale * skew(along) - along))
        smooth_along = nodes.mH @ smooth
        turning = turn_scale * skew(smooth_along) - smooth_along
        if geometry.blocks:
            slide = geometry.diagonal_blocks(skew((self._times * along).sum(1, keepdim=True)))
            turning += self._times * slide / min(geometry.alpha, 1.0)
        return smooth + nodes @ turning

    def advance(self, state: Curves, step: Tensor, rows: Tensor) -> tuple[Curves, Tensor, Tensor]:
        self._keep_end_points_(state.nodes, step)
        longest = tuning.LONGEST_MOVE * step.shape[-1] ** 0.25
        step = step * per_item((longest / frobenius(step).amax(1)).clamp_max(1), step)
        moved = self.evaluate(
            cholesky_orthonormalise(state.nodes + step), state.iterations + 1, state.ceiling
        )
        return moved, step, tuning.ENERGY_ROUNDINGS * epsilon(step) * state.cost


def resample(nodes: Tensor, degree: int) -> Tensor:
    return _across_nodes(nodes.new_tensor(interpolation(nodes.shape[1] - 1, degree)), nodes)


def straighten(
    geometry: Geometry, nodes: Tensor, ceiling: Tensor, tolerance: float, max_iterations: int
) -> Curves:
    """Descend until the gradient is under `tolerance`, or too small to reach the `ceiling`."""
    parts = []
    for chunk in chunks(len(nodes), nodes[0].numel() // 2, nodes.device):
        energy, some = _Energy(geometry, nodes, tolerance), cholesky_orthonormalise(nodes[chunk])
        rows = torch.arange(len(some), device=some.device)
        first = energy.evaluate(some, torch.zeros_like(rows), ceiling[chunk])
        parts.append(descend(energy, first, rows, max_iterations))
    return Curves(*map(torch.cat, zip(*parts, strict=True)))
