"""The only door to the compiled core in csrc/.

Each function returns None where the torch path is to be taken: without a core, for problems that
torch does better, and for all bad input, so that errors have one source.
"""

import functools
import importlib
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry.cut_locus import doubt_limits
from ..geometry.metric import Geometry
from ..linalg.matrices import epsilon
from .options import Settings
from .policy import class_budget, start_count

# Beyond these, a BLAS or an accelerator should be the faster.
_WIDEST_FRAME = 64
_LARGEST_TRANSFER = 2**22
# The exponential is mostly tall products, which torch takes in the input's precision.
_LARGEST_EXPONENTIAL = 2**14
_COUNT_LIMIT = 2**48


@functools.cache
def core() -> ModuleType | None:
    """The fastest build that this processor can run."""
    found = None
    for name in ("_core", "_core_avx2"):
        if found is None or found.has_avx2():
            try:
                found = importlib.import_module(f".{name}", __package__)
            except ImportError:
                break
    return found


def _takes(settings: Settings, tensors: Sequence[Tensor], largest: float = math.inf) -> bool:
    backend, (n, p) = settings.options.backend, tensors[0].shape[-2:]
    if backend == "auto":
        if not tensors[0].is_cpu and sum(x.numel() for x in tensors) > _LARGEST_TRANSFER:
            return False
        return p <= _WIDEST_FRAME and n * p <= largest and core() is not None
    if backend == "native" and core() is None:
        raise RuntimeError(
            'backend="native" needs the compiled core, which this installation lacks. Install '
            "GCC or Clang with C++17, and reinstall with `pip install -v --force-reinstall "
            '--no-deps --no-cache-dir`, which shows the compiler\'s messages. Or use "auto".'
        )
    return backend == "native"


@functools.lru_cache(maxsize=256)
def _plan(
    module: Any, geometry: Geometry, settings: Settings, n: int, p: int, dtype: torch.dtype
) -> Any:
    like, options = torch.empty(0, p, dtype=dtype, device="cpu"), settings.options
    geometry, scale = geometry.simplified(n, p)
    counts = (
        options.max_iterations,
        options.restarts,
        start_count(geometry, like, options.restarts),
        class_budget(geometry, options.restarts),
        options.max_mean_iterations,
    )
    return module.Plan(
        geometry.alpha,
        geometry.blocks,
        settings.closed_form,
        settings.solver_tolerance(like),
        settings.goal(like) / max(1, scale) ** 0.5,  # a mean's slope grows with the scale
        settings.search_goal(like),
        settings.derivative_goal(like),
        settings.derivative_limit(like),
        epsilon(like),
        *(min(int(count), _COUNT_LIMIT) for count in counts),
        *(
            module.Doubt(*doubt_limits(each, p, dtype.is_complex))
            for each in (geometry, Geometry(geometry.alpha))
        ),
    )


def _run(
    name: str, geometry: Geometry, settings: Settings, tensors: Sequence[Tensor], *extras: Any
) -> list[Any] | None:
    module, like = core(), tensors[0]
    plan = _plan(module, geometry, settings, *like.shape[-2:], like.dtype)
    arrays = [x.numpy(force=True) for x in tensors]
    return getattr(module, name)(plan, torch.get_num_threads(), arrays, *extras)


def _tensors(arrays: Sequence[Any], like: Tensor) -> list[Tensor]:
    tensors = [torch.from_numpy(array) for array in arrays]
    return tensors if like.is_cpu else [x.to(like.device) for x in tensors]


def _reals(numbers: Any, like: Tensor) -> Any:
    return np.asarray(numbers, np.float64 if epsilon(like) < 1e-10 else np.float32)


def follow(geometry: Geometry, settings: Settings, *tensors: Tensor) -> Tensor | None:
    """Exp_x(u) for raw (x, u), and v carried there for (x, u, v)."""
    if not _takes(settings, tensors, _LARGEST_EXPONENTIAL if len(tensors) == 2 else math.inf):
        return None
    arrays = _run("follow", geometry, settings, tensors)
    return None if arrays is None else _tensors(arrays, tensors[0])[0]


def flow(
    geometry: Geometry, settings: Settings, x: Tensor, u: Tensor, t: Tensor
) -> list[Tensor] | None:
    """The point and the velocity at the times t, `(..., 1, 1)`."""
    if not _takes(settings, (x, u), _LARGEST_EXPONENTIAL):
        return None
    arrays = _run("flow", geometry, settings, (x, u, t.to(x.dtype)))
    return arrays and _tensors(arrays, x)


def tangents(geometry: Geometry, settings: Settings, x: Tensor, y: Tensor) -> Tensor | None:
    """The logs between raw x and y with nothing else, unless any is missed."""
    if settings.solver == "scipy" or not _takes(settings, (x, y)):
        return None
    arrays = _run("tangents", geometry, settings, (x, y))
    return None if arrays is None else _tensors(arrays, x)[0]


def logs(
    geometry: Geometry, settings: Settings, x: Tensor, y: Tensor, wants_tangents: bool
) -> list[Tensor] | None:
    """For raw x and y: the fields of `Logs`, x^H y, and the tangents."""
    if settings.solver == "scipy" or not _takes(settings, (x, y)):
        return None
    if (arrays := _run("logs", geometry, settings, (x, y), wants_tangents)) is None:
        return None
    fields, counts, coefficients, *matrices = arrays
    fields[0] *= geometry.simplified(*x.shape[-2:])[1]
    return _tensors([coefficients, *_reals(fields, x), *counts, *matrices], x)


def log_gradients(geometry: Geometry, settings: Settings, *tensors: Tensor) -> list[Tensor] | None:
    """For frames x and y, the log and a cotangent: the residual, and the gradients in x and y."""
    if not _takes(settings, tensors):
        return None
    arrays = _run("log_gradients", geometry, settings, tensors)
    return arrays and _tensors([_reals(arrays[0][0], tensors[0]), *arrays[1:]], tensors[0])


def means(
    geometry: Geometry, settings: Settings, points: Tensor, weights: Tensor, starts: Tensor
) -> list[Tensor] | None:
    """The fields of `Means`, after one descent from the `starts`."""
    if settings.solver == "scipy" or not _takes(settings, (points,)):
        return None
    arrays = _run("means", geometry, settings, (points, starts), weights.numpy(force=True))
    if arrays is None:
        return None
    (cost, noise, slope, log_residual, doubtful), *matrices = arrays
    scale = geometry.simplified(*points.shape[-2:])[1]
    fields = scale * cost, scale * noise, np.maximum(scale**0.5 * slope, log_residual)
    return _tensors([*matrices, *(_reals(z, points) for z in fields), doubtful > 0], points)


def mean_gradients(
    geometry: Geometry, settings: Settings, weights: Tensor, *tensors: Tensor
) -> list[Tensor] | None:
    """For points, coefficients, means and cotangents: the residual, and the gradients in the
    weights and in the points."""
    if not _takes(settings, tensors):
        return None
    arrays = _run("mean_gradients", geometry, settings, tensors, weights.numpy(force=True))
    return arrays and _tensors([*(_reals(z[0], weights) for z in arrays[:2]), arrays[2]], weights)
