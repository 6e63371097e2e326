"""The action of exp(x) for skew x, by Chebyshev polynomials in x^2.

The spectrum lies on a segment of the imaginary axis, where these need about three quarters of
Taylor's degree, and every product but one is with the few rows that are being rotated.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy.special import jv
from torch import Tensor

from .matrices import epsilon, frobenius, identity

_REACH_LEVELS_PER_OCTAVE = 8

# The terms (even + odd x) x^k of a polynomial as (even, odd, k), from the highest k.
Terms = list[tuple[float, float, int]]


@functools.cache
def _coefficients(level: int, digits: int, pieces: int) -> Terms:
    """The polynomial for exp(x / pieces), whose angles are at most the `level`'s reach."""
    reach, degree = 2 ** (level / _REACH_LEVELS_PER_OCTAVE), 3
    while 2.5 * (reach / 2) ** (degree + 1) / math.factorial(degree + 1) > 10.0**-digits:
        degree += 2
    orders = np.arange(degree + 1)
    # Jacobi-Anger: exp(i r t) = sum_k (2 - [k = 0]) i^k J_k(r) T_k(t), with signs for x = i r t.
    signs = (-1.0) ** (orders // 2)
    series = np.where(orders, 2, 1) * signs * jv(orders, reach)
    monomials = (chebyshev.cheb2poly(series) * signs / (reach * pieces) ** orders).tolist()
    return list(zip(monomials[::2], monomials[1::2], range(0, degree, 2), strict=True))[::-1]


def _largest_eigenvalue_bound(square: Tensor) -> Tensor:
    """For -x^2, whose eigenvalues are the squared angles. Real angles come in pairs."""
    size, pairing = square.shape[-1], 1 if square.is_complex() else 0.5**0.5
    norm = frobenius(square)
    if size < 32 or square.numel() < 4096:  # too little to gain for the further operations
        return norm.mul_(pairing)
    # Many similar eigenvalues inflate the norm, but not their deviation from the mean.
    mean = square.diagonal(dim1=1, dim2=2).real.sum(1).div_(size)
    return mean.add_(norm.square_().addcmul_(mean, mean, value=-size).abs_().sqrt_(), alpha=pairing)


class Rotation:
    """exp(x) for a batch of skew matrices, to `accuracy` wherever `angle` <= `reach`.

    Some operands are written as the adjoint of their adjoint, which bmm multiplies faster.
    """

    def __init__(self, x: Tensor) -> None:
        self._x, self._negative_square = x, torch.bmm(x, x.mH)
        self.angle = _largest_eigenvalue_bound(self._negative_square).sqrt_()

    def _plan(self, reach: float, accuracy: float) -> tuple[int, Terms]:
        """Into how many equal pieces to cut the rotation, and the polynomial for one."""
        # Over a longer stretch the polynomial's terms would cancel.
        stretch = min(4.5, max(2.0, math.log(accuracy / epsilon(self._x))))
        pieces = max(1, math.ceil(reach / stretch))
        level = math.ceil(_REACH_LEVELS_PER_OCTAVE * math.log2(max(reach / pieces, 1e-4)))
        return pieces, _coefficients(level, math.ceil(-math.log10(accuracy / pieces)), pieces)

    def _horner(self, rows: Tensor | None, terms: Terms) -> list[Tensor]:
        """The partial sums of rows @ polynomial(x), each over its `even` but for the last."""
        square = self._negative_square.mH
        turned = self._x if rows is None else torch.bmm(rows, self._x.mH)
        start, sign = (identity(self._x), 1) if rows is None else (rows, -1)
        sums: list[Tensor] = []
        for index, (even, odd, _) in enumerate(terms):
            term = torch.add(start, turned, alpha=sign * odd / even)
            if index:
                term.baddbmm_(sums[-1], square, alpha=-terms[index - 1][0] / even)
            sums.append(term)
        sums[-1].mul_(terms[-1][0])
        return sums

    def apply(self, rows: Tensor | None, reach: float, accuracy: float) -> Tensor:
        """rows @ exp(x), or exp(x) itself for None."""
        pieces, terms = self._plan(reach, accuracy)
        result = self._horner(rows, terms)[-1]
        for _ in range(pieces - 1):
            result = self._horner(result, terms)[-1]
        return result

    def average(self, rows: Tensor, reach: float, accuracy: float) -> Tensor:
        """rows @ the integral of exp(t x) over [0, 1]."""
        pieces, terms = self._plan(reach, accuracy)
        total = rows
        for _ in range(pieces - 1):
            total = rows + self._horner(total, terms)[-1]
        integral = [(even / (k + 1) / pieces, odd / (k + 2) / pieces, k) for even, odd, k in terms]
        return self._horner(total, integral)[-1]

    def derivative(
        self, rows: Tensor, reach: float, accuracy: float
    ) -> Callable[[Tensor, float], Tensor]:
        """The map from a skew direction to the derivative of rows @ exp(x) along it.

        Its second argument is the relative error that will do for this direction.
        """
        # A polynomial's slope is less exact than its value.
        pieces, terms = self._plan(reach, accuracy * min(max(reach, 1e-4), 1) / 10)
        rows = rows.contiguous()  # or bmm falls back to a loop over the batch
        sweeps = [[rows, *self._horner(rows, terms)]]
        for _ in range(pieces - 1):
            sweeps.append([sweeps[-1][-1], *self._horner(sweeps[-1][-1], terms)])
        square = self._negative_square.mH
        slopes = [pieces * abs(even) * k * reach ** (k - 1) for even, _, k in terms[:-2]]

        def along(direction: Tensor, allowed_error: float) -> Tensor:
            first = sum(slope < allowed_error for slope in itertools.accumulate(slopes))
            half = torch.bmm(direction, self._x.mH)
            square_change = (half + half.mH).mH
            change: Tensor | None = None
            for start, *sums in sweeps:
                total = turned = torch.bmm(start, direction.mH)
                if change is not None:
                    turned.baddbmm_(change, self._x.mH)
                for index, (even, odd, _) in enumerate(terms[first:], first):
                    term = turned * (-odd / even)
                    if change is not None:
                        term += change
                    if index > first:
                        weight = -terms[index - 1][0] / even
                        term.baddbmm_(total, square, alpha=weight)
                        term.baddbmm_(sums[index - 1], square_change, alpha=weight)
                    total = term
                change = total.mul_(terms[-1][0])
            return total

        return along
