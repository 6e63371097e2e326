"""Orthonormal bases [x q] that hold a target, or a tangent."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import tuning
from ..linalg.batches import cross_gram
from ..linalg.batches import gram as gram_of
from ..linalg.devices import cholesky_ex, solve_triangular
from ..linalg.factorisations import svd
from ..linalg.matrices import add_identity_, epsilon, frobenius
from ..linalg.polar import complement, upper_inverse
from .frames import gram_noise
from .metric import Geometry
from .reduced import split


def _sines(overlap: Tensor, lift: float | Tensor) -> tuple[Tensor, Tensor]:
    """The triangular s with s^H s = 1 + lift - M^H M, and where there is none."""
    s, info = cholesky_ex(add_identity_(gram_of(overlap).neg_(), 1 + lift), upper=True)
    return s, info != 0


class CholeskyBasis:
    """y - x M = q s, where s^H s = 1 - M^H M, so q is never formed and n never enters."""

    def __init__(self, overlap: Tensor) -> None:
        noise, (self.s, self._failed) = gram_noise(overlap), _sines(overlap, 0.0)
        # Directions that are lost in the noise are lifted above it, where they do no harm.
        lift = tuning.NOISE_ROUNDINGS * noise * self._failed.to(overlap.real.dtype)
        if self._failed.any():
            self.s, self._failed = _sines(overlap, lift.unsqueeze(1))
        self._error = noise + lift / 2

    def coefficients(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """C with s C = R, and an estimate of how far its use moves the end point."""
        c = solve_triangular(self.s.mH, r.mH, upper=False, left=False).mH
        return c, (self._error * frobenius(c.mH @ c)).masked_fill(self._failed, torch.inf)


@dataclass
class Tangent:
    """The `velocity` [A; R] in a basis [x q]."""

    x: Tensor
    q: Tensor
    velocity: Tensor

    def coordinates(self, b: Tensor) -> Tensor:
        return torch.cat([cross_gram(self.x, b), cross_gram(self.q, b)], 1)

    def lift(self, inside: Tensor, b: Tensor, coordinates: Tensor, outside: Tensor) -> Tensor:
        """[x q] inside + (the part of b outside the basis) outside."""
        top, rest = split(torch.baddbmm(inside, coordinates, outside, alpha=-1))
        return (b @ outside).baddbmm_(self.x, top).baddbmm_(self.q, rest)


def tangent_in_basis(geometry: Geometry, x: Tensor, u: Tensor) -> Tangent:
    """For n > 2p, q is shorter than one in directions where u's normal part vanishes. It then
    stands for a basis of a larger space, in which u has a further part of the size of rounding."""
    along = cross_gram(x, u)
    a, normal = geometry.horizontal(along), torch.baddbmm(u, x, along, alpha=-1)
    if x.shape[-2] > 2 * x.shape[-1]:
        gram = gram_of(normal)
        ridge = frobenius(gram).add_(epsilon(x)).mul_(tuning.NOISE_ROUNDINGS * epsilon(x))
        r, info = cholesky_ex(add_identity_(gram, ridge.unsqueeze(1)), upper=True)
        if not info.any():
            return Tangent(x, normal @ upper_inverse(r), torch.cat([a, r], 1))
    q = complement(x, normal)
    return Tangent(x, q, torch.cat([a, cross_gram(q, normal)], 1))


def bounded_coefficients(s: Tensor, r: Tensor, limit: float) -> Tensor:
    """C with s C = R, but for the directions in which |C| would pass `limit`.

    Those belong to a geodesic that leaves the span of [x y]. Its mirror image is as short, and
    the result is the average of the two.
    """
    left, values, right = svd(s)
    rows = left.mH @ r
    usable = torch.linalg.vector_norm(rows, dim=-1) < limit * values
    return right.mH @ (rows * torch.where(usable, 1 / values, 0.0).unsqueeze(-1))
