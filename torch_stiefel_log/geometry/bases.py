"""Ways to write the normal part N = y - x M of a target as q s, with orthonormal q."""

import torch
from torch import Tensor

from .. import tuning
from ..linalg.batches import gram as gram_of
from ..linalg.matrices import add_identity_, epsilon, frobenius, identity
from ..linalg.polar import complement
from .frames import gram_noise


class CholeskyBasis:
    """s^H s = 1 - M^H M, so q is never formed and n never enters."""

    def __init__(self, overlap: Tensor) -> None:
        noise = gram_noise(overlap)
        lift = tuning.NOISE_ROUNDINGS * noise
        shifted = add_identity_(gram_of(overlap).neg_(), 1 - lift)
        # Directions of N below the noise are lifted above it, where they do no harm.
        jitter = (lift * (torch.linalg.cholesky_ex(shifted).info != 0)).to(overlap.real.dtype)
        lower, info = torch.linalg.cholesky_ex(add_identity_(shifted, (lift + jitter).unsqueeze(1)))
        self._failed = info != 0
        self.s: Tensor = lower.mH
        self._error = noise + jitter / 2

    def coefficients(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """C with s C = R, and an estimate of how far its use moves the end point."""
        c = torch.linalg.solve_triangular(self.s, r, upper=True)
        return c, (self._error * frobenius(c.mH @ c)).masked_fill(self._failed, torch.inf)


def normal_basis(x: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
    """min(p, n - p) columns q normal to x, and r with q r = `normal`.

    For n > 2p, q is shorter than one in directions where `normal` vanishes. It then stands for
    a basis of a larger space, in which `normal` has a further part of the size of rounding.
    """
    if x.shape[-2] > 2 * x.shape[-1]:
        gram = gram_of(normal)
        ridge = frobenius(gram).add_(epsilon(x)).mul_(tuning.NOISE_ROUNDINGS * epsilon(x))
        lower, info = torch.linalg.cholesky_ex(add_identity_(gram, ridge.unsqueeze(1)))
        if not info.any():
            inverse = torch.linalg.solve_triangular(lower, identity(lower), upper=False)
            return normal @ inverse.mH, lower.mH
    q = complement(x, normal)
    return q, q.mH @ normal


def bounded_coefficients(s: Tensor, r: Tensor, limit: float) -> Tensor:
    """C with s C = R, but for the directions in which |C| would pass `limit`.

    Those belong to a geodesic that leaves the span of [x y]. Its mirror image is as short, and
    the result is the average of the two.
    """
    left, values, right = torch.linalg.svd(s, full_matrices=False)
    rows = left.mH @ r
    usable = torch.linalg.vector_norm(rows, dim=-1) < limit * values
    c: Tensor = right.mH @ (rows * torch.where(usable, 1 / values, 0.0).unsqueeze(-1))
    return c
