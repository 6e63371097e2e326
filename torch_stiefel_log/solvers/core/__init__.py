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

__all__ = ["Solve", "run"]

_STEPS, _SOLVES = {"exp", "project", "squared_norm"}, {"logs", "means"}


def _is_chosen(operation: str, settings: Settings, inputs: Sequence[Tensor]) -> bool:
    backend, (n, p) = settings.options.backend, inputs[0].shape[-2:]
    if backend == "torch" or (settings.solver == "scipy" and operation in _SOLVES):
        return False
    if backend == "native":
        builds.require_core()
        return True
    if not inputs[0].is_cpu and sum(x.numel() for x in inputs) > tuning.LARGEST_TRANSFER:
        return False
    build = builds.load(inputs[0].is_complex())
    is_subspace_log = settings.closed_form and operation.startswith("log")
    if build is None or p > (
        tuning.WIDEST_CORE_SUBSPACE if is_subspace_log else tuning.WIDEST_CORE_FRAME
    ):
        return False
    if not build.is_narrow and operation not in _STEPS:
        return True
    if build.is_narrow and operation in _STEPS and p > tuning.WIDEST_NARROW_STEP:
        return False
    # Here torch multiplies faster, so the core wins only by its lower overhead.
    weight = (
        p * (tuning.NARROW_PENALTY if build.is_narrow else 1) * (1 + 3 * inputs[0].is_complex())
    )
    if n * p * weight <= tuning.SMALL_ITEM:
        return True
    largest = tuning.SMALL_STEP if operation in _STEPS else tuning.SMALL_SOLVE
    return max(map(torch.numel, inputs)) * weight <= largest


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
    if not _is_chosen(operation, settings, inputs):
        return list(reference(*inputs))
    like = inputs[0]
    build = builds.load(like.is_complex())
    plan = plan_for(build, geometry, settings, *like.shape[-2:], like.dtype)
    arrays = list(map(_on_host, inputs))
    declined, *arrays = getattr(build, operation)(plan, torch.get_num_threads(), arrays, argument)
    results = list(map(torch.from_numpy, arrays))
    if not like.is_cpu:
        results = [x.to(like.device) for x in results]
    if declined is None:
        return results
    return redo(results, torch.from_numpy(declined).to(like.device), reference, inputs)
