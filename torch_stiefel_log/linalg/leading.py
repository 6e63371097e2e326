"""The leading left singular vectors of F, and their gradient where the singular values are apart.

All is in double precision. Only the short side's singular vectors are kept, so that nothing is
larger than F, and no formula divides by a singular value past the first p.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .batches import cross_gram, gram, redo
from .factorisations import svd_in_double
from .matrices import in_double, is_double, phase

Eigh = Callable[[Tensor], tuple[Tensor, Tensor]]

# Of the largest singular value. A Gram matrix in double then gives the vectors to 1e-8, and
# rounding in single precision is far from making a tie.
_CLEAR_GAP = 1e-4
# Between these, neither the gradient in single precision nor a fourth power in double overflows.
_SMALLEST_CLEAR, _LARGEST_CLEAR = 1e-30, 1e60


class Spectrum(NamedTuple):
    basis: Tensor  # the short side's singular vectors, (..., k, k); the first p have their phases
    values: Tensor  # (..., 1, k), from the largest down
    peaks: Tensor  # (..., 1, p): the sample with the largest loading on each vector


def leading_vectors(features: Tensor, p: int, eigh: Eigh) -> tuple[Tensor, Spectrum]:
    """The p vectors, each turned so that its largest loading is positive."""

    def by_svd(features: Tensor) -> list[Tensor]:
        left, values, right = svd_in_double(features)
        basis = left if _is_wide(features) else right.mH.resolve_conj()
        loadings = cross_gram(in_double(features), left[..., :p])
        return _with_phases(left[..., :p], loadings, basis, values.unsqueeze(-2))

    if is_double(features):
        found = by_svd(features)
    else:
        found = _by_gram(in_double(features), p, eigh)
        if (unclear := ~is_clear(found[2], p)).any():
            found = redo(found, unclear, by_svd, (in_double(features),))
    return found[0], Spectrum(*found[1:])


def is_clear(values: Tensor, p: int) -> Tensor:
    """Whether each item's first p singular values are apart from all others, and from zero."""
    values = torch.nn.functional.pad(values[..., 0, :], (0, 1))[..., : p + 1]
    top, gap = values[..., 0], (values[..., :-1] - values[..., 1:]).amin(-1)
    return (gap > _CLEAR_GAP * top) & (top > _SMALLEST_CLEAR) & (top < _LARGEST_CLEAR)


def peak_phases(loadings: Tensor, peaks: Tensor) -> Tensor:
    """What makes the loadings at the peaks positive, a rule that rotations keep."""
    peak = loadings.gather(-2, peaks)
    sizes = peak.detach().abs()
    visible = sizes > torch.finfo(sizes.dtype).eps * sizes.amax(-1, keepdim=True)
    return phase(torch.where(visible, peak, 1.0)).conj()


def leading_pullback(features: Tensor, spectrum: Spectrum, b: Tensor) -> tuple[Tensor, Tensor]:
    """For the items that are clear, the gradient in F of <b, vectors>, as L and R of L R^H.

    A vector x with the value s moves by G (dF F^H + F dF^H) x, where G is the inverse of
    s^2 - F F^H away from x. So with z = G b, the gradient is z (F^H x)^H + x (F^H z)^H. A factor s
    goes from F^H x to z, so that no part is larger than the gradient.
    """
    (basis, values, peaks), p = spectrum, b.shape[-1]
    first, s, squares = basis[..., :p], values[..., :p], values.square()
    inverse_gaps = (squares[..., :p] - squares.mT).reciprocal_()
    inverse_gaps.diagonal(dim1=-2, dim2=-1).zero_()
    if b.is_complex():  # the phase follows the peak's loading
        x, loadings = _vectors_and_loadings(features, basis, values, p)
        rate = 1j * (x.conj() * b).imag.sum(-2, True) / loadings.gather(-2, peaks).real
        turn = torch.zeros_like(loadings).scatter_(-2, peaks, rate)
        b = b - features @ turn
    if _is_wide(features):
        z = _times(basis, _times(basis.mH, b) * inverse_gaps)
        left = torch.cat([z * s, first], -1)
        right = _times(features.mH, torch.cat([first / s, z], -1))
    else:  # there F^H z = V diag(inverse_gaps) V^H F^H b, and s^2 z = b - x x^H b + F F^H z
        seen = _times(basis.mH, cross_gram(b, features).mH)
        pulled, along = _times(basis, seen * inverse_gaps), seen.diagonal(0, -2, -1).unsqueeze(-2)
        left = _times(features, torch.cat([(pulled - first * (along / s**2)) / s, first / s], -1))
        left[..., :p].addcdiv_(b, s)
        right = torch.cat([first, pulled], -1)
    if b.is_complex():
        right[..., p:] -= turn
    return left, right


def _times(a: Tensor, narrow: Tensor) -> Tensor:
    """a @ narrow. Batched products are about twice as fast with the result's long side last."""
    return (narrow.mT @ a.mT).mT


def _is_wide(features: Tensor) -> bool:
    return features.shape[-2] <= features.shape[-1]


def _by_gram(features: Tensor, p: int, eigh: Eigh) -> list[Tensor]:
    squares, basis = eigh(gram(features.mH if _is_wide(features) else features).neg_())
    values = squares.neg().clamp_min_(0).sqrt_().unsqueeze(-2)
    return _with_phases(*_vectors_and_loadings(features, basis, values, p), basis, values)


def _vectors_and_loadings(
    features: Tensor, basis: Tensor, values: Tensor, p: int
) -> tuple[Tensor, Tensor]:
    """x and F^H x."""
    first, values = basis[..., :p], values[..., :p]
    if _is_wide(features):
        return first, _times(features.mH, first)
    return _times(features, first / values), first * values


def _with_phases(x: Tensor, loadings: Tensor, basis: Tensor, values: Tensor) -> list[Tensor]:
    peaks = loadings.abs().max(-2, keepdim=True).indices
    phases = peak_phases(loadings, peaks)
    x = x * phases
    basis[..., : x.shape[-1]] *= phases
    return [x, basis, values, peaks]
