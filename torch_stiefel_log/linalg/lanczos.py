"""The pseudo-inverse of a symmetric operator that may have flat directions."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import tuning
from .factorisations import eigh
from .matrices import frobenius, from_real_vectors, sym, unit_scale
from .secants import RowSums, as_rows


def solve_without_flat(
    operator: Callable[[Tensor], Tensor], b: Tensor, goal: float, flat: float
) -> tuple[Tensor, Tensor, Tensor]:
    """x from the eigenvalues over `flat` in modulus, the residual, and b's share in the others."""
    scale, sums = unit_scale(b), RowSums(b)
    new = as_rows(b / scale)
    size, basis, images = sums.length(new), new[:, :0], new[:, :0]
    going, limit = size > 0, min(tuning.KRYLOV_SIZE, new.shape[-1])
    for count in range(1, limit + 1):
        basis = torch.cat([basis, sums.unit(new, going)], 1)
        new = as_rows(operator(from_real_vectors(basis[:, -1].contiguous(), b)))
        images = torch.cat([images, new], 1)
        for _ in range(2):
            new = new.baddbmm(sums.products(new, basis), basis, alpha=-1)
        going = going & (frobenius(new) > goal)
        if count % tuning.LANCZOS_STRIDE and count < limit:
            continue
        values, vectors = eigh(sym(sums.products(basis, images)))
        first, is_flat = vectors[:, 0], values.abs() < flat
        parts = torch.stack([torch.where(is_flat, 0.0, first / values), first * is_flat], 1)
        weights = parts @ vectors.mT
        residual = frobenius(new) * weights[..., -1].abs().sum(1)
        if not (going := going & (residual > goal)).any():
            break
    solution = weights[:, :1] @ basis * size.view(-1, 1, 1) * scale
    return from_real_vectors(solution, b), residual, frobenius(weights[:, 1:]) * (size > 0)
