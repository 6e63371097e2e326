"""Checks that need only shapes and dtypes, and the precision that an operation runs in."""

import itertools

import numpy as np
import torch
from torch import Tensor

from ..arguments import warn_of_two_fits
from ..autograd.maps.closed_forms import Nearest
from ..autograd.modes import autocast_is_on
from ..linalg.devices import convert

_WORKING_DTYPES = {
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.float32: torch.float32,
    torch.float64: torch.float64,
    torch.complex32: torch.complex64,
    torch.complex64: torch.complex64,
    torch.complex128: torch.complex128,
}
_REAL_DTYPES = {dtype: dtype.to_real() for dtype in _WORKING_DTYPES}


def shape_problem(shape: tuple[int, ...], name: str, blocks: tuple[int, ...] | None) -> str | None:
    """Why a tensor of this shape holds no frames, if it does not."""
    if len(shape) < 2:
        return f"{name} must have shape (..., n, p), not {tuple(shape)}; a vector is (n, 1)."
    n, p = shape[-2:]
    if not 1 <= p <= n:
        return (
            f"{name} has n = {n} rows and p = {p} columns, but a frame needs 1 <= p <= n. "
            "Transpose it if its rows are the orthonormal vectors."
        )
    if blocks and sum(blocks) != p:
        return (
            f"blocks {blocks} sum to {sum(blocks)}, but {name} has p = {p} columns. "
            "Give each block's width, not the cumulative dimensions."
        )
    return None


def working_dtype(x: object, name: str) -> torch.dtype:
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, not {type(x).__name__}.")
    if x.is_nested:
        raise TypeError(
            f"{name} is a nested tensor, which no map takes. Pad its sets with "
            f"tsl.pad_sets({name}.unbind()), and pass the mask that it returns."
        )
    if x.dtype not in _WORKING_DTYPES:
        raise TypeError(f"{name} has dtype {x.dtype}; convert it to a floating or complex dtype.")
    return _WORKING_DTYPES[x.dtype]


def prepare(blocks: tuple[int, ...] | None, **named: Tensor) -> tuple[list[Tensor], torch.dtype]:
    """The tensors in their working precision and of equal rank, and the result's dtype.

    Under autocast half and single precision may meet, and the result is in single.
    """
    (first_name, first), *others = named.items()
    working = working_dtype(first, first_name)
    if problem := shape_problem(first.shape, first_name, blocks):
        raise ValueError(problem)
    autocast = autocast_is_on(first)
    # Comparing symbolic sizes would tie a compiled graph to their being equal, or not.
    alike, layout = not torch.compiler.is_compiling(), (first.dtype, first.device, first.shape)
    for name, x in others:
        alike = alike and isinstance(x, Tensor) and not x.is_nested
        alike = alike and (x.dtype, x.device, x.shape) == layout
        if alike:
            continue
        require_alike(first_name, first, name, x)
        if problem := shape_problem(x.shape, name, blocks):
            raise ValueError(problem)
    tensors = list(named.values())
    if not alike:
        _require_broadcastable(named)
        tensors = same_rank(tensors)
    if autocast or first.dtype != working:
        tensors = [x.to(working) for x in tensors]
    return tensors, working if autocast else first.dtype


def require_alike(first_name: str, first: Tensor, name: str, x: Tensor) -> None:
    """Raise unless the two tensors can meet in one operation."""
    if working_dtype(x, name) != working_dtype(first, first_name) or (
        x.dtype != first.dtype and not autocast_is_on(first)
    ):
        raise TypeError(
            f"{first_name} has dtype {first.dtype} and {name} has {x.dtype}; "
            "convert one with .to(dtype)."
        )
    if x.device != first.device:
        raise ValueError(
            f"{first_name} is on {first.device} and {name} on {x.device}; move one with .to()."
        )


def require_points(x: Tensor, name: str) -> Tensor:
    """The nearest frames to a prepared tensor. An error calls it by this name."""
    return Nearest((name,))(x)[0]


