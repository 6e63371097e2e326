"""A small eager call that nothing records goes straight to the core.

The checks and the autograd machinery cost ten times the core's own work on one small frame. The
core declines all bad input, so the full method still gives every error.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..autograd.modes import compiler_disabled
from ..solvers import core
from ..solvers.core import builds
from ..torch_private import in_dispatch_mode, in_dual_level, is_tracing, is_transformed
from .foundation import Foundation
from .inputs import shape_problem

Method = TypeVar("Method", bound=Callable[..., Any])
Options = Callable[[float], dict[str, float]]  # of the core's operation, given alpha

_CORE_DTYPES = {torch.float32, torch.float64, torch.complex64, torch.complex128}
_MOST_ENTRIES = 2**17  # past them the work hides the overhead, and a declined item would double it
_MOST_KERNELS = 1024
_kernels: dict[tuple[object, ...], core.Kernel | None] = {}  # choosing one takes half of a call


def _first(manifold: Any, results: list[Any]) -> Any:
    return torch.from_numpy(results[0])


def shortcut(
    operation: str,
    count: int,
    options: Options = lambda alpha: {},
    finish: Callable[[Any, list[Any]], Any] = _first,
) -> Callable[[Method], Method]:
    """For a method that, on `count` tensors, is the core's `operation` with these `options`.

    `finish` makes the method's result from the core's arrays.
    """

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def either(self: Foundation, *tensors: Any, **named: Any) -> Any:
            if not torch.compiler.is_compiling() and len(tensors) == count and not named:
                results = _from_core(self, operation, tensors, options)
                if results is not None:
                    return finish(self, results)
            return method(self, *tensors, **named)

        return cast(Method, either)

    return decorate


@compiler_disabled
def _from_core(
    manifold: Foundation,
    operation: str,
    tensors: tuple[Any, ...],
    options: Options,
) -> list[Any] | None:
    if is_transformed() is not False or in_dual_level() is not False:
        return None
    if in_dispatch_mode() or is_tracing():
        return None
    first, records = tensors[0], torch.is_grad_enabled()
    for x in tensors:
        if type(x) not in core.PLAIN_TYPES or x.is_nested or not x.is_cpu:
            return None
        if (records and x.requires_grad) or x.dtype is not first.dtype or x.shape != first.shape:
            return None
    m, dtype = manifold, first.dtype
    machine = builds.load(dtype.is_complex), torch.get_num_threads()
    settings = type(m), m.alpha, m.blocks, m.solver, m.options
    key = operation, options, first.shape, dtype, machine, settings
    try:
        kernel = _kernels[key]
    except KeyError:
        if len(_kernels) >= _MOST_KERNELS:
            _kernels.clear()
        kernel = _kernels[key] = _find_kernel(m, operation, tensors, options)
    if kernel is None:
        return None
    declined, *results = kernel(list(map(core.on_host, tensors)))
    return results if declined is None else None


def _find_kernel(
    manifold: Foundation, operation: str, tensors: tuple[Tensor, ...], options: Options
) -> core.Kernel | None:
    x = tensors[0]
    if x.dtype not in _CORE_DTYPES or not 0 < x.numel() <= _MOST_ENTRIES:
        return None
    if shape_problem(x.shape, "x", manifold.blocks):
        return None
    described = manifold._geometry(x), manifold._settings()
    return core.kernel_for(operation, *described, tensors, options(manifold.alpha))
