"""The one place that asks what a device can do, and takes the rest to the CPU and back.

It asks one thing: whether the device has double precision. Apple's MPS has not, and has no full
set of factorisations either. Which of them it lacks changes with each release of torch, its
complex Cholesky is wrong without an error, and its QR allocates n x n. So on such a device every
factorisation runs on the CPU, and products and elementwise work stay where they are.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])


def has_double(like: Tensor) -> bool:
    """Whether the device of `like` can hold double precision."""
    if like.is_cpu:
        return True
    try:
        like.new_empty(0, dtype=torch.float64)
    except TypeError:
        return False
    return True


def convert(x: Tensor, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`x.to(like)`, or `x.to(like.device, dtype)`, with any change of dtype made on the CPU's side.

    A copy from MPS straight into a double on the CPU raises, or on torch 2.14.0 writes nothing.
    The backward of `.to` makes that copy too, when a double goes straight to the device.
    """
    dtype = dtype or like.dtype
    return x.to(dtype).to(like.device) if x.is_cpu else x.to(like.device).to(dtype)


def on_cpu(function: Callable[..., Any], *tensors: Any, **options: Any) -> Any:
    """A function's tensor, or sequence of tensors, computed on the CPU and brought back."""
    device = tensors[0].device
    result = function(*(z.cpu() if isinstance(z, Tensor) else z for z in tensors), **options)
    if isinstance(result, Tensor):
        return result.to(device)
    return type(result)([part.to(device) for part in result])


def on_any_device(factorise: Function) -> Function:
    """The same function, run on the CPU if its first argument's device lacks factorisations."""

    @functools.wraps(factorise)
    def anywhere(a: Tensor, *others: Any, **options: Any) -> Any:
        if has_double(a):
            return factorise(a, *others, **options)
        return on_cpu(factorise, a, *others, **options)

    return cast(Function, anywhere)


# These never raise for a matrix's values. Those that can are in `factorisations.py`.
cholesky_ex = on_any_device(torch.linalg.cholesky_ex)
det = on_any_device(torch.linalg.det)
inv_ex = on_any_device(torch.linalg.inv_ex)
solve_triangular = on_any_device(torch.linalg.solve_triangular)
