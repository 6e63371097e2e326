"""Matrix exponentials by scaled Taylor sums.

`torch.matrix_exp` loses up to five digits on a single matrix of small norm. These sums are
differentiable; `rotate` has faster ones for the solvers' skew matrices.
"""

import math

from torch import Tensor

from .matrices import add_identity_, epsilon, frobenius, largest

# Past this norm the terms of the series cancel, and squaring is the more accurate way.
_LARGEST_UNSCALED_NORM = 3.0
# Past this one the powers could overflow single precision, so they are scaled first.
_LARGEST_POWERED_NORM = 64.0


def _degree(reach: float, accuracy: float) -> int:
    """The lowest degree whose first dropped term is under `accuracy` at norm `reach`."""
    degree, dropped = 1, reach * reach / 2
    while dropped > accuracy:
        degree += 1
        dropped *= reach / (degree + 1)
    return degree


def _halvings(reach: float, limit: float) -> int:
    return math.ceil(math.log2(reach / limit)) if reach > limit else 0


def _square(x: Tensor, times: int) -> Tensor:
    for _ in range(times):
        x = x @ x
    return x


def _reach(bound: Tensor) -> float:
    # Derivatives of the series need terms that its value at a small norm does not.
    return max(largest(bound), float(bound.requires_grad))


def expm(x: Tensor) -> Tensor:
    """exp(x) to rounding, for finite `(..., s, s)` matrices that are close to normal."""
    square = x @ x
    powers = x, square, square @ x, square @ square
    reach = _reach(frobenius(powers[3])) ** 0.25
    if not reach <= _LARGEST_POWERED_NORM:
        halvings = math.ceil(math.log2(largest(frobenius(x))))
        return _square(expm(x / 2**halvings), halvings)

    def blocks_for(halvings: int) -> int:
        return -(-_degree(reach / 2**halvings, epsilon(x) / 4 / 2**halvings) // 4)

    halvings = _halvings(reach, _LARGEST_UNSCALED_NORM)
    if blocks_for(halvings + 1) < blocks_for(halvings):
        halvings += 1
    # Paterson-Stockmeyer: Horner's rule in x^4, over blocks of four terms.
    blocks = blocks_for(halvings)
    terms = [0.5 ** (halvings * k) / math.factorial(k) for k in range(4 * blocks + 1)]
    total = powers[3] * terms[-1]
    for block in reversed(range(blocks)):
        for power in (3, 2, 1):
            total.add_(powers[power - 1], alpha=terms[4 * block + power])
        add_identity_(total, terms[4 * block])
        if block:
            total = total @ powers[3]
    return _square(total, halvings)


def csr_ssr(h: Tensor) -> tuple[Tensor, Tensor]:
    """cos(sqrt h) and sin(sqrt h) / sqrt h, for positive semidefinite `(..., p, p)` matrices."""
    reach = _reach(frobenius(h)) ** 0.5
    halvings = _halvings(reach, 2.0)
    step = h * -(0.25**halvings)
    csr, ssr = add_identity_(step / 2), add_identity_(step / 6)
    power = step
    for k in range(2, _degree(reach / 2**halvings, epsilon(h) / 4) // 2 + 1):
        power = power @ step
        csr.add_(power, alpha=1 / math.factorial(2 * k))
        ssr.add_(power, alpha=1 / math.factorial(2 * k + 1))
    for _ in range(halvings):
        csr, ssr = add_identity_(2 * (csr @ csr), -1.0), ssr @ csr
    return csr, ssr
