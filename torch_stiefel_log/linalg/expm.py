"""Matrix exponentials by scaled Taylor sums.

`torch.matrix_exp` loses up to five digits on a single matrix of small norm.
"""

import math

import torch
from torch import Tensor

from .. import tuning
from .batches import add_broadcast_product_
from .matrices import add_identity_, epsilon, frobenius, largest


def largest_eigenvalue(hermitian: Tensor) -> float:
    """In modulus, over a batch, from above. The Frobenius norm overstates it by up to sqrt(p)."""
    hermitian = hermitian.detach() if hermitian.requires_grad else hermitian
    bound = largest(frobenius(hermitian))
    # The square's norm gives a closer bound, worth its product if the series is long.
    if hermitian.shape[-1] * min(bound, 4) > tuning.LOOSE_BOUND:
        return min(bound, math.sqrt(largest(frobenius(hermitian @ hermitian))))
    return bound


def taylor_degree(reach: float, accuracy: float) -> int:
    """The lowest degree whose first dropped term is under `accuracy` at norm `reach`."""
    degree, dropped = 1, reach * reach / 2
    while dropped > accuracy:
        degree += 1
        dropped *= reach / (degree + 1)
    return degree


def halvings_for(reach: float, limit: float) -> int:
    return math.ceil(math.log2(reach / limit)) if reach > limit else 0


def skew_expm1(a: Tensor, accuracy: float = 0.0, order: int = 0) -> Tensor:
    """exp(a) - 1 for finite, nearly skew a, with derivatives up to `order`."""
    square = a @ a
    angle = math.sqrt(largest_eigenvalue(square))
    halvings = halvings_for(angle, tuning.LARGEST_HORNER_NORM)
    scale = 0.5**halvings
    a, square = (scale * a, scale**2 * square) if halvings else (a, square)
    degree = taylor_degree(angle * scale, max(scale * accuracy, epsilon(a) / 2)) + order

    def pair(k: int) -> Tensor:
        odd, even = (1 / math.factorial(j) for j in (k, k + 1))
        return (a * odd).add_(square, alpha=even)

    powers = range(1, degree + 1, 2)
    total = pair(powers[-1])
    for k in reversed(powers[:-1]):
        total = add_broadcast_product_(pair(k), total, square)
    for _ in range(halvings):
        total = add_broadcast_product_(2 * total, total, total)
    return total


def skew_expm(a: Tensor, order: int = 0, accuracy: float = 0.0) -> Tensor:
    return add_identity_(skew_expm1(a, accuracy, order))


def mean_conjugate(a: Tensor, first: Tensor, last: Tensor) -> Tensor | None:
    """The mean of exp(ta) w exp(-ta) over t in [0, 1], from its values at both ends.

    All are batches of skew matrices. This is Hermite's rule on the derivatives at the ends, which
    are commutators with a and take one product each. None if a is so long that its terms cancel.
    """
    angle = math.sqrt(largest_eigenvalue(a @ a))
    if not angle <= tuning.LONG_ANGLE:
        return None
    terms, error = 1, angle**2 / 3
    while error > epsilon(a):
        terms += 1
        error *= angle**2 / (4 * terms**2 - 1)
    weights = [math.comb(terms, k) / math.perm(2 * terms, k) for k in range(1, terms + 1)]
    ends = first + last, first - last  # for derivatives of even and of odd order
    mean = ends[(terms - 1) % 2] * weights[-1]
    for k in reversed(range(terms - 1)):
        half = torch.baddbmm(ends[k % 2], a, mean, beta=weights[k] / 2)
        mean = half - half.mH
    return mean
