"""Times in any unit and from any origin, integer stamps included."""

import contextlib

import torch
from torch import Tensor

from ..manifolds.inputs import as_real_tensor

_HALF_BITS = 32


def as_times(values: object, name: str, device: torch.device) -> Tensor:
    """A copy, as int64 or in double precision where the device has it."""
    times = as_real_tensor(values, name)
    if not times.is_floating_point():
        return times.to(device, torch.int64, copy=True)
    with contextlib.suppress(TypeError):
        return times.to(device, torch.float64, copy=True)
    return times.to(device, torch.float32, copy=True)


def elapsed(times: Tensor, origin: Tensor) -> Tensor:
    """times - origin. No digit of an integer stamp is lost before the subtraction."""
    (high, low), (origin_high, origin_low) = _halves(times), _halves(origin)
    return (high - origin_high) + (low - origin_low)


def _halves(times: Tensor) -> tuple[Tensor, Tensor]:
    """Two real terms that sum to the times exactly."""
    if times.is_floating_point():
        return times, torch.zeros_like(times)
    low = times.remainder(2**_HALF_BITS)
    with contextlib.suppress(TypeError):
        return (times - low).double(), low.double()
    return (times - low).float(), low.float()
