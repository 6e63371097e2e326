"""Norms of wide matrices, from their products with a few fixed random vectors.

With eight Gaussian probes, a Frobenius norm comes out ten times too low once in 1e7, and a hundred
times once in 1e15. That is enough where the cost is a few roundings.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .. import tuning
from .matrices import frobenius, largest
from .noise import fixed_noise


@functools.lru_cache(maxsize=64)
def _probes(p: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        noise = fixed_noise((p, tuning.PROBES), torch.empty(0, dtype=dtype, device=device))
        return noise.mT.contiguous() / math.sqrt(tuning.PROBES)


def probed_norm(apply: Callable[[Tensor], Tensor], like: Tensor) -> float:
    """The largest Frobenius norm in a batch of linear maps on rows like those of `like`."""
    return largest(frobenius(apply(_probes(like.shape[-1], like.dtype, like.device))))


def largest_eigenvalue(hermitian: Tensor) -> float:
    """In modulus, over a batch, from above. The Frobenius norm overstates it by up to sqrt(p)."""
    hermitian = hermitian.detach() if hermitian.requires_grad else hermitian
    bound, p = largest(frobenius(hermitian)), hermitian.shape[-1]
    # A series at a large norm has so many terms that narrower matrices gain too.
    if p * min(max(bound, 1), 4) <= tuning.PROBED_COLUMNS or not 1e-4 < bound < math.inf:
        return bound

    def power(vectors: Tensor) -> Tensor:
        for _ in range(tuning.PROBE_POWER):
            vectors = vectors @ hermitian / bound
        return vectors

    return bound * min(1.0, float(probed_norm(power, hermitian) ** (1 / tuning.PROBE_POWER)))
