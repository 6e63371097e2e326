"""The chordal mean, the Frechet median, and the mean in one tangent space."""

from collections.abc import Sequence

from torch import Tensor

import geoopt

from ..autograd.averages import ChordalMean, Median
from ..autograd.modes import opaque_to_old_torch
from ..autograd.nodes import Shares
from ..manifolds.base import FrameManifold
from ..manifolds.inputs import broadcasts, prepare, require_alike, require_points
from ..manifolds.mean import unscaled, weighted_sets


def chordal_mean(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | Sequence[float] | None = None,
    dim: int = -3,
    mask: Tensor | None = None,
) -> Tensor:
    """The point m that minimises sum_i w_i |m - x_i|^2, whatever alpha is.

    On a flag the distance is that of the blocks' projectors, sum_b |m_b m_b^H - x_ib x_ib^H|^2,
    and with several blocks the minimum is a local one. Square real frames keep their component.
    The arguments, the shapes, the frame of a flag and the errors are those of `frechet_mean`.
    """
    sets = weighted_sets(manifold, points, weights, dim, mask)
    return sets.apply(ChordalMean(sets.geometry, sets.settings, sets.dim))


def frechet_median(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | Sequence[float] | None = None,
    dim: int = -3,
    mask: Tensor | None = None,
) -> Tensor:
    """The point m that locally minimises sum_i w_i dist(m, x_i), found from the Frechet mean.

    A median that falls on a member is that member, and moves with it alone. Otherwise the
    tolerance bounds the length of a last Weiszfeld step. The arguments, the shapes, the frame of
    a flag and the errors are those of `frechet_mean`.
    """
    sets = weighted_sets(manifold, points, weights, dim, mask)
    return sets.apply(Median(sets.geometry, sets.settings, sets.dim))


@opaque_to_old_torch
def tangent_mean(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | Sequence[float],
    dim: int = -3,
    base: Tensor | None = None,
) -> Tensor:
    r"""A weighted average in one tangent space, for weights of any sign.

    .. math:: \mathrm{Exp}_b \Big( \sum_i w_i \, \mathrm{Log}_b(x_i) \Big/ \sum_i w_i \Big)

    Interpolation by radial basis functions or polynomials needs negative weights, which
    `frechet_mean` refuses. The result is exact if the points and b lie on one geodesic, and good
    while the members that carry weight are close to b. With the default base it jumps a little
    where another member takes over the largest weight; with a fixed base it is smooth.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    points : Tensor
        ``(..., n, p)``, with each set's members along ``dim``.
    weights : Tensor or sequence
        Of any sign and scale. Either one for each member, ``(N,)``, or a shape that broadcasts with
        ``points.shape[:-2]``. So weights ``(Q, N)`` give Q means of the same points ``(N, n, p)``.
    dim : int
        A leading dimension of ``points``.
    base : Tensor, optional
        The point b, ``(..., n, p)``, which broadcasts with the result. By default it is each set's
        member of largest weight.

    Returns
    -------
    Tensor
        The shape of ``points``, broadcast with the weights, without ``dim``.

    Raises
    ------
    ValueError, TypeError
        For bad points or shapes, or weights that are not finite or sum to zero.
    ConvergenceError
        As `logmap` does.

    Examples
    --------
    The weights -1 and 2 go as far beyond y as y is from x.

    >>> manifold = tsl.Grassmann()
    >>> x = manifold.random(6, 2, dtype=torch.float64)
    >>> y = manifold.expmap(x, 0.1 * torch.randn_like(x))
    >>> beyond = tsl.tangent_mean(manifold, torch.stack([x, y]), [-1, 2])
    >>> bool(manifold.dist(beyond, manifold.geodesic(2.0, x, y)) < 1e-9)
    True
    """
    manifold = unscaled(manifold)
    sets = weighted_sets(manifold, points, weights, dim, None)
    members = require_points(sets.points, "points").movedim(sets.dim - 2, -3)
    scales = sets.weights.movedim(sets.dim, -1)
    shares = Shares()(scales)[0][..., None, None]
    if base is None:
        heaviest = scales.argmax(-1, keepdim=True)[..., None, None]
        base = members.take_along_dim(heaviest, -3).squeeze(-3)
    else:
        base = _checked_base(manifold, base, points, (*scales.shape[:-1], *members.shape[-2:]))
    step = (shares * manifold.logmap(base.unsqueeze(-3), members)).sum(-3)
    return manifold.expmap(base, step).to(sets.dtype)


def _checked_base(
    manifold: FrameManifold, base: Tensor, points: Tensor, means: tuple[int, ...]
) -> Tensor:
    """In its working precision, if it suits the points and the shape of their means."""
    (working,), _ = prepare(manifold.blocks, base=base)
    if base.shape[-2:] != means[-2:] or not broadcasts(base.shape, means):
        raise ValueError(
            f"base of shape {tuple(base.shape)} must be one frame for each mean, and so broadcast "
            f"with {means}."
        )
    require_alike("points", points, "base", base)
    return require_points(working, "base")
