"""Orthonormal factors of matrices."""

import math

import torch
from torch import Tensor

from .. import tuning
from .batches import gram as gram_of
from .devices import cholesky_ex, inv_ex, solve_triangular
from .factorisations import qr, svd, unchecked_qr
from .matrices import (
    add_identity_,
    epsilon,
    frobenius,
    identity,
    in_double,
    in_precision_of,
    largest,
    phase,
)
from .tall import part_length


def _for_lapack(a: Tensor) -> Tensor:
    """LAPACK sums a column in sequence, so a long one is factored in double precision."""
    return in_double(a) if part_length(a, a.shape[-1]) else a


def polar_by_svd(a: Tensor) -> Tensor:
    """A nearest matrix with orthonormal columns, at any rank."""
    left, _, right = svd(_for_lapack(a))
    return in_precision_of(a, left @ right)


def polar(a: Tensor) -> Tensor:
    """The same, by a few products if the singular values are close, which is faster."""
    gram, tiny = gram_of(a), torch.finfo(a.dtype).tiny ** 0.5
    scale = gram.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None].clamp_min(tiny)
    gram /= scale
    if (drift := largest(frobenius(gram - identity(gram)))) < tuning.WELL_CONDITIONED:
        return a @ (inverse_root(gram, drift) * scale.rsqrt())
    return polar_by_svd(a)


def newton_schulz_step(a: Tensor) -> Tensor:
    """Move singular values in (0, sqrt 3) towards one, quadratically once they are close."""
    return a @ add_identity_(gram_of(a).mul_(-0.5), 1.5)


def inverse_root(gram: Tensor, drift: float, order: int = 0) -> Tensor:
    """gram^(-1/2) and its derivatives up to `order`, given |gram - 1| <= drift < 1."""
    # Each step squares the error, and each derivative takes one factor of it back.
    factors = math.log(epsilon(gram)) / math.log(max(drift, epsilon(gram))) + order
    root = add_identity_(gram * -0.5, 1.5)
    for _ in range(math.ceil(math.log2(factors)) - 1):
        root = root @ add_identity_((root @ gram @ root).mul_(-0.5), 1.5)
    return root


def inverse(a: Tensor, drift: float, accuracy: float) -> Tensor:
    """Given |a - 1| <= drift. A few products are faster than a factorisation."""
    if not drift < tuning.NEUMANN_DRIFT:
        exact: Tensor = inv_ex(a).inverse
        return exact
    power = add_identity_(-a)
    total = add_identity_(power.clone())
    while (drift := drift * drift) > max(accuracy, epsilon(a)):
        power = power @ power
        total = total.baddbmm(total, power)
    return total


def upper_inverse(upper: Tensor) -> Tensor:
    """A solve from the right is up to twice as fast as one from the left."""
    inverse: Tensor = solve_triangular(upper, identity(upper), upper=True, left=False)
    return inverse


def cholesky_orthonormalise(a: Tensor) -> Tensor:
    """The Q of a QR decomposition with positive diagonal, for well-conditioned matrices."""
    return a @ upper_inverse(cholesky_ex(gram_of(a), upper=True).L)


def complement(frame: Tensor, towards: Tensor) -> Tensor:
    """min(p, n - p) orthonormal columns normal to `frame` whose span with it holds `towards`."""
    return gram_schmidt(torch.cat([frame, towards], -1))[..., frame.shape[-1] :]


def gram_schmidt(a: Tensor) -> Tensor:
    """The Q of a QR decomposition with a positive diagonal, at any rank."""
    return in_precision_of(a, _with_positive_diagonal(*qr(_for_lapack(a))))


def orthonormalise(gaussian: Tensor) -> Tensor:
    """The same for random matrices. It reads no value, so it works on `meta` and in a graph."""
    return _with_positive_diagonal(*unchecked_qr(gaussian))


def _with_positive_diagonal(q: Tensor, r: Tensor) -> Tensor:
    return q * phase(r.diagonal(dim1=-2, dim2=-1).unsqueeze(-2))
