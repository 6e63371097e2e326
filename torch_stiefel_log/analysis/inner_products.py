"""The matrix of an inner product, in any of the forms that solvers give it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..linalg.batches import chunks, cross_gram
from ..linalg.devices import convert
from ..linalg.matrices import frobenius, in_double

Apply = Callable[[Tensor], Tensor]

_PROBES = 6  # random vectors that test the symmetry, and size up a function's rows
_ASYMMETRY = 1e-5  # relative to the entries, and well over their rounding to single precision
NOT_POSITIVE = (
    "A mass matrix is positive definite. Check its sign, and drop any rows that were zeroed for a "
    "boundary condition, from the bases too."
)


class InnerProduct(NamedTuple):
    """A checked matrix M. Both fields work in double precision."""

    apply: Apply  # v (n, k) -> M v
    scales: Tensor  # (n, 1): the roots of M's diagonal, or an estimate of them


def inner_product(inner: Any, bases: Tensor) -> InnerProduct:
    """Raises for an `inner` that does not fit the bases, or that is plainly no inner product."""
    n, like = bases.shape[-2], in_double(bases.new_empty(0))
    if inner is None:
        return InnerProduct(lambda v: v, like.real.new_ones(n, 1))
    if callable(inner):
        apply = _checked_function(inner, bases)
        diagonal = _require_finite(apply(_probes(n, like))).abs().mean(1)
    else:
        inner = _as_array(inner, n, bases)
        diagonal = _in_double_like(inner if inner.ndim == 1 else inner.diagonal(), like)
        apply = _multiplier(inner, diagonal)
    diagonal = _require_finite(diagonal).real
    if not (diagonal > 0).all():
        raise ValueError(
            f"inner is not positive definite, since row {int((diagonal <= 0).nonzero()[0])} has no "
            f"positive weight. {NOT_POSITIVE}"
        )
    product = InnerProduct(apply, diagonal.sqrt().unsqueeze(1))
    _require_symmetric(product, _probes(n, like))
    return product


def _probes(n: int, like: Tensor) -> Tensor:
    noise = np.random.default_rng(0).standard_normal((n, _PROBES))
    return _in_double_like(noise, like)


def _in_double_like(values: Tensor | np.ndarray, like: Tensor) -> Tensor:
    """A constant, with the dtype and the device of `like`."""
    if not isinstance(values, Tensor):
        dtype = np.complex128 if np.iscomplexobj(values) else np.float64
        values = torch.from_numpy(np.array(values, dtype))
    return convert(values.detach(), like)


def _require_finite(values: Tensor) -> Tensor:
    if not values.isfinite().all():
        row = int((~values.isfinite()).nonzero()[0, 0])
        raise ValueError(f"NaN or inf in row {row} of inner. Mend the assembly that produced it.")
    return values


def _require_real_for(bases: Tensor, values: Any) -> None:
    is_complex = values.is_complex() if isinstance(values, Tensor) else values.dtype.kind == "c"
    if is_complex and not bases.is_complex():
        raise TypeError("inner is complex and the bases are real. Convert them to a complex dtype.")


def _as_array(inner: Any, n: int, bases: Tensor) -> Any:
    """A dense tensor or array as it is, and any sparse matrix as SciPy's, on the host."""
    if not (isinstance(inner, Tensor) or sparse.issparse(inner)):
        kind, inner = type(inner).__name__, np.asarray(inner)
        if inner.dtype.kind not in "biufc":
            raise TypeError(
                f"inner must be a vector of weights, a matrix or a function, not a {kind} that "
                "holds no numbers. Load a file first, as with scipy.sparse.load_npz."
            )
    if tuple(inner.shape) not in ((n,), (n, n)):
        raise ValueError(
            f"inner must have shape ({n},) or ({n}, {n}), since the bases have {n} rows, not "
            f"{tuple(inner.shape)}. If the bases leave out some nodes, such as a boundary's, leave "
            "them out of inner too."
        )
    _require_real_for(bases, inner)
    if isinstance(inner, Tensor) and inner.layout != torch.strided:
        entries = inner.detach().cpu().to_sparse_coo().coalesce()
        if entries.ndim == 1 or entries.dense_dim():
            return entries.to_dense()
        values = in_double(entries.values()).resolve_conj().numpy()
        return sparse.csr_matrix((values, tuple(entries.indices().numpy())), (n, n))
    if sparse.issparse(inner):
        return inner.toarray() if inner.ndim == 1 else sparse.csr_matrix(inner)
    return inner


def _multiplier(matrix: Any, diagonal: Tensor) -> Apply:
    if matrix.ndim == 1:
        return lambda v: diagonal.unsqueeze(1) * v
    if sparse.issparse(matrix):
        return lambda v: convert(torch.from_numpy(matrix @ v.cpu().numpy()), v)
    # A few rows at a time, since a copy of all in double precision would be n x n.
    parts = chunks(len(matrix), len(matrix), diagonal.device)
    return lambda v: torch.cat([_in_double_like(matrix[rows], v) @ v for rows in parts])


def _checked_function(function: Callable[[Tensor], Any], bases: Tensor) -> Apply:
    def apply(v: Tensor) -> Tensor:
        # It gets a copy, since it may write to its argument.
        try:
            image = function(v.clone(memory_format=torch.contiguous_format))
        except (RuntimeError, TypeError):
            if (v.dtype, v.device) == (bases.dtype, bases.device):
                raise
            # Its matrix may have the bases' dtype, and torch multiplies no two different ones.
            image = function(convert(v, bases).contiguous())
        if not isinstance(image, Tensor | np.ndarray) or image.shape != v.shape:
            found = tuple(image.shape) if hasattr(image, "shape") else type(image).__name__
            raise ValueError(
                f"inner must return the matrix times its argument, of shape {tuple(v.shape)}, not "
                f"{found}. If it takes only one vector, apply it to each column."
            )
        _require_real_for(bases, image)
        return _in_double_like(image, v)

    return apply


def _require_symmetric(product: InnerProduct, probes: Tensor) -> None:
    """Rough vectors show what smooth bases hide, such as a matrix stored as one triangle."""
    image = _require_finite(product.apply(probes / product.scales)) / product.scales
    products = cross_gram(probes, image)
    if frobenius(products - products.mH) > _ASYMMETRY * _PROBES**0.5 * frobenius(image):
        raise ValueError(
            "inner is not symmetric (Hermitian, if complex). Give both of its triangles, as "
            "assembled, before any boundary condition replaced its rows."
        )
