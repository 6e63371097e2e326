"""Linear solves with the Hessian of a mean's cost."""

import torch
from torch import Tensor

from ...geometry.reduced import split
from ...linalg.gmres import gmres
from ..mean.ranks import Ranks
from ..mean.sets import side_by_side, stretch_step, weighted_sum, worst_member
from .differential import InverseDifferential, turn_pullback

_MAX_KRYLOV_SIZE = 200


class InverseHessian:
    """For `(sets, n, p)` means, given the geodesics from them to their members.

    Moving the mean by v is the same as turning all members the other way by the rotation
    Omega(v) of R^n. The terms that are linear in the logs cancel at a mean, which leaves
    Hess v = sum_i w_i dExp_i^-1(Omega(v) z_i), for the end points z_i.
    """

    def __init__(
        self, mean: Tensor, weights: Tensor, geodesics: InverseDifferential, ranks: Ranks
    ) -> None:
        self._mean, self._weights, self._geodesics, self._ranks = mean, weights, geodesics, ranks
        self._normals = side_by_side(self._by_set(geodesics.q))
        self._outside = geodesics.outside(adjoint=True) @ split(geodesics.end)[0].mH
        self._mean_outside = weighted_sum(weights, self._by_set(self._outside))
        r = split(geodesics.velocity)[1]
        self._softening = ranks.sum(weighted_sum(weights, self._by_set(r.mH @ r))) / 3

    def _by_set(self, members: Tensor) -> Tensor:
        return members.reshape(self._weights.shape + members.shape[1:])

    def coordinates(self, v: Tensor) -> Tensor:
        """Of one matrix for each set, in the basis of each of its members."""
        (sets, members), p = self._weights.shape, v.shape[-1]
        top = (self._mean.mH @ v).unsqueeze(1).expand(sets, members, p, p)
        rest = (self._normals.mH @ v).reshape(sets, members, self._geodesics.q.shape[-1], p)
        return torch.cat([top, rest], 2).flatten(0, 1)

    def _transposed_product(self, v: Tensor, goal: float) -> tuple[Tensor, Tensor, Tensor]:
        """Hess^T v, each member's adjoint image of v, and the worst residual of those."""
        geodesics, weights, coordinates = self._geodesics, self._weights, self.coordinates(v)
        pulled, residual = geodesics.solve_inside(coordinates, True, min(goal, 0.01))
        turned = turn_pullback(pulled, geodesics.end).baddbmm_(coordinates, self._outside, alpha=-1)
        top, rest = split(self._by_set(turned) * weights[..., None, None])
        local = (
            v @ self._mean_outside + self._mean @ top.sum(1) + self._normals @ rest.flatten(1, 2)
        )
        worst = worst_member(self._by_set(residual), self._ranks)
        return self._ranks.sum(local), self._by_set(pulled), worst

    def solve_transposed(self, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Hess^-T of b's tangent part, each member's adjoint image of that, and the residual.

        A set whose residual is past the limit gets zeros.
        """
        mean, geodesics = self._mean, self._geodesics
        project = geodesics.geometry.project
        inner_residual = torch.zeros_like(mean.real[:, 0, 0])

        def operator(v: Tensor, allowed_error: float) -> tuple[Tensor, list[Tensor]]:
            nonlocal inner_residual
            tangent = project(mean, v)
            step = stretch_step(geodesics.geometry, mean, tangent, self._softening)
            product, pulled, residual = self._transposed_product(step, allowed_error)
            inner_residual = torch.maximum(inner_residual, residual)
            # The identity on what is not tangent, which may be all there is of a rounded b.
            return project(mean, product) + (v - tangent), [step, pulled]

        zeros = [torch.zeros_like(mean), torch.zeros_like(self._by_set(geodesics.end))]
        rhs = project(mean, b)
        (solution, pulled), residual = gmres(operator, rhs, zeros, geodesics.goal, _MAX_KRYLOV_SIZE)
        residual = torch.maximum(residual, inner_residual).masked_fill(residual == 0, 0)
        failed = (residual > geodesics.limit).view(-1, 1, 1)
        pulled = pulled.masked_fill(failed.unsqueeze(1), 0).flatten(0, 1)
        return solution.masked_fill(failed, 0), pulled, residual

    def solve(self, b: Tensor, adjoint: bool) -> tuple[Tensor, Tensor]:
        """The Hessian is self-adjoint in the metric, so its transpose serves both solves."""
        project, power = self._geodesics.geometry.project, 0 if adjoint else 1
        solution, _, residual = self.solve_transposed(project(self._mean, b, power))
        return project(self._mean, solution, -power), residual
