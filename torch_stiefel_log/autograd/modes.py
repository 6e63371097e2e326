"""Stepping out of, and back into, torch's global modes."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..linalg.tall import GradientsInParts, part_length
from .precision import full_precision

Function = TypeVar("Function", bound=Callable[..., Any])
_NOTHING = contextlib.nullcontext()


def compiler_disabled(function: Function) -> Function:
    """Have `torch.compile` call the function as it is, and keep its type."""
    return cast(Function, torch.compiler.disable(function))


def graph_break_before_2_13(function: Function) -> Function:
    """Some older compilers crash inside the maps, so all of them break the graph instead."""
    if torch.__version__ >= "2.13":
        return function
    wrapped = compiler_disabled(function)
    # With `fullgraph=True`, the compiler's error shows this name.
    wrapped.__qualname__ += " (whole graphs need torch 2.13)"
    return wrapped


def autocast_is_on(like: Tensor) -> bool:
    kind = "cpu" if like.is_cpu else like.device.type
    is_available = kind == "cpu" or torch.amp.autocast_mode.is_autocast_available(kind)
    return is_available and torch.is_autocast_enabled(kind)


def exact_arithmetic(like: Tensor) -> contextlib.AbstractContextManager[None]:
    """A context with no autocast on the device of `like`, and with full float32 products."""
    precision = _NOTHING if full_precision.is_already_set() else full_precision
    return _without_autocast(like, precision) if autocast_is_on(like) else precision


@contextlib.contextmanager
def _without_autocast(
    like: Tensor, inner: contextlib.AbstractContextManager[None]
) -> Iterator[None]:
    with torch.autocast(like.device.type, enabled=False), inner:
        yield


@contextlib.contextmanager
def recording(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Turn autograd back on inside a map's `value`, and yield constants that it can use."""
    is_tall = any(x.ndim > 1 and part_length(x) for x in tensors)
    sums = GradientsInParts() if is_tall else _NOTHING
    with torch.inference_mode(False), torch.enable_grad(), sums:
        yield tuple(x.clone() if x.is_inference() else x.detach() for x in tensors)
