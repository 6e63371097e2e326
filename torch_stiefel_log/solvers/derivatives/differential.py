"""The inverse of the differential of Exp, which is what the implicit function theorem needs."""

import torch
from torch import Tensor

from ... import tuning
from ...geometry.bases import Tangent
from ...geometry.jacobian import Jacobian
from ...geometry.metric import Geometry
from ...geometry.reduced import split, twist_of
from ...linalg.matrices import add_identity_, epsilon, frobenius, skew
from ..options import Settings


def turn_pullback(cotangent: Tensor, point: Tensor) -> Tensor:
    """The gradient in v of <cotangent, Omega(v) point>, all in reduced coordinates.

    Omega(v) = v x^H - x v^H - x (x^H v) x^H is the rotation of R^n that moves x by the tangent v.
    """
    (cotangent_top, cotangent_rest), (point_top, point_rest) = split(cotangent), split(point)
    rest = (cotangent_rest @ point_top.mH).baddbmm_(point_rest, cotangent_top.mH, alpha=-1)
    return torch.cat([skew(cotangent_top @ point_top.mH), rest], 1)


def needed_residual(residual: Tensor, b: Tensor) -> Tensor:
    """The residual, or zero where b is zero: such an item needs no solve, so it cannot fail."""
    return residual.masked_fill((b == 0).flatten(1).all(1), 0) if residual.any() else residual


class InverseDifferential:
    """Maps a change of Exp_x(u) back to the change of u, for `(batch, n, p)` frames and tangents.

    In the basis [x q], which holds u, this is a solve with the reduced Jacobian. Outside it, a
    change is only multiplied by a p x p matrix. The adjoint is the same map for the reversed
    geodesic, with the metric applied at both ends.
    """

    def __init__(self, geometry: Geometry, tangent: Tangent, settings: Settings) -> None:
        self.geometry, self.tangent, self.velocity = geometry, tangent, tangent.velocity
        self.goal = settings.derivative_goal(tangent.x)
        self.limit = settings.derivative_limit(tangent.x)
        self._twist = twist_of(geometry, split(self.velocity)[0])
        self._solvers: dict[bool, tuple[Jacobian, Tensor, Tensor]] = {}
        change, f, _ = self._solver(True)[0].whole
        # The reversed geodesic's blocks are the adjoints of this one's, in a turned basis.
        top = add_identity_(change.mH.clone())
        rest = self._twisted(split(self.velocity)[1]) @ f.mH
        self.end = torch.cat([top if self._twist is None else self._twist @ top, rest], 1)

    def _twisted(self, a: Tensor) -> Tensor:
        return a if self._twist is None else a @ self._twist

    def _turn_top(self, a: Tensor, backwards: bool, scale: float = 1.0) -> Tensor:
        """diag(scale exp(B), 1) a, or the same with exp(-B)."""
        if self._twist is None and scale == 1:
            return a
        top, rest = split(a)
        if self._twist is not None:
            top = (self._twist.mH if backwards else self._twist) @ top
        return torch.cat([top * scale, rest], 1)

    def _solver(self, adjoint: bool) -> tuple[Jacobian, Tensor, Tensor]:
        if adjoint not in self._solvers:
            (n, p), velocity = self.tangent.x.shape[-2:], self.velocity
            if adjoint:
                velocity = self._turn_top(self._twisted(-velocity), backwards=True)
            jacobian = Jacobian(self.geometry, velocity, self.goal / tuning.JACOBIAN_MARGIN)
            if n > 2 * p:
                outside = jacobian.inverse_outside()
            else:  # the basis is all of R^n
                outside = torch.zeros_like(split(velocity)[0])
            blow_up = epsilon(outside) * frobenius(outside).nan_to_num(torch.inf)
            outside = outside.masked_fill((blow_up > self.limit).view(-1, 1, 1), 0)
            blow_up = blow_up.masked_fill(blow_up <= self.limit, 0)
            self._solvers[adjoint] = jacobian, outside, blow_up
        return self._solvers[adjoint]

    def outside(self, adjoint: bool) -> Tensor:
        return self._solver(adjoint)[1]

    def solve_inside(
        self, coordinates: Tensor, adjoint: bool, goal: float | None = None
    ) -> tuple[Tensor, Tensor]:
        """The image of the tangent part of `coordinates`, and the relative residual.

        The residual is zero where the `goal` was met. Past `limit`, the image is zero.
        """
        (jacobian, _, blow_up), alpha = self._solver(adjoint), self.geometry.alpha
        if adjoint:
            gap = self._turn_top(self._twisted(coordinates), backwards=True, scale=1 / alpha)
        else:
            gap = jacobian.unrotate(coordinates)
            gap = gap if self._twist is None else gap @ self._twist.mH
        wanted = self.goal if goal is None else goal
        change, residual = jacobian.solve(gap, wanted)
        if adjoint:
            split(change)[0].mul_(alpha)
            change = self._turn_top(jacobian.unrotate(change), backwards=False)
        residual = torch.maximum(residual.masked_fill(residual <= wanted, 0), blow_up)
        return change.masked_fill((residual > self.limit).view(-1, 1, 1), 0), residual

    def solve(self, b: Tensor, adjoint: bool) -> tuple[Tensor, Tensor]:
        """`solve_inside` for a whole n x p matrix."""
        coordinates = self.tangent.coordinates(b)
        inside, residual = self.solve_inside(coordinates, adjoint)
        image = self.tangent.lift(inside, b, coordinates, self.outside(adjoint))
        return image, needed_residual(residual, b)

    def target_gradient(self, inside: Tensor, b: Tensor, coordinates: Tensor, y: Tensor) -> Tensor:
        """The gradient at the target y, given the adjoint's image `inside` of the cotangent b."""
        outside = self.outside(adjoint=True)
        if self.geometry.blocks:
            alignment = self.geometry.diagonal_blocks(self.end.mH @ self.tangent.coordinates(y))
            inside, outside = inside @ alignment, outside @ alignment
        return self.tangent.lift(inside, b, coordinates, outside)

    def base_gradient(self, inside: Tensor, b: Tensor, coordinates: Tensor) -> Tensor:
        """The gradient at x. The log commutes with rotations, so moving x by v changes it by
        Omega(v) u - dExp^-1(Omega(v) z), for the end point z."""
        turned = turn_pullback(coordinates, self.velocity) - turn_pullback(inside, self.end)
        outside = split(self.velocity)[0].mH - self.outside(True) @ split(self.end)[0].mH
        return self.tangent.lift(turned, b, coordinates, outside)
