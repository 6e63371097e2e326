"""Linear solves with the Hessian of a mean's cost."""

import torch
from torch import Tensor

from ... import tuning
from ...geometry.bases import tangent_in_basis
from ...geometry.coefficients import to_tangent
from ...geometry.metric import Geometry
from ...geometry.reduced import split
from ...linalg.batches import cross_gram, flat_batch
from ...linalg.lanczos import solve_without_flat
from ...linalg.matrices import dot
from ...linalg.secants import solve_linear
from ..mean.sets import Sets, side_by_side, weighted_sum, worst_member
from ..options import Settings
from .differential import InverseDifferential, turn_pullback


class InverseHessian:
    """For `(sets, n, p)` means, given the coefficients of the logs to their members.

    Moving the mean by v is the same as turning all members the other way by the rotation
    Omega(v) of R^n. The terms that are linear in the logs cancel at a mean, which leaves
    Hess v = sum_i w_i dExp_i^-1(Omega(v) z_i), for the end points z_i.
    """

    def __init__(
        self,
        geometry: Geometry,
        settings: Settings,
        sets: Sets,
        coefficients: Tensor,
        mean: Tensor,
    ) -> None:
        self._points, self._weights, self._ranks = sets.points, sets.weights, sets.ranks
        self._mean, self._settings = mean, settings
        base, points = mean.unsqueeze(1), sets.points
        self.logs = to_tangent(coefficients, base, points, cross_gram(base, points))
        tangent = tangent_in_basis(
            geometry, flat_batch(base, points), flat_batch(self.logs, points)
        )
        self.geodesics = geodesics = InverseDifferential(geometry, tangent, settings)
        self._normals = side_by_side(self._by_set(tangent.q))
        self._outside = geodesics.outside(adjoint=True) @ split(geodesics.end)[0].mH
        self._mean_outside = weighted_sum(sets.weights, self._by_set(self._outside))

    def _by_set(self, members: Tensor) -> Tensor:
        return members.reshape(self._weights.shape + members.shape[1:])

    def coordinates(self, v: Tensor) -> Tensor:
        """Of one matrix for each set, in the basis of each of its members."""
        (sets, members), p = self._weights.shape, v.shape[-1]
        top = cross_gram(self._mean, v).unsqueeze(1).expand(sets, members, p, p)
        rest = cross_gram(self._normals, v).reshape(
            sets, members, self.geodesics.tangent.q.shape[-1], p
        )
        return torch.cat([top, rest], 2).flatten(0, 1)

    def _transposed_product(self, v: Tensor, goal: float) -> tuple[Tensor, Tensor, Tensor]:
        """Hess^T v, each member's adjoint image of v, and the worst residual of those."""
        geodesics, weights, coordinates = self.geodesics, self._weights, self.coordinates(v)
        pulled, residual = geodesics.solve_inside(
            coordinates, True, min(goal, tuning.LOOSEST_INNER_SOLVE)
        )
        turned = turn_pullback(pulled, geodesics.end).baddbmm_(coordinates, self._outside, alpha=-1)
        top, rest = split(self._by_set(turned) * weights[..., None, None])
        local = (
            v @ self._mean_outside + self._mean @ top.sum(1) + self._normals @ rest.flatten(1, 2)
        )
        worst = worst_member(self._by_set(residual), self._ranks)
        return self._ranks.sum(local), self._by_set(pulled), worst

    def solve_transposed(self, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Hess^-T of b's tangent part, each member's adjoint image of that, and the residual.

        A set whose residual is past the limit gets zeros. In a layer, one that is only flat in some
        directions keeps the others.
        """
        mean, geodesics, goal = self._mean, self.geodesics, self.geodesics.goal
        project, flat = geodesics.geometry.project, self._settings.flat_curvature(mean)
        inner_residual = torch.zeros_like(mean.real[:, 0, 0])

        def product(tangent: Tensor, allowed_error: float) -> tuple[Tensor, Tensor]:
            nonlocal inner_residual
            image, pulled, residual = self._transposed_product(tangent, allowed_error)
            inner_residual = torch.maximum(inner_residual, residual)
            return image, pulled

        def operator(v: Tensor, allowed_error: float) -> tuple[Tensor, list[Tensor]]:
            tangent = project(mean, v)
            image, pulled = product(tangent, allowed_error)
            # The identity on what is not tangent, which may be all there is of a rounded b.
            return project(mean, image) + (v - tangent), [tangent, pulled]

        def symmetric(v: Tensor) -> Tensor:
            image = product(project(mean, v, 0.5), goal)[0]
            return project(mean, image, -0.5) + (v - project(mean, v))

        b, layout = project(mean, b), [mean, self._by_set(geodesics.end)]
        largest_gain = 1 / (tuning.SUSPECT_CURVATURE * flat)
        (solution, pulled), residual = solve_linear(operator, b, goal, layout, largest_gain)
        dropped = torch.zeros_like(residual)
        if (suspect := residual > goal).any():
            where = suspect.view(-1, 1, 1)
            rhs = torch.where(where, project(mean, b, -0.5), 0)
            curved, remainder, dropped = solve_without_flat(symmetric, rhs, goal, flat)
            solution = torch.where(where, project(mean, curved, 0.5), solution)
            pulled, residual = product(solution, goal)[1], torch.where(suspect, remainder, residual)
        residual = torch.maximum(residual, inner_residual)
        reported = torch.maximum(residual, dropped)
        failed = ((residual if self._settings.in_layer else reported) > geodesics.limit).view(
            -1, 1, 1
        )
        pulled = pulled.masked_fill(failed.unsqueeze(1), 0).flatten(0, 1)
        return solution.masked_fill(failed, 0), pulled, reported

    def gradients(self, cotangent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The residual, and the gradients in the points and in the weights.

        The inner solves of one transposed solve are also the members' gradients.
        """
        solution, inside, residual = self.solve_transposed(self._ranks.sum(cotangent))
        b, points = solution.unsqueeze(1), self._points
        flat = flat_batch(b, points), self.coordinates(solution), flat_batch(points, points)
        at_points = self.geodesics.target_gradient(inside, *flat).view(points.shape)
        return residual, at_points * self._weights[..., None, None], dot(self.logs, b)

    def solve(self, b: Tensor, adjoint: bool) -> tuple[Tensor, Tensor]:
        """The Hessian is self-adjoint in the metric, so its transpose serves both solves."""
        project, power = self.geodesics.geometry.project, 0 if adjoint else 1
        solution, _, residual = self.solve_transposed(project(self._mean, b, power))
        return project(self._mean, solution, -power), residual
