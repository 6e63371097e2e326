"""The frames that a weight of any values starts from."""

from typing import Literal

import torch
from torch import Tensor

from ..autograd.modes import exact_arithmetic
from ..geometry.frames import gram_error, off_manifold
from ..linalg.factorisations import svdvals
from ..linalg.matrices import epsilon, in_double, is_double, largest
from ..linalg.polar import polar
from ..manifolds.kinds import Stiefel
from .drift import ALLOWED_DRIFT, spectral_norm

Start = Literal["nearest", "random"]

# The largest entry of |x^H x - I| that training leaves, in single and in double precision.
_TRAINED_ERROR = {False: 1e-5, True: 1e-12}
_KEPT_DRIFT = ALLOWED_DRIFT / 2  # so that the guard accepts what is left as it is


def start_frames(name: str, matrices: Tensor, start: Start, remedy: str) -> Tensor | None:
    """Frames in double precision, or None if the matrices are frames already."""
    x = in_double(matrices)
    with exact_arithmetic(x):
        error = gram_error(x)
        is_close = largest(error.abs()) <= _TRAINED_ERROR[is_double(matrices)]
        if is_close and spectral_norm(error, _KEPT_DRIFT) <= _KEPT_DRIFT:
            return None
        if start == "random" and off_manifold(error).any():
            return Stiefel()._sample(tuple(x.shape), x.dtype, x.device, None)
    return nearest_frames(name, matrices, remedy)


def nearest_frames(name: str, matrices: Tensor, remedy: str) -> Tensor:
    """The polar factors, in double precision."""
    # A square weight in half precision is seldom further from singular than its own rounding.
    x, rounding = in_double(matrices), min(epsilon(matrices), torch.finfo(torch.float32).eps)
    if not x.isfinite().all():
        raise ValueError(f"{name} holds NaN or inf, and so has no nearest frame. {remedy}")
    x = x / x.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
    values = svdvals(x)
    if (values[..., -1] <= (rounding + 16 * epsilon(x)) * values[..., 0]).any():
        raise ValueError(
            f"{name} is zero or lacks full rank, and so has no nearest frame. {remedy}"
        )
    with exact_arithmetic(x):
        return polar(x)
