"""The principal angles, for frames of any two widths."""

from torch import Tensor

from ..autograd.maps.closed_forms import Angles
from ..autograd.modes import graph_break_before_2_13
from ..manifolds.inputs import broadcasts, prepare, real_dtype, same_rank


@graph_break_before_2_13
def principal_angles(x: Tensor, y: Tensor) -> Tensor:
    r"""The angles between two subspaces, which may have different dimensions.

    The first is the smallest angle between a line in one and a line in the other. Each further one
    is the smallest that is left, at right angles to the earlier lines. Their cosines are singular
    values:

    .. math:: \cos \theta_i = \sigma_i(x^H y).

    Small angles are exact to rounding, and an angle that vanishes has gradient zero.

    Parameters
    ----------
    x : Tensor
        Frames ``(..., n, p)`` that span the first subspaces. If your columns are not orthonormal,
        pass them through ``Grassmann().orthonormalise``.
    y : Tensor
        Frames ``(..., n, q)`` that span the second.

    Returns
    -------
    Tensor
        ``(..., min(p, q))``, in radians from 0 to pi / 2, with the smallest first.

    Raises
    ------
    ValueError, TypeError
        For what is no frame, another n or dtype, or leading dimensions that do not broadcast.

    Examples
    --------
    Two coordinate planes in space share one axis, and are otherwise at right angles.

    >>> axes = torch.eye(3)
    >>> tsl.principal_angles(axes[:, :2], axes[:, 1:])
    tensor([0.0000, 1.5708])
    """
    frames = [prepare(None, x=x)[0][0], prepare(None, y=y)[0][0]]
    if x.shape[-2] != y.shape[-2] or not broadcasts(x.shape[:-2], y.shape[:-2]):
        raise ValueError(
            f"The shapes x {tuple(x.shape)} and y {tuple(y.shape)} do not match: n must be equal, "
            "and the leading dimensions must broadcast."
        )
    dtype = prepare(None, x=x[..., :1], y=y[..., :1])[1]
    return Angles()(*same_rank(frames))[0].to(real_dtype(dtype))
