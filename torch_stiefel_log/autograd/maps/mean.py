"""The Frechet mean, differentiated through sum_i w_i Log_mean(x_i) = 0."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry.frames import nearest_frame
from ...geometry.metric import Geometry
from ...geometry.reduced import split
from ...solvers.derivatives.gradients import mean_gradients
from ...solvers.derivatives.hessian import InverseHessian
from ...solvers.failure import require_converged
from ...solvers.mean.ranks import Ranks
from ...solvers.mean.rounds import solve_means
from ...solvers.mean.sets import Sets, weighted_sum, worst_member
from ...solvers.options import Settings
from ..function import SmoothMap, Tensors
from ..implicit import correction
from ..modes import recording
from ..operator import register_serializable
from .closed_forms import gradient_frame, raw_gradient
from .factors import align
from .log import log_model, report_derivative
from .sets import arrange, checked_sets


@register_serializable
@dataclass(frozen=True)
class Mean(SmoothMap):
    """(points, weights, mask) -> the mean, then the coefficients of its logs, and converged.

    The weights and the mask have the points' batch shape, and `dim` (negative) is the members'
    dimension in it. Masked members must already hold a frame and the weight zero.
    """

    geometry: Geometry
    settings: Settings
    dim: int
    ranks: Ranks

    @property
    def is_serializable(self) -> bool:
        return self.ranks.group is None

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        points, (n, p) = inputs[0], inputs[0].shape[-2:]
        *batch, members = inputs[1].movedim(self.dim, -1).shape
        converged = points.new_empty(batch, dtype=torch.bool)
        return (
            points.new_empty(*batch, n, p),
            points.new_empty(*batch, members, 2 * p, p),
            converged,
        )

    def _sets(self, *inputs: Tensor) -> tuple[Sets, torch.Size]:
        return arrange(*inputs, dim=self.dim, ranks=self.ranks)

    def value(self, *inputs: Tensor) -> Tensors:
        geometry = self.geometry
        sets, batch = checked_sets(geometry, *inputs, dim=self.dim, ranks=self.ranks)
        means = solve_means(geometry, self.settings, sets)
        converged = require_converged("mean", means.residual.reshape(batch), self.settings)
        mean, coefficients = means.mean, means.coefficients
        if geometry.blocks:
            mean = align(geometry, mean, sets.anchor, 0)
            turn = (means.mean.mH @ mean).unsqueeze(1)
            a, c = split(coefficients @ turn)
            coefficients = torch.cat([turn.mH @ a, c], -2)
        return *(z.reshape(batch + z.shape[1:]) for z in (mean, coefficients)), converged

    def _solution(self, sets: Sets, outputs: Tensors) -> Tensors:
        """As flat constants: the points, the weights, the logs' coefficients and the means."""
        mean, coefficients = outputs[:2]
        coefficients = coefficients.reshape(*sets.weights.shape, *coefficients.shape[-2:])
        mean = mean.reshape(sets.anchor.shape)
        return sets.points.detach(), sets.weights.detach(), coefficients, mean

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors:
        """One transposed Hessian solve, whose inner solves are also the members' gradients.

        Autograd does the cheap parts around it: the arrangement into sets, and the alignment.
        """
        frames = gradient_frame(inputs[0], "points", self.settings)
        with recording(frames, *inputs[1:], outputs[0], cotangent) as constants:
            *leaves, mask, mean, cotangent = constants
            sets = self._sets(leaves[0].requires_grad_(), leaves[1].requires_grad_(), mask)[0]
            mean, cotangent = (z.reshape(sets.anchor.shape) for z in (mean, cotangent))
            ends, cotangents = [sets.points, sets.weights], []
            if self.geometry.blocks:
                aligned = align(self.geometry, mean.requires_grad_(), sets.anchor, 1)
                cotangent, at_anchor = torch.autograd.grad(aligned, (mean, sets.anchor), cotangent)
                ends, cotangents = [*ends, sets.anchor], [at_anchor]

        residual, at_weights, at_points = mean_gradients(
            self.geometry, self.settings, self.ranks, *self._solution(sets, outputs), cotangent
        )
        report_derivative(self.settings, residual, outputs[2])
        with recording(at_points, at_weights) as first:
            at_points, at_weights = torch.autograd.grad(ends, leaves, [*first, *cotangents])
        if 0 in varied:
            if self.geometry.blocks:  # the anchor's gradient is not tangent
                at_points = Geometry(1.0).project(frames, at_points)
            at_points = raw_gradient(inputs[0], frames, at_points)
        return tuple((at_points, at_weights)[index] for index in varied)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        sets = self._sets(nearest_frame(inputs[0], "points", order), *inputs[1:])[0]
        solution = self._solution(sets, outputs)
        hessian = InverseHessian(self.geometry, self.settings, self.ranks, *solution)
        mean, logs, geodesics = solution[-1], hessian.logs, hessian.geodesics

        def check_members(residual: Tensor) -> None:
            worst = worst_member(residual.view(sets.weights.shape), self.ranks)
            report_derivative(self.settings, worst, outputs[2])

        def inverse(local: Tensor, adjoint: bool) -> Tensor:
            solution, residual = hessian.solve(self.ranks.sum(local), adjoint)
            report_derivative(self.settings, residual, outputs[2])
            return solution

        for _ in range(order):
            moved = log_model(geodesics, mean.unsqueeze(1), sets.points, logs, order, check_members)
            mean = mean + correction(inverse, weighted_sum(sets.weights, moved))
            mean = nearest_frame(mean, "mean", order)
        if self.geometry.blocks:
            mean = align(self.geometry, mean, sets.anchor, order)
        return (mean.reshape(outputs[0].shape),)
