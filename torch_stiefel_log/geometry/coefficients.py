"""A log as x A + N C, with M = x^H y and N = y - x M. A and C are p x p and depend on M alone.

The coefficients are stacked as [A; C], like a reduced velocity.
"""

import torch
from torch import Tensor

from .. import tuning
from ..linalg.batches import add_broadcast_product_, multiply_add
from ..linalg.factorisations import svd, svd_by_gram
from ..linalg.matrices import add_identity_, is_double, skew
from ..linalg.polar import newton_schulz_step
from .metric import Geometry
from .reduced import split

# What raw x and y are multiplied by to become frames, or None.
Roots = tuple[Tensor | None, Tensor | None]


def in_basis(coefficients: Tensor, s: Tensor) -> Tensor:
    """The reduced velocity [A; R] in a basis q with N = q s."""
    a, c = split(coefficients)
    return torch.cat([a, s @ c], -2)


def to_tangent(
    coefficients: Tensor, x: Tensor, y: Tensor, overlap: Tensor, roots: Roots = (None, None)
) -> Tensor:
    a, c = split(coefficients)
    factors = zip(roots, (a - overlap @ c, c), strict=True)
    on_x, on_y = (z if root is None else root @ z for root, z in factors)
    return add_broadcast_product_(y @ on_y, x, on_x)


def aligned_series_log(geometry: Geometry, overlap: Tensor) -> Tensor:
    """An estimate of the log to this very frame from `(batch, p, p)` overlaps, to third order."""
    alpha, k = geometry.alpha, skew(overlap)
    d = add_identity_(k - overlap)
    k_square = k @ k
    a = torch.baddbmm(k, k, torch.add(d * (1 - 2 * alpha / 3), k_square, alpha=(1 - alpha) / 3))
    c = add_identity_(torch.baddbmm(d, d, d, beta=1 / 3, alpha=tuning.FAR_SECOND_ORDER))
    c.add_(k, alpha=alpha - 1).add_(k_square, alpha=(1 - alpha) * (2 - alpha) / 3)
    return torch.cat([geometry.horizontal(a), c], 1)


def series_log(geometry: Geometry, overlap: Tensor) -> Tensor:
    """`aligned_series_log`, after turning a flag's blocks towards those of x."""
    if not geometry.blocks:
        return aligned_series_log(geometry, overlap)
    alignment = geometry.diagonal_blocks(overlap).mH
    for _ in range(tuning.POLAR_STEPS):
        alignment = newton_schulz_step(alignment)
    return in_basis(aligned_series_log(geometry, overlap @ alignment), alignment)


def overlap_svd(overlap: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, the cosines and V^H. Single precision gets them from double, which is also faster."""
    return svd(overlap) if is_double(overlap) else svd_by_gram(overlap)


def grassmann_log(left: Tensor, cosines: Tensor, right: Tensor) -> Tensor:
    """The exact log of a subspace: C = V (theta / sin theta) U^H for M = U cos(theta) V^H."""
    # arccos loses half the digits of a small angle, but this ratio is flat there.
    ratio = 1 / torch.sinc(cosines.clamp_max(1).acos() / torch.pi)
    return torch.cat([torch.zeros_like(left), ((left * ratio.unsqueeze(-2)) @ right).mH], 1)


def length_gradient(
    geometry: Geometry, coefficients: Tensor, overlap: Tensor
) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """For x and for y, the factors of itself and of the other in the gradient of |log|^2 there.

    At x the gradient is -2 m, for the log m lowered by the metric. At y it is twice the lowered
    arrival velocity, which follows because the momentum m x^H - x m^H is conserved.
    """
    a, c = split(coefficients)
    along = multiply_add(a, overlap, c, 2, beta=-2 * geometry.alpha)
    across = multiply_add(c.mH, along - along.mH, overlap, -1, beta=-2)
    return (along, -2 * c), (multiply_add(c @ overlap, overlap.mH, across, -0.5), across)
