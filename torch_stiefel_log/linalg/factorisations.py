"""The library's only calls of eigh, SVD and QR. None raises, and finite matrices get no NaN.

On CUDA, torch forms each QR's Q in a loop over the batch, and loops over all but small SVDs too.
So an accelerator factors the Gram matrix instead, and leaves to the loop only the items that are
too ill-conditioned for that. A device without factorisations leaves them all to the CPU.
"""

from functools import partial

import torch
from torch import Tensor

from .. import tuning
from .batches import cross_gram, gram, per_item, redo
from .devices import cholesky_ex, on_any_device, solve_triangular
from .matrices import frobenius, identity, in_double, in_precision_of, is_double
from .noise import fixed_noise
from .underflow import Factorise, attempt, with_noise

Svd = tuple[Tensor, Tensor, Tensor]

_LONGEST_BATCHED = 32  # the side up to which CUDA has an SVD of whole batches


def on_accelerator(a: Tensor) -> bool:
    return not a.is_cpu


def _is_small(a: Tensor) -> bool:
    return max(a.shape[-2:]) <= _LONGEST_BATCHED


def _would_loop(a: Tensor) -> bool:
    return on_accelerator(a) and not _is_small(a)


def _safely(factorise: Factorise, a: Tensor) -> list[Tensor]:
    # The batched kernels are not LAPACK's, and a look would make each of them wait for the device.
    looks = a.is_cpu or not _is_small(a)
    return attempt(factorise, a, looks) or with_noise(factorise, a)


_direct_svd = partial(_safely, partial(torch.linalg.svd, full_matrices=False))
_direct_svdvals = partial(_safely, lambda a: [torch.linalg.svdvals(a)])


def _direct_qr(a: Tensor, mode: str = "reduced") -> list[Tensor]:
    factorise = partial(torch.linalg.qr, mode=mode)
    if factors := attempt(factorise, a):
        return factors
    # Each column has its own scale, and so its own rounding.
    scale = a.detach().abs().amax(-2, keepdim=True).clamp_min(torch.finfo(a.dtype).tiny)
    q, r = with_noise(factorise, a / scale)
    return [q, r * scale]


@on_any_device
def eigh(a: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of Hermitian matrices, the smallest first, and their eigenvectors."""
    values, vectors = _safely(torch.linalg.eigh, a)
    return values, vectors


@on_any_device
def eigvalsh(a: Tensor) -> Tensor:
    return _safely(lambda z: [torch.linalg.eigvalsh(z)], a)[0]


@on_any_device
def qr(a: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    """As torch's, at any rank. The signs of R's diagonal are arbitrary."""
    direct, (n, p) = partial(_direct_qr, mode=mode), a.shape[-2:]
    if not on_accelerator(a):
        q, r = direct(a)
        return q, r
    columns = a[..., :n]
    if mode == "complete" and p < n:
        columns = torch.cat([a, fixed_noise((n, n - p), a).expand(*a.shape[:-1], n - p)], -1)
    q, r, failed = _cholesky_qr(columns)
    r = torch.cat([r, cross_gram(q, a[..., n:])], -1) if p > n else r[..., :p]
    q, r = redo([q.clone(), r.clone()], failed, direct, (a,))
    return q, r


@on_any_device
def unchecked_qr(a: Tensor) -> tuple[Tensor, Tensor]:
    """torch's own, for matrices that have no structure and may have no values."""
    q, r = torch.linalg.qr(a)
    return q, r


@on_any_device
def svd(a: Tensor) -> Svd:
    """The thin U, the singular values from the largest down, and V^H, at any rank."""
    if _would_loop(a) and not is_double(a):
        return svd_by_gram(a)
    is_narrow = min(a.shape[-2:]) <= _LONGEST_BATCHED
    left, values, right = (
        _on_long_side(_triangle_svd, a) if _would_loop(a) and is_narrow else _direct_svd(a)
    )
    return left, values, right


def svd_in_double(a: Tensor) -> Svd:
    """`svd` with factors in double precision, which err by less than a's own rounding.

    They lie where `in_double(a)` does.
    """
    exact = in_double(a)
    if _would_loop(exact) and not is_double(a):
        return _on_long_side(_gram_svd, exact)
    return svd(exact)


def svd_by_gram(a: Tensor) -> Svd:
    """`svd` in single precision, from the Gram matrix in double."""
    left, values, right = (in_precision_of(a, z) for z in _on_long_side(_gram_svd, in_double(a)))
    return left, values, right


@on_any_device
def svdvals(a: Tensor) -> Tensor:
    """The singular values from the largest down, with their derivatives."""
    if not _would_loop(a) or min(a.shape[-2:]) > _LONGEST_BATCHED:
        return _direct_svdvals(a)[0]
    _, r, failed = _cholesky_qr(a.mT if a.shape[-2] < a.shape[-1] else a)
    return redo([_direct_svdvals(r)[0].clone()], failed, _direct_svdvals, (a,))[0]


def _on_long_side(svd_of_tall: Factorise, a: Tensor) -> Svd:
    is_wide = a.shape[-2] < a.shape[-1]
    left, values, right = svd_of_tall(a.mT if is_wide else a)
    return (right.mT, values, left.mT) if is_wide else (left, values, right)


def _gram_svd(a: Tensor) -> list[Tensor]:
    """It works in double precision, and keeps the digits of single."""
    squares, vectors = eigh(gram(a).neg_())
    values = squares.neg().sqrt()
    factors = [a @ vectors / values.unsqueeze(-2), values, vectors.mH.resolve_conj()]
    failed = ~(values[..., -1] > tuning.GRAM_COSINE * values[..., 0])
    return redo(factors, failed, _direct_svd, (a,))


def _triangle_svd(a: Tensor) -> list[Tensor]:
    q, r, failed = _cholesky_qr(a)
    turn, values, right = _direct_svd(r)
    return redo([q @ turn, values, right.resolve_conj()], failed, _direct_svd, (a,))


def _cholesky_qr(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Q and R of tall or square matrices, and the items for which they are only placeholders.

    One pass leaves Q off by epsilon times the squared condition number. Where that is well under
    one, a second pass makes the factors as exact as Householder's. The first only preconditions,
    so it needs no derivative.
    """
    first, info = cholesky_ex(gram(a.detach()), upper=True)
    one, failed = identity(first), info != 0
    first = torch.where(per_item(failed, a), one, first)
    q = solve_triangular(first, a, upper=True, left=False)
    products = gram(q)
    failed = failed | ~(frobenius(products.detach() - one) < tuning.WELL_CONDITIONED)
    second = cholesky_ex(torch.where(per_item(failed, a), one, products), upper=True).L
    q = solve_triangular(second, q, upper=True, left=False)
    return q, torch.where(per_item(failed, a), one, second @ first), failed
