"""The chordal mean and the median, differentiated through the field that vanishes at them."""

import abc
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry.frames import nearest_frame
from ...geometry.metric import Geometry
from ...linalg.matrices import dot, frobenius
from ...linalg.secants import solve_linear
from ...solvers.failure import require_converged
from ...solvers.mean.averages import chordal_pull, coincidence, solve_chordal_means, solve_medians
from ...solvers.mean.ranks import Ranks
from ...solvers.mean.sets import Sets, weighted_sum
from ...solvers.options import Settings
from ..function import SmoothMap, Tensors
from ..implicit import correction
from ..operator import register_serializable
from .factors import align
from .log import Log, report_derivative
from .sets import arrange, checked_sets


@dataclass(frozen=True)
class _Average(SmoothMap):
    """(points, weights, mask) -> the average, then converged. The inputs are those of `Mean`."""

    geometry: Geometry
    settings: Settings
    dim: int

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        points, batch = inputs[0], inputs[1].movedim(self.dim, -1).shape[:-1]
        return points.new_empty(*batch, *points.shape[-2:]), points.new_empty(
            batch, dtype=torch.bool
        )

    @abc.abstractmethod
    def solve(self, sets: Sets) -> tuple[Tensor, Tensor]:
        """The averages and their residuals."""

    @abc.abstractmethod
    def descent(self, average: Tensor, sets: Sets) -> Tensor:
        """Minus the cost's Euclidean gradient along the manifold, times any positive constant."""

    def value(self, *inputs: Tensor) -> Tensors:
        sets, batch = checked_sets(self.geometry, *inputs, dim=self.dim, ranks=Ranks())
        average, residual = self.solve(sets)
        converged = require_converged("mean", residual.reshape(batch), self.settings)
        if self.geometry.blocks:
            average = align(self.geometry, average, sets.anchor, 0)
        return average.reshape(batch + average.shape[1:]), converged

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        points = nearest_frame(inputs[0], "points", order)
        sets = arrange(points, *inputs[1:], dim=self.dim, ranks=Ranks())[0]
        average = outputs[0].reshape(sets.anchor.shape)
        inverse = self._inverse_hessian(average, sets, outputs[1])
        for _ in range(order):
            step = correction(inverse, self.descent(average, sets))
            average = nearest_frame(average + step, "average", order)
        if self.geometry.blocks:
            average = align(self.geometry, average, sets.anchor, order)
        return (average.reshape(outputs[0].shape),)

    def _inverse_hessian(
        self, average: Tensor, sets: Sets, converged: Tensor
    ) -> Callable[[Tensor, bool], Tensor]:
        constants = Sets(
            sets.points.detach(), sets.weights.detach(), sets.anchor.detach(), sets.ranks
        )
        moving, project = average.detach().requires_grad_(), self.geometry.project
        descent = self.descent(moving, constants)

        def hessian(v: Tensor, _: float) -> tuple[Tensor, list[Tensor]]:
            tangent = project(average, v)
            (product,) = torch.autograd.grad(descent, moving, -tangent, retain_graph=True)
            return project(average, product) + (v - tangent), [tangent]

        def inverse(b: Tensor, adjoint: bool) -> Tensor:
            """It is its own adjoint."""
            goal = self.settings.derivative_goal(b)
            (solution,), residual = solve_linear(hessian, project(average, b), goal, [b])
            report_derivative(self.settings, residual, converged)
            return solution.masked_fill(
                (residual > self.settings.derivative_limit(b)).view(-1, 1, 1), 0
            )

        return inverse


@register_serializable
class ChordalMean(_Average):
    def solve(self, sets: Sets) -> tuple[Tensor, Tensor]:
        return solve_chordal_means(self.geometry, self.settings, sets)

    def descent(self, average: Tensor, sets: Sets) -> Tensor:
        return self.geometry.project(average, chordal_pull(self.geometry, average, sets))


@register_serializable
class Median(_Average):
    def solve(self, sets: Sets) -> tuple[Tensor, Tensor]:
        return solve_medians(self.geometry, self.settings, sets)

    def descent(self, average: Tensor, sets: Sets) -> Tensor:
        """A median that lies on members is, to every order, the mean of those alone."""
        base, weights = average.unsqueeze(1), sets.weights
        logs = Log(self.geometry, self.settings)(base, sets.points)[0]
        lengths2, close = self.geometry.inner(base, logs), coincidence(logs, self.settings)
        on = lengths2.detach() <= close**2
        pulls = lengths2.masked_fill(on, 1).rsqrt() * ~on
        is_on_member = (on & (weights > 0)).any(1, keepdim=True)
        pulls = weights * torch.where(is_on_member, on, pulls)
        is_tied = _is_mean_on_a_line(logs.detach(), weights.detach(), close) & ~is_on_member
        pulls = torch.where(is_tied, weights.detach(), pulls)
        total = weighted_sum(pulls / pulls.detach().sum(1, keepdim=True), logs)
        return self.geometry.project(average, total, power=1)


def _is_mean_on_a_line(logs: Tensor, weights: Tensor, close: float) -> Tensor:
    """Between members on one geodesic a whole segment ties, and the median stays at their mean."""
    counted = logs * (weights > 0)[..., None, None]
    longest = counted.take_along_dim(frobenius(counted).argmax(1).view(-1, 1, 1, 1), 1)
    shares = dot(counted, longest) / dot(longest, longest)
    aside = frobenius(counted - shares[..., None, None] * longest).amax(1)
    return (torch.maximum(aside, frobenius(weighted_sum(weights, logs))) <= close).unsqueeze(1)
