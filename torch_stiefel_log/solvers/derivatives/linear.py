"""Linear solves with the reduced Jacobian."""

import torch
from torch import Tensor

from ...geometry.jacobian import Jacobian
from ...linalg.gmres import gmres
from ...linalg.matrices import epsilon, frobenius, largest

_MAX_KRYLOV_SIZE = 300
# Plain refinement is cheaper than GMRES while each step shrinks every residual this much.
_FAST_CONTRACTION = 0.03


def solve_jacobian(
    jacobian: Jacobian,
    gap: Tensor,
    tolerance: float | Tensor,
    max_iterations: int = _MAX_KRYLOV_SIZE,
) -> tuple[Tensor, Tensor]:
    """The change of velocity that moves the end point by `gap`, and the relative residual."""

    def operator(vector: Tensor, allowed_error: float) -> tuple[Tensor, list[Tensor]]:
        step = jacobian.precondition(vector)
        return jacobian(step, allowed_error / 3), [step]

    # Scaled to its largest entry, since the squares in a norm underflow for tiny gradients.
    peak = gap.abs().amax((1, 2), keepdim=True)
    gap = gap / peak.masked_fill(peak == 0, 1)
    size = frobenius(gap).clamp_min_(1)
    change, residual = torch.zeros_like(gap), torch.ones_like(size)
    excess = largest(residual / tolerance)
    while excess > 1 and jacobian.is_mild:
        image, (step,) = operator(gap, 1 / excess)
        gap = gap - image
        change, residual = change.add_(step), frobenius(gap) / size
        before, excess = excess, largest((residual / tolerance).nan_to_num_(0))
        if excess > _FAST_CONTRACTION * before:
            break
    if excess > 1:
        limit = min(max_iterations, gap.shape[1:].numel() * (2 if gap.is_complex() else 1))
        remaining = tolerance / residual.clamp_min(epsilon(gap))
        (change,), gain = gmres(operator, gap, [change], remaining, limit)
        residual = residual * gain
    return change.mul_(peak), residual
