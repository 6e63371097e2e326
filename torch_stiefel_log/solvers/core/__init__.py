"""The one place that chooses the compiled core, calls it, and gives torch what it declined.

The core declines each item that it cannot finish. That includes all bad input, so errors have one
source.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import tuning
from ...geometry.metric import Geometry
from ...linalg.batches import Solve, redo
from ..options import Settings
from . import builds
from .plan import plan_for

_MOVES, _NORMS, _SOLVES = {"exp", "project"}, {"squared_norm", "drift"}, {"logs", "means"}
_STEPS = _MOVES | _NORMS | {"distance_gradients"}
_OVERHEADS = {"exp": tuning.SMALL_EXP, "squared_norm": tuning.SMALL_NORM}


def _widest(operation: str, settings: Settings, build: Any, inputs: Sequence[Tensor]) -> int:
    if settings.closed_form and operation.startswith("log"):
        return tuning.WIDEST_AVX512_SUBSPACE if build.outruns_blas else tuning.WIDEST_CORE_SUBSPACE
    # The core solves in double precision, and gives each item one thread.
    like, items = inputs[0], inputs[-1].shape[:-2].numel()
    if like.is_cpu and 2 * items >= torch.get_num_threads():
        if build.outruns_blas and not like.is_complex():
            factorises = operation == "transport" or settings.closed_form
            if factorises and like.dtype == torch.float32:
                return tuning.WIDEST_AVX512_FACTORS
            return tuning.WIDEST_AVX512_SOLVE
        if like.dtype == torch.float64 and operation != "transport":
            return tuning.WIDEST_DOUBLE_LOG if "log" in operation else tuning.WIDEST_DOUBLE_MEAN
    return tuning.WIDEST_CORE_FRAME


def _work(build: Any, like: Tensor) -> int:
    """Of one item in the core, where a product of real matrices counts n p^2."""
    n, p = like.shape[-2:]
    products = p * p * (tuning.NARROW_PENALTY if build.is_narrow else 1)
    work = n * (products + tuning.ROW_OVERHEAD)
    return work * tuning.COMPLEX_PENALTY if like.is_complex() else work


def _wins_step(operation: str, build: Any, inputs: Sequence[Tensor]) -> bool:
    """A small call gains torch's overhead, and a large one needs the faster products."""
    like, (n, p) = inputs[0], inputs[0].shape[-2:]
    items = max(map(torch.numel, inputs)) // (n * p)
    if items * _work(build, like) <= _OVERHEADS.get(operation, tuning.SMALL_STEP):
        return p <= tuning.WIDEST_CORE_STEP
    if like.dtype == torch.complex64 or (build.is_narrow and like.is_complex()):
        return False
    # An item has only one thread.
    if n * p * p > tuning.SHARED_PRODUCT and items < torch.get_num_threads():
        return False
    widest = tuning.WIDEST_NARROW_STEP if build.is_narrow else tuning.WIDEST_CORE_STEP
    if build.outruns_blas and operation in _MOVES:
        widest = tuning.WIDEST_AVX512_STEP
    if operation == "exp" and like.dtype == torch.float32 and n < tuning.SQUAT_ASPECT * p:
        widest = min(widest, tuning.WIDEST_SQUAT_STEP)
    return (tuning.NARROWEST_CORE_NORM if operation in _NORMS else 2) <= p <= widest


def _is_faster(operation: str, settings: Settings, build: Any, inputs: Sequence[Tensor]) -> bool:
    like = inputs[0]
    # Only an iteration repays a copy to the host, so an optimiser's weights stay where they are.
    if operation in _STEPS:
        return like.is_cpu and _wins_step(operation, build, inputs)
    if like.shape[-1] > _widest(operation, settings, build, inputs):
        return False
    if not like.is_cpu and sum(map(torch.numel, inputs)) > tuning.LARGEST_TRANSFER:
        return False
    if not build.is_narrow:
        return True
    items, work = max(map(torch.numel, inputs)) // like.shape[-2:].numel(), _work(build, like)
    is_small = items * work <= tuning.SMALL_SOLVE
    if like.shape[-1] == 1:
        return is_small and items <= tuning.FEW_COLUMNS
    return is_small or (work <= tuning.SMALL_ITEM and like.dtype != torch.complex64)


def _choose(operation: str, settings: Settings, inputs: Sequence[Tensor]) -> Any:
    """The build of the core that takes this call, or None."""
    backend = settings.options.backend
    if backend == "torch" or (settings.solver == "scipy" and operation in _SOLVES):
        return None
    build = builds.load(inputs[0].is_complex())
    if backend == "native":
        builds.require_core()
        return build
    return build if build and _is_faster(operation, settings, build, inputs) else None


def _on_host(x: Tensor) -> Any:
    try:
        return x.numpy()  # which saves a tenth of a small call
    except (TypeError, RuntimeError):
        return x.numpy(force=True)


def run(
    operation: str,
    geometry: Geometry,
    settings: Settings,
    inputs: Sequence[Tensor],
    reference: Solve,
    argument: float = 0.0,
) -> list[Tensor]:
    """`reference(*inputs)`, or the same from the core. Leading dimensions are one batch."""
    if (build := _choose(operation, settings, inputs)) is None:
        return list(reference(*inputs))
    like = inputs[0]
    plan = plan_for(build, geometry, settings, *like.shape[-2:], like.dtype)
    given = list(map(_on_host, inputs)), argument, None
    declined, *arrays = getattr(build, operation)(plan, torch.get_num_threads(), *given)
    results = list(map(torch.from_numpy, arrays))
    if not like.is_cpu:
        results = [x.to(like.device) for x in results]
    if declined is None:
        return results
    return redo(results, torch.from_numpy(declined).to(like.device), reference, inputs)
