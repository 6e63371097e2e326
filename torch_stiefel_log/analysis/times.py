"""Times in any unit and from any origin, integer stamps included."""

import contextlib

import torch
from torch import Tensor

from ..autograd.modes import compiler_disabled
from ..manifolds.inputs import as_real_tensor

_HALF_BITS = 32
# How far a time may lie outside, as a share of the span, and still count as rounded.
_ROUNDING = 1e-6


def as_times(values: object, name: str, device: torch.device) -> Tensor:
    """A copy, as int64 or in double precision where the device has it."""
    times = as_real_tensor(values, name)
    if not times.is_floating_point():
        return times.to(device, torch.int64, copy=True)
    with contextlib.suppress(TypeError):
        return times.to(device, torch.float64, copy=True)
    return times.to(device, torch.float32, copy=True)


def checked_times(values: object, name: str, count: int, device: torch.device) -> Tensor:
    """`as_times`, for the times of `count` points in a row."""
    times = as_times(values, name, device)
    if times.shape != (count,):
        raise ValueError(
            f"{name} must have shape ({count},), like the points, not {tuple(times.shape)}."
        )
    if not (times.isfinite().all() and (times[1:] > times[:-1]).all()):
        raise ValueError(
            f"{name} must be finite and strictly increasing. Sort the values and the points "
            "together, and drop any repeats."
        )
    return times


@compiler_disabled
def require_within(t: Tensor, times: Tensor, extrapolate: bool, name: str, where: str) -> None:
    """Raise for a t that a curve through `times` does not reach. Messages use the two names."""
    if not t.isfinite().all():
        raise ValueError(f"NaN or inf in {name}. Mend the operation that produced it.")
    if extrapolate:
        return
    first, last = times[0].detach(), times[-1].detach()
    span = elapsed(last, first)
    slack = _ROUNDING * span
    if t.is_floating_point():  # it may have been rounded to single precision
        size = torch.maximum(-first, last).to(span)
        slack = slack + torch.finfo(torch.float32).eps * size.minimum(1e3 * span)
    if (outside := (elapsed(t, first) < -slack) | (elapsed(t, last) > slack)).any():
        raise ValueError(
            f"{name} must lie within {where}, {first.item()!r} to {last.item()!r}, but holds "
            f"{t[outside][0].item()!r}. Clamp it, add a point, or build with extrapolate=True."
        )


def locate(t: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """The piece of each t, and its share of that piece. The end pieces go on for ever."""
    knots, since = (elapsed(z.detach(), times[0].detach()) for z in (times[1:-1], t))
    piece = torch.bucketize(since.contiguous(), knots, right=True)
    start, end = (ends.take(piece) for ends in (times[:-1], times[1:]))
    return piece, elapsed(t, start) / elapsed(end, start)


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
