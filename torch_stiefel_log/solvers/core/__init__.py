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

_STEPS, _SOLVES = (
    {"exp", "project", "squared_norm", "drift", "distance_gradients"},
    {"logs", "means"},
)


def _widest(operation: str, settings: Settings, inputs: Sequence[Tensor]) -> int:
    if settings.closed_form and operation.startswith("log"):
        return tuning.WIDEST_CORE_SUBSPACE
    # The core solves in double precision, and gives each item one thread.
    like, items = inputs[0], inputs[-1].shape[:-2].numel()
    if like.dtype == torch.float64 and like.is_cpu and 2 * items >= torch.get_num_threads():
        if operation.startswith("log"):
            return tuning.WIDEST_DOUBLE_LOG
        if operation.startswith("mean"):
            return tuning.WIDEST_DOUBLE_MEAN
    return tuning.WIDEST_CORE_FRAME


def _wins_real_step(operation: str, inputs: Sequence[Tensor]) -> bool:
    """With AVX2 the core's real products match torch's, but an item has only one thread."""
    (n, p), entries = inputs[0].shape[-2:], max(map(torch.numel, inputs))
    is_squat = p > tuning.WIDEST_SQUAT_STEP and n < tuning.SQUAT_ASPECT * p
    carries = len(inputs) > 2  # which adds tall products
    if is_squat and operation == "exp" and not carries and inputs[0].dtype == torch.float32:
        return entries * p <= tuning.SMALL_STEP
    return n * p * p <= tuning.SHARED_PRODUCT or entries >= n * p * torch.get_num_threads()


def _wins_by_overhead(is_step: bool, is_narrow: bool, inputs: Sequence[Tensor]) -> bool:
    """Where torch multiplies faster, the core wins only on small items or small batches."""
    like, entries = inputs[0], max(map(torch.numel, inputs))
    n, p = like.shape[-2:]
    weight, small_item = p * (tuning.NARROW_PENALTY if is_narrow else 1), tuning.SMALL_ITEM
    if like.is_complex():
        weight *= tuning.COMPLEX_PENALTY
        if is_step and (is_narrow or like.dtype == torch.complex64):
            small_item = tuning.SMALL_COMPLEX_ITEM
    largest = tuning.SMALL_STEP if is_step else tuning.SMALL_SOLVE
    return n * p * weight <= small_item or entries * weight <= largest


def _is_faster(operation: str, settings: Settings, build: Any, inputs: Sequence[Tensor]) -> bool:
    like, is_step = inputs[0], operation in _STEPS
    p = like.shape[-1]
    if p > (
        tuning.WIDEST_NARROW_STEP
        if build.is_narrow and is_step
        else _widest(operation, settings, inputs)
    ):
        return False
    # Only an iteration repays a copy to the host, so an optimiser's weights stay where they are.
    if not like.is_cpu and (is_step or sum(x.numel() for x in inputs) > tuning.LARGEST_TRANSFER):
        return False
    if not build.is_narrow and not is_step:
        return True
    if not build.is_narrow and not like.is_complex() and p <= tuning.WIDEST_CORE_STEP:
        return _wins_real_step(operation, inputs)
    return _wins_by_overhead(is_step, build.is_narrow, inputs)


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
    room: Tensor | None = None,
) -> list[Tensor]:
    """`reference(*inputs)`, or the same from the core. Leading dimensions are one batch.

    The first result may be written to `room`, which saves a CPU the faults of fresh memory.
    """
    if (build := _choose(operation, settings, inputs)) is None:
        return list(reference(*inputs) if room is None else reference(*inputs, room=room))
    like = inputs[0]
    plan = plan_for(build, geometry, settings, *like.shape[-2:], like.dtype)
    given = list(map(_on_host, inputs)), argument, None if room is None else _on_host(room)
    declined, *arrays = getattr(build, operation)(plan, torch.get_num_threads(), *given)
    results = list(map(torch.from_numpy, arrays))
    if not like.is_cpu:
        results = [x.to(like.device) for x in results]
    if declined is None:
        return results
    return redo(results, torch.from_numpy(declined).to(like.device), reference, inputs)
