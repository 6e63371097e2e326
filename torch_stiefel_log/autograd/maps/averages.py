"""The chordal mean and the median, differentiated through the field that vanishes at them."""

import abc
from collections.abc import Callable

import torch
from torch import Tensor

from ...geometry.frames import nearest_frame
from ...geometry.metric import Geometry
from ...linalg.matrices import dot, frobenius
from ...linalg.secants import solve_linear
from ...solvers.mean.averages import chordal_pull, coincidence, solve_chordal_means, solve_medians
from ...solvers.mean.sets import Sets, weighted_sum
from ..function import Tensors
from ..implicit import correction
from ..modes import recording
from ..operator import register_serializable
from .average import Average
from .log import Log, report_derivative
from .mean import Mean
from .sets import arrange


class _Stationary(Average):
    """An average with no state, whose Hessian comes from autograd."""

    @abc.abstractmethod
    def descent(self, average: Tensor, sets: Sets) -> Tensor:
        """Minus the cost's Euclidean gradient along the manifold, times any positive constant."""

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        points = nearest_frame(inputs[0], "points", order)
        sets = arrange(points, *inputs[1:], dim=self.dim, ranks=self.sharing)[0]
        average = outputs[0].reshape(sets.anchor.shape)
        solve = self._hessian_solver(average, sets.detach())

        def inverse(b: Tensor, adjoint: bool) -> Tensor:
            """It is its own adjoint."""
            solution, residual = solve(b)
            report_derivative(self.settings, residual, outputs[1])
            return solution

        for _ in range(order):
            step = correction(inverse, self.descent(average, sets))
            average = nearest_frame(average + step, "average", order)
        return (self.aligned(average, sets, order).reshape(outputs[0].shape),)

    def _hessian_solver(
        self, average: Tensor, sets: Sets
    ) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """It returns the solution, which is zero where it failed, and the residual."""
        moving, project = average.detach().requires_grad_(), self.geometry.project
        descent = self.descent(moving, sets)

        def hessian(v: Tensor, _: float) -> tuple[Tensor, list[Tensor]]:
            tangent = project(average, v)
            (product,) = torch.autograd.grad(descent, moving, -tangent, retain_graph=True)
            # The identity on what is not tangent, which may be all there is of a rounded b.
            return project(average, product) + (v - tangent), [v]

        def solve(b: Tensor) -> tuple[Tensor, Tensor]:
            goal = self.settings.derivative_goal(b)
            (solution,), residual = solve_linear(hessian, project(average, b), goal, [b])
            failed = residual > self.settings.derivative_limit(b)
            return project(average, solution).masked_fill(failed.view(-1, 1, 1), 0), residual

        return solve


@register_serializable
class ChordalMean(_Stationary):
    @property
    def operation(self) -> str:
        return "chordal_means"

    def solve(self, sets: Sets) -> Tensors:
        mean, residual = solve_chordal_means(self.geometry, self.settings, sets)
        return residual, self.aligned(mean, sets)

    def descent(self, average: Tensor, sets: Sets) -> Tensor:
        return self.geometry.project(average, chordal_pull(self.geometry, average, sets))

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors:
        def solve(sets: Sets, mean: Tensor, cotangent: Tensor) -> Tensors:
            with recording(sets.points, sets.weights, mean) as (points, weights, mean):
                solution, residual = self._hessian_solver(mean, sets)(cotangent)
                leaves = points.requires_grad_(), weights.requires_grad_()
                descent = self.descent(mean, Sets(*leaves, sets.anchor, sets.ranks))
                at_points, at_weights = torch.autograd.grad(descent, leaves, solution)
            return residual, Geometry(1.0).project(sets.points, at_points), at_weights

        return self.pulled_back("chordal_gradients", solve, inputs, outputs, cotangent, varied)


@register_serializable
class Median(_Stationary):
    @property
    def operation(self) -> None:
        return None

    def solve(self, sets: Sets) -> Tensors:
        mean = Mean(self.geometry, self.settings, -1, sets.ranks)
        _, start, _ = mean.solve_raw(sets.points, sets.weights, sets.weights > 0)
        median, residual = solve_medians(self.geometry, self.settings, sets, start)
        return residual, self.aligned(median, sets)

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