def same_rank(tensors: list[Tensor]) -> list[Tensor]:
    rank = max([x.ndim for x in tensors])
    return [x if x.ndim == rank else x[(None,) * (rank - x.ndim)] for x in tensors]


def as_real_tensor(values: object, name: str) -> Tensor:
    """Numbers, sequences and arrays of any strides, with all of their digits."""
    if not isinstance(values, Tensor):
        try:
            values = _from_host(values, name)
        except (TypeError, ValueError, RuntimeError, OverflowError) as error:
            raise TypeError(
                f"{name} must be real numbers, as a tensor, an array or a sequence: {error}"
            ) from None
    if values.is_complex():
        raise TypeError(f"{name} must be real, not {values.dtype}.")
    return values


def _from_host(values: object, name: str) -> Tensor:
    if isinstance(values, list | tuple) and any(isinstance(z, Tensor) for z in values):
        return torch.stack([as_real_tensor(z, name) for z in values])
    array = np.asarray(values)
    if array.dtype.kind not in "biufcO" or values is None:
        raise TypeError(f"convert its {array.dtype} to floats or integers.")
    is_exact = array.dtype.kind in "bi" or (array.dtype.kind == "u" and (array < 2**63).all())
    kind = np.int64 if is_exact else np.complex128 if array.dtype.kind == "c" else np.float64
    return torch.from_numpy(array.astype(kind, order="C"))


def real_like(values: object, name: str, like: Tensor) -> Tensor:
    """Real numbers in the precision of `like`, and on its device."""
    dtype = real_dtype(like.dtype)
    if isinstance(values, int | float):  # which a compiler can follow
        return torch.as_tensor(float(values), dtype=dtype, device=like.device)
    return convert(as_real_tensor(values, name), like, dtype)


def prepare_times(t: float | Tensor, **named: Tensor) -> Tensor:
    """t as real `(..., 1, 1)` matrices that broadcast with the prepared tensors."""
    times = real_like(t, "t", next(iter(named.values())))
    if times.shape[-2:] != (1, 1):
        times = times[..., None, None]
    if not broadcasts(times.shape, *(x.shape for x in named.values())):
        listed = " and ".join(f"{name} {tuple(x.shape)}" for name, x in named.items())
        raise ValueError(
            f"t of shape {tuple(times.shape[:-2])} does not broadcast with the leading "
            f"dimensions of {listed}."
        )
    leading = next(iter(named.values())).shape[:-2]
    if isinstance(t, Tensor) and t.ndim + 2 == times.ndim and len(leading) == t.ndim + 1:
        warn_of_two_fits("t", t.shape, leading)
    return times


def _require_broadcastable(named: dict[str, Tensor]) -> None:
    shapes = [x.shape for x in named.values()]
    if any(shape[-2:] != shapes[0][-2:] for shape in shapes) or not broadcasts(*shapes):
        listed = ", ".join(f"{name} {tuple(x.shape)}" for name, x in named.items())
        raise ValueError(
            f"The shapes {listed} do not match: n and p must be equal, and the leading "
            "dimensions must broadcast."
        )


def broadcasts(*shapes: tuple[int, ...]) -> bool:
    return all(
        a == 1 or b == 1 or a == b
        for first, second in itertools.combinations(shapes, 2)
        for a, b in zip(first[::-1], second[::-1], strict=False)
    )


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_real()`, in a form that the compiler can trace."""
    return _REAL_DTYPES.get(dtype, dtype)


def in_dtype(x: Tensor, dtype: torch.dtype) -> Tensor:
    """`x.to(dtype)`, without the cost of that call where it does nothing."""
    return x if x.dtype == dtype else x.to(dtype)


def scalars_like(values: Tensor, dtype: torch.dtype, keepdim: bool) -> Tensor:
    """One real number for each matrix, in the precision of `dtype`."""
    values = in_dtype(values, real_dtype(dtype))
    return values.reshape(*values.shape, 1, 1) if keepdim else values
