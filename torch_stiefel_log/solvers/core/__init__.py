"""The one place that chooses the compiled core, calls it, and gives torch what it declined.

The core declines each item that it cannot finish. That includes all bad input, so errors have one
source.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack  # type: ignore[attr-defined]

import geoopt

from ...geometry.metric import Geometry
from ...linalg.batches import Solve, redo
from ..options import Settings
from . import builds
from .choice import Call, prefers_core
from .plan import plan_for

# From NumPy arrays: which items the core declined, or None, and then its results.
Kernel = Callable[[list[Any]], list[Any]]
PLAIN_TYPES = {Tensor, torch.nn.Parameter, geoopt.ManifoldTensor, geoopt.ManifoldParameter}


def _build_for(operation: str, settings: Settings, inputs: Sequence[Tensor]) -> Any:
    """The build of the core that takes this call, or None."""
    backend, like = settings.options.backend, inputs[0]
    if backend == "torch" or (settings.solver == "scipy" and operation in ("logs", "means")):
        return None
    build = builds.load(like.is_complex())
    if backend == "native":
        builds.require_core()
    if backend == "native" or build is None:
        return build
    if settings.closed_form and operation in ("logs", "log_gradients"):
        operation = "subspace_logs"
    # A mean's other inputs have one entry for each of its points, or fewer.
    batches = [z.shape[:-2] for z in inputs if z.ndim == like.ndim]
    items, threads = math.prod(map(max, zip(*batches, strict=True))), torch.get_num_threads()
    n, p = like.shape[-2:]
    call = Call(operation, like.is_cpu, like.dtype, n, p, items, threads, build.has_avx2)
    return build if prefers_core(call) else None


class _DLPackSource:
    """Gives NumPy a view of a tensor, without the slow checks of `Tensor.__dlpack__`."""

    def __init__(self, x: Tensor) -> None:
        self._x = x

    def __dlpack__(self, **_: object) -> Any:
        return to_dlpack(self._x)


def on_host(x: Tensor) -> Any:
    """`Tensor.numpy` forbids resizing a storage for good, and FSDP resizes those of its weights."""
    if type(x) in PLAIN_TYPES and x.is_cpu and not (x.is_conj() or x.is_neg()) and x.data_ptr():
        return np.from_dlpack(_DLPackSource(x))
    return x.numpy(force=True)


def kernel_for(
    operation: str,
    geometry: Geometry,
    settings: Settings,
    inputs: Sequence[Tensor],
    options: dict[str, float],
) -> Kernel | None:
    """The core's function for inputs of these shapes and dtypes, if it takes them."""
    if (build := _build_for(operation, settings, inputs)) is None:
        return None
    plan = plan_for(build, geometry, settings, *inputs[0].shape[-2:], inputs[0].dtype)
    return functools.partial(getattr(build, operation), plan, torch.get_num_threads(), **options)


def run(
    operation: str,
    geometry: Geometry,
    settings: Settings,
    inputs: Sequence[Tensor],
    reference: Solve,
    **options: float,
) -> list[Tensor]:
    """`reference(*inputs)`, or the same from the core. Leading dimensions are one batch.

    `options` are the operation's own, as its binding in csrc/ names them.
    """
    if (kernel := kernel_for(operation, geometry, settings, inputs, options)) is None:
        return list(reference(*inputs))
    like = inputs[0]
    declined, *arrays = kernel(list(map(on_host, inputs)))
    results = list(map(torch.from_numpy, arrays))
    if not like.is_cpu:
        results = [x.to(like.device) for x in results]
    if declined is None:
        return results
    return redo(results, torch.from_numpy(declined).to(like.device), reference, inputs)
