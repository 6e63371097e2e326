"""The principal angles, for frames of any two widths."""

from torch import Tensor

from ..autograd.closed_forms import Angles
from ..autograd.modes import opaque_to_old_torch
from ..manifolds.inputs import broadcasts, prepare, real_dtype, same_rank


@opaque_to_old_torch
def principal_angles(x: Tensor, y: Tensor) -> Tensor:
    """The angles between the spans of frames `(..., n, p)` and `(..., n, q)`, smallest first.

    The result is `(..., min(p, q))`. Its cosines are the singular values of x^H y, and small
    angles are exact to rounding. An angle that vanishes has gradient zero.

    Raises
    ------
    ValueError, TypeError
        For what is no frame, another n or dtype, or leading dimensions that do not broadcast.
    """
    frames = [prepare(None, x=x)[0][0], prepare(None, y=y)[0][0]]
    if x.shape[-2] != y.shape[-2] or not broadcasts(x.shape[:-2], y.shape[:-2]):
        raise ValueError(
            f"The shapes x {tuple(x.shape)} and y {tuple(y.shape)} do not match: n must be equal, "
            "and the leading dimensions must broadcast."
        )
    dtype = prepare(None, x=x[..., :1], y=y[..., :1])[1]
    return Angles()(*same_rank(frames))[0].to(real_dtype(dtype))
