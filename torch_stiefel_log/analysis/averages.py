"""The chordal mean, the Frechet median, and the mean in one tangent space."""

from collections.abc import Sequence

from torch import Tensor

import geoopt

from ..autograd.maps.averages import ChordalMean, Median
from ..autograd.maps.interpolation_checks import Shares
from ..autograd.modes import graph_break_before_2_13
from ..manifolds.base import FrameManifold
from ..manifolds.habits import takes_weights_before_dim
from ..manifolds.inputs import broadcasts, prepare, require_alike, require_points
from ..manifolds.mean import weighted_sets
from ..manifolds.scaling import unscaled


@takes_weights_before_dim
def chordal_mean(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | Sequence[float] | None = None,
    dim: int = -3,
    mask: Tensor | None = None,
) -> Tensor:
    r"""The point that is closest to a set in squared straight-line distance. It needs no logs.

    .. math:: \arg\min_m \sum_i w_i \, \mathrm{chordal\_dist}(m, x_i)^2

    For frames it is the nearest frame to the weighted sum, and for subspaces the leading eigenspace
    of the weighted sum of projectors. With several blocks the minimum is a local one. It does not
    depend on alpha, and is close to `frechet_mean` where the points are close together. Square real
    frames keep the sign of their determinant.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    points : Tensor
        ``(..., n, p)``, with each set's members along ``dim``.
    weights : Tensor or sequence, optional
        Non-negative, of any scale, and equal by default. Either one for each member, ``(N,)``, or a
        shape that broadcasts with ``points.shape[:-2]``.
    dim : int
        A leading dimension of ``points``.
    mask : Tensor of bool, optional
        Shaped like ``weights``, and true for the members. Where it is false, points and weights may
        hold anything.

    Returns
    -------
    Tensor
        The shape of ``points`` without ``dim``. A flag or subspace comes as its frame that is
        nearest to the set's first member of positive weight, and the gradient is that of this
        frame.

    Raises
    ------
    ValueError, TypeError
        For bad points, negative weights, a column ``(N, 1)`` of weights, or a set with no member of
        positive weight.
    ConvergenceError
        If the descent, or the solve for its derivative, does not reach the tolerance.

    Warns
    -----
    UserWarning
        As `frechet_mean` does, for arguments that may be meant otherwise.

    Examples
    --------
    >>> manifold = tsl.Stiefel()
    >>> points = manifold.random(5, 8, 3, dtype=torch.float64)
    >>> torch.allclose(tsl.chordal_mean(manifold, points), manifold.projx(points.sum(0)))
    True
    """
    sets = weighted_sets(manifold, points, weights, dim, mask)
    return sets.apply(ChordalMean(sets.geometry, sets.settings, sets.dim))


@takes_weights_before_dim
def frechet_median(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | Sequence[float] | None = None,
    dim: int = -3,
    mask: Tensor | None = None,
) -> Tensor:
    r"""The point that is closest to a set in plain distance, which outliers hardly move.

    .. math:: \arg\min_m \sum_i w_i \, \mathrm{dist}(m, x_i)

    The result is the local minimum that a descent from the `frechet_mean` reaches. A median that
    falls on a member is that member, and its gradient goes to that member alone. Otherwise the
    tolerance bounds the length of the last step of Weiszfeld's iteration.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    points : Tensor
        ``(..., n, p)``, with each set's members along ``dim``.
    weights : Tensor or sequence, optional
        Non-negative, of any scale, and equal by default. Either one for each member, ``(N,)``, or a
        shape that broadcasts with ``points.shape[:-2]``.
    dim : int
        A leading dimension of ``points``.
    mask : Tensor of bool, optional
        Shaped like ``weights``, and true for the members. Where it is false, points and weights may
        hold anything.

    Returns
    -------
    Tensor
        The shape of ``points`` without ``dim``. A flag or subspace comes as its frame that is
        nearest to the set's first member of positive weight, and the gradient is that of this
        frame.

    Raises
    ------
    ValueError, TypeError
        For bad points, negative weights, a column ``(N, 1)`` of weights, or a set with no member of
        positive weight.
    ConvergenceError
        If the descent, or the solve for its derivative, does not reach the tolerance.

    Warns
    -----
    UserWarning
        As `frechet_mean` does, for arguments that may be meant otherwise.

    Examples
    --------
    For lines in a plane, it is the median of their angles.

    >>> def line(angles):
    ...     return torch.stack([angles.cos(), angles.sin()], -1).unsqueeze(-1)
    >>> median = tsl.frechet_median(tsl.Grassmann(), line(torch.tensor([0.0, 0.3, 1.2])))
    >>> torch.allclose(median, line(torch.tensor(0.3)), atol=1e-4)
    True
    """
    sets = weighted_sets(manifold, points, weights, dim, mask)
    return sets.apply(Median(sets.geometry, sets.settings, sets.dim))


@takes_weights_before_dim
@graph_break_before_2_13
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
    where another member takes over the largest share; with a fixed base it is smooth.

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
        member of largest share :math:`w_i / \sum_j w_j`, so that w and -w give one result.

    Returns
    -------
    Tensor
        The shape of ``points``, broadcast with the weights, without ``dim``.

    Raises
    ------
    ValueError, TypeError
        For bad points or shapes, or weights that are not finite or sum to zero.
    ConvergenceError
        As ``logmap`` does.

    Warns
    -----
    UserWarning
        As `frechet_mean` does, for arguments that may be meant otherwise.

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
    shares = Shares()(scales)[0]
    if base is None:
        heaviest = shares.argmax(-1, keepdim=True)[..., None, None]
        base = members.take_along_dim(heaviest, -3).squeeze(-3)
    else:
        base = _checked_base(manifold, base, points, (*scales.shape[:-1], *members.shape[-2:]))
    step = (shares[..., None, None] * manifold.logmap(base.unsqueeze(-3), members)).sum(-3)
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
