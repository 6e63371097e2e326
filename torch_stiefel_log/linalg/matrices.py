"""Small operations on batches of real or complex matrices."""

import torch
from torch import Tensor

from .devices import cholesky_ex, convert, has_double
from .tall import part_length


def skew(a: Tensor) -> Tensor:
    return (a - a.mH).mul_(0.5)


def sym(a: Tensor) -> Tensor:
    return (a + a.mH).mul_(0.5)


def identity(like: Tensor) -> Tensor:
    """The leading columns of the identity, with the matrix shape of `like`."""
    return torch.eye(like.shape[-2], like.shape[-1], dtype=like.dtype, device=like.device)


def add_identity_(a: Tensor, multiple: float | Tensor = 1.0) -> Tensor:
    a.diagonal(dim1=-2, dim2=-1).add_(multiple)
    return a


def _takes_one_sum(a: Tensor) -> bool:
    """Whether `torch.dot` and `vector_norm` are vectorised for a, and accurate at its length."""
    return a.is_contiguous() and not a.is_complex() and not part_length(a)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Re tr(a^H b) for each matrix."""
    if a is b and a.ndim == 2 and _takes_one_sum(a):
        return torch.dot(flat := a.view(-1), flat)  # with no temporary
    return ((a.conj() * b).real if a.is_complex() else a * b).sum((-2, -1))


def frobenius(a: Tensor) -> Tensor:
    if _takes_one_sum(a):
        norm: Tensor = torch.linalg.vector_norm(a, dim=(-2, -1))
        return norm
    return dot(a, a).sqrt()


def safe_root(square: Tensor) -> Tensor:
    """The square root, with gradient zero at zero."""
    zero = square <= 0
    return square.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def phase(z: Tensor) -> Tensor:
    """z / |z|, and one at zero. torch's `sgn` overflows on denormal complex numbers."""
    return z.masked_fill(z.abs() < torch.finfo(z.dtype).tiny, 1).sgn()


def unit_scale(a: Tensor) -> Tensor:
    """A constant `(..., 1, 1)` near each matrix's largest entry, so that squares stay in range."""
    peak = a.detach().abs().amax((-2, -1), keepdim=True)
    return torch.where((peak >= torch.finfo(peak.dtype).tiny) & peak.isfinite(), peak, 1.0)


def shorten(steps: Tensor, longest: float) -> Tensor:
    """Scale down the matrices whose norm is over `longest`."""
    return steps * (longest / frobenius(steps)).clamp_max(1)[..., None, None]


def epsilon(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps


def is_double(like: Tensor) -> bool:
    return like.dtype in (torch.float64, torch.complex128)


def single_precision(like: Tensor) -> torch.dtype:
    return torch.complex64 if like.is_complex() else torch.float32


def in_double(x: Tensor) -> Tensor:
    """On the CPU if x's device has no double precision, as Apple's MPS has not."""
    double = torch.complex128 if x.is_complex() else torch.float64
    return (x if has_double(x) else x.cpu()).to(double)


def in_precision_of(like: Tensor, x: Tensor) -> Tensor:
    """x on the device of `like`, and in its precision unless it holds integers."""
    if not (x.is_floating_point() or x.is_complex()):
        return x.to(like.device)
    return convert(x, like, like.dtype if x.is_complex() else like.dtype.to_real())


def largest(values: Tensor) -> float:
    """The maximum as a host number, and zero for an empty batch."""
    if values.numel() == 0:
        return 0.0
    return float((values.max() if values.numel() > 1 else values).item())


def spectral_norm_below(a: Tensor, limit: float) -> Tensor:
    """Whether |a|_2 < limit, by a Cholesky test that costs far less than an SVD."""
    return cholesky_ex(add_identity_(-(a.mH @ a), limit**2)).info == 0


def real_vectors(a: Tensor) -> Tensor:
    """Each item of a batch as one real vector."""
    return (torch.view_as_real(a.resolve_conj()) if a.is_complex() else a).flatten(1)


def from_real_vectors(vectors: Tensor, like: Tensor) -> Tensor:
    """Undo `real_vectors`."""
    if like.is_complex():
        return torch.view_as_complex(
            vectors.reshape(*like.shape, 2).clone(memory_format=torch.contiguous_format)
        )
    return vectors.reshape(like.shape)
