"""Times in any unit and from any origin, integer stamps included."""

import torch
from torch import Tensor

from ..arguments import warn_caller
from ..autograd.modes import compiler_disabled
from ..geometry.frames import abridged
from ..linalg.devices import has_double
from ..linalg.matrices import in_double
from ..manifolds.inputs import as_real_tensor

_HALF_BITS = 32
# How far a time may lie outside, as a share of the span, and still count as rounded.
_ROUNDING = 1e-6
# A gap that is k times shorter than the next multiplies its points' rounding by k.
_NOISE_ALLOWED = 1e-3  # radians
# The range of 1 / k that warns. Its floor catches times that were rounded to single precision.
_CLOSEST, _WIDEST = 1e-5, 1e-2


def as_times(values: object, name: str, like: Tensor) -> Tensor:
    """A copy as int64 or float64, on the device of `like`, or on the CPU if that has no double."""
    times = as_real_tensor(values, name)
    times = in_double(times) if times.is_floating_point() else times.long()
    return times.to(like.device if has_double(like) else "cpu", copy=True)


def checked_times(values: object, name: str, count: int, like: Tensor) -> Tensor:
    """`as_times`, for the times of `count` points in a row."""
    times = as_times(values, name, like)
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


def warn_of_close_times(
    times: Tensor, name: str, dtype: torch.dtype, is_spline: bool, extrapolate: bool
) -> None:
    """A spline carries each piece's slope into the others, and extrapolation that of the ends."""
    if len(times) < 3 or not (is_spline or extrapolate):
        return
    gaps = elapsed(times[1:], times[:-1]).detach()
    beside = torch.cat([gaps[:1], gaps[:-1]]).maximum(torch.cat([gaps[1:], gaps[-1:]]))
    share = min(max(torch.finfo(dtype).eps / _NOISE_ALLOWED, _CLOSEST), _WIDEST)
    close = (gaps < share * beside).nonzero().flatten().tolist()
    if close := [i for i in close if is_spline or i in (0, len(gaps) - 1)]:
        pairs = abridged([f"{name}[{i}] and {name}[{i + 1}]" for i in close])
        warn_caller(
            f"{pairs}: these times are so close, beside their neighbours, that the slope between "
            f"their points may be only rounding, and throw the curve far off. The first gap is "
            f"{gaps[close[0]].item():.1e}. Drop one time of each pair, with its point.",
            RuntimeWarning,
        )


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
    start, end = (ends[piece.unsqueeze(-1)].squeeze(-1) for ends in (times[:-1], times[1:]))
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
    return (times - low).double(), low.double()
