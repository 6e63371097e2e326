"""The Frechet mean, differentiated through sum_i w_i Log_mean(x_i) = 0."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry.frames import nearest_frame
from ...geometry.reduced import split
from ...linalg.batches import cross_gram
from ...solvers.derivatives.hessian import InverseHessian
from ...solvers.mean.ranks import Ranks
from ...solvers.mean.rounds import solve_means
from ...solvers.mean.sets import Sets, weighted_sum, worst_member
from ..function import Tensors
from ..implicit import correction
from ..operator import register_serializable
from .average import Average
from .log import log_model, report_derivative
from .sets import arrange


@register_serializable
@dataclass(frozen=True)
class Mean(Average):
    """Its state is the coefficients of the logs from the mean to the members."""

    ranks: Ranks

    @property
    def sharing(self) -> Ranks:
        return self.ranks

    @property
    def is_serializable(self) -> bool:
        return self.ranks.group is None

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        mean, converged = super().fake_outputs(*inputs)
        members, p = inputs[1].shape[self.dim], mean.shape[-1]
        return mean, mean.new_empty(*converged.shape, members, 2 * p, p), converged

    @property
    def operation(self) -> str:
        return "means"

    def solve(self, sets: Sets) -> Tensors:
        means = solve_means(self.geometry, self.settings, sets)
        mean, coefficients = self.aligned(means.mean, sets), means.coefficients
        if self.geometry.blocks:
            turn = cross_gram(means.mean, mean).unsqueeze(1)
            a, c = split(coefficients @ turn)
            coefficients = torch.cat([turn.mH @ a, c], -2)
        return means.residual, mean, coefficients

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors:
        def solve(sets: Sets, mean: Tensor, cotangent: Tensor, coefficients: Tensor) -> Tensors:
            hessian = InverseHessian(self.geometry, self.settings, sets, coefficients, mean)
            return hessian.gradients(cotangent)

        return self.pulled_back("mean_gradients", solve, inputs, outputs, cotangent, varied)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        points = nearest_frame(inputs[0], "points", order)
        sets = arrange(points, *inputs[1:], dim=self.dim, ranks=self.ranks)[0]
        mean = outputs[0].reshape(sets.anchor.shape)
        coefficients = outputs[1].reshape(*sets.weights.shape, *outputs[1].shape[-2:])
        hessian = InverseHessian(self.geometry, self.settings, sets.detach(), coefficients, mean)
        logs, geodesics = hessian.logs, hessian.geodesics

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
        return (self.aligned(mean, sets, order).reshape(outputs[0].shape),)
