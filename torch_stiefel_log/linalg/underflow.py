"""torch's factorisations, made safe from the underflow that structured matrices cause in them.

Eliminating a column of a sparse or repetitive matrix of low rank leaves rounding errors that have
low rank too. So each step shrinks the rest by another epsilon, until it is denormal, and LAPACK
then raises or returns NaN. The input need have no small entry: a constant matrix can do it.
Noise of the size of rounding has full rank, so a second try with it succeeds.
"""

import cmath
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .batches import per_item
from .devices import on_cpu
from .matrices import epsilon
from .noise import fixed_noise

Factorise = Callable[[Tensor], Sequence[Tensor]]


def attempt(factorise: Factorise, a: Tensor, looks: bool = True) -> list[Tensor] | None:
    """The factors, or None if torch raised, or if a look at them finds NaN."""
    try:
        factors = list(factorise(a))
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        return None
    except RuntimeError as error:
        # CUDA's solver reports NaN, and some sizes of batch, with no class of error of its own.
        if "cusolver" in str(error).lower():
            return None
        raise
    if not looks or all(cmath.isfinite(each.detach().sum().item()) for each in factors):
        return factors
    return None


def with_noise(factorise: Factorise, a: Tensor) -> list[Tensor]:
    """The factors of a, changed by rounding. A matrix that is not finite gets NaN, and no error.

    The CPU computes them, since a device's solver may have failed for a reason of its own.
    """
    broken = ~a.isfinite().all(-1).all(-1)
    a = a.masked_fill(per_item(broken, a), 0)
    sizes = a.detach().abs()
    floor = sizes.amax((-2, -1), keepdim=True) / max(a.shape[-2:]) ** 0.5
    noise = epsilon(a) * fixed_noise(a.shape[-2:], a)
    factors = on_cpu(factorise, a + noise * sizes + noise * floor)
    return [each.masked_fill(per_item(broken, each), torch.nan) for each in factors]
