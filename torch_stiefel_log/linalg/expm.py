"""Matrix exponentials by scaled Taylor sums.

`torch.matrix_exp` loses up to five digits on a single matrix of small norm. These sums are
differentiable; `rotate` has faster ones for the solvers' skew matrices.
"""

import math

from torch import Tensor

from .batches import add_broadcast_product_
from .matrices import add_identity_, epsilon, frobenius, largest

# Past this norm the terms of the series cancel, and squaring is the more accurate way.
_LARGEST_UNSCALED_NORM = 3.0
# Past this one a squaring saves Horner's rule more than its one product.
_LARGEST_HORNER_NORM = 0.5
# Past this one the powers could overflow single precision, so they are scaled first.
_LARGEST_POWERED_NORM = 64.0


def taylor_degree(reach: float, accuracy: float) -> int:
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
        return -(-taylor_degree(reach / 2**halvings, epsilon(x) / 4 / 2**halvings) // 4)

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


def skew_expm1(a: Tensor, square: Tensor, angle: float, order: int) -> Tensor:
    """exp(a) - 1 for skew a, given a^2 and a bound on |a|, with derivatives up to `order`."""
    halvings = _halvings(angle, _LARGEST_HORNER_NORM)
    scale = 0.5**halvings
    degree = taylor_degree(angle * scale, epsilon(a) / 2) + order

    def pair(k: int) -> Tensor:
        odd, even = (scale**j / math.factorial(j) for j in (k, k + 1))
        return (a * odd).add_(square, alpha=even)

    powers = range(1, degree + 1, 2)
    total = pair(powers[-1])
    for k in reversed(powers[:-1]):
        total = add_broadcast_product_(pair(k), total, square)
    for _ in range(halvings):
        total = add_broadcast_product_(2 * total, total, total)
    return total
