"""The weighted Frechet mean."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

import geoopt

from ..arguments import require_count, warn_of_two_fits
from ..autograd.function import SmoothMap
from ..autograd.maps.mean import Mean
from ..autograd.modes import compiler_disabled, graph_break_before_2_13
from ..geometry.metric import Geometry
from ..linalg.matrices import identity
from ..solvers.mean.ranks import Ranks
from ..solvers.options import Settings
from .habits import takes_weights_before_dim
from .inputs import broadcasts, prepare, real_dtype, real_like
from .scaling import unscaled


@takes_weights_before_dim
def frechet_mean(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | Sequence[float] | None = None,
    dim: int = -3,
    *,
    mask: Tensor | None = None,
    group: "torch.distributed.ProcessGroup | None" = None,
) -> Tensor:
    r"""The Fréchet mean: the point of the manifold that is closest to a set, in squared distance.

    It is also called the Karcher mean, the Riemannian barycenter or the centre of mass.

    .. math:: \arg\min_m \sum_i w_i \, \mathrm{dist}(m, x_i)^2

    In a flat space that is the ordinary mean. The result is the local minimum that a descent from
    the `chordal_mean` reaches, and is differentiable in the points and the weights. The members'
    order enters the point only by rounding, which matters where two minima tie. For negative
    weights, use `tangent_mean`.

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
    group : ProcessGroup, optional
        Each rank passes its share of the members, possibly none, and gets the mean of all. Backward
        gives the gradient of the sum of the ranks' losses. Every rank must take part in both, with
        the same inputs requiring gradients. An error is raised on every rank.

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
        If the weighted average of the logs from m to the members is not within the tolerance of
        zero. Backward raises it if the mean is not isolated: if the cost's Hessian has an
        eigenvalue under 0.3 times the root of the tolerance, and the gradient has a part there.

    Warns
    -----
    UserWarning
        For an integer by position in place of ``weights``, which looks like a ``dim``. Also for a
        mask or weights that fit in two ways, as ``(B, N)`` does on ``(B, H, N)`` members if B = H.
        Broadcasting takes their first dimension for H, so write ``mask[:, None]``.

    Examples
    --------
    For lines in a plane, it is the mean of their angles.

    >>> def line(angles):
    ...     return torch.stack([angles.cos(), angles.sin()], -1).unsqueeze(-1)
    >>> mean = tsl.frechet_mean(tsl.Grassmann(), line(torch.tensor([0.0, 0.3, 1.2])))
    >>> torch.allclose(mean, line(torch.tensor(0.5)), atol=1e-4)
    True

    Here each of five sets has up to four members.

    >>> sets, sizes = line(torch.rand(5, 4)), torch.tensor([[4], [3], [3], [1], [4]])
    >>> tsl.frechet_mean(tsl.Grassmann(), sets, mask=torch.arange(4) < sizes).shape
    torch.Size([5, 2, 1])
    """
    if group is not None:
        return _sharded_mean(manifold, points, weights, dim, mask, Ranks(group))
    return _local_mean(weighted_sets(manifold, points, weights, dim, mask))


class WeightedSets(NamedTuple):
    """Checked arguments of an average, as its map takes them."""

    geometry: Geometry
    settings: Settings
    points: Tensor
    weights: Tensor
    present: Tensor
    dim: int
    dtype: torch.dtype

    def apply(self, average: SmoothMap) -> Tensor:
        return average(self.points, self.weights, self.present)[0].to(self.dtype)


@graph_break_before_2_13
def weighted_sets(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | Sequence[float] | None,
    dim: int,
    mask: Tensor | None,
) -> WeightedSets:
    manifold = unscaled(manifold)
    (points,), dtype = prepare(manifold.blocks, points=points)
    dim = _member_dim(dim, points)
    tensors = _weigh(points, weights, mask, dim)
    return WeightedSets(manifold._geometry(points), manifold._settings(), *tensors, dim, dtype)


@graph_break_before_2_13
def _local_mean(sets: WeightedSets) -> Tensor:
    return sets.apply(Mean(sets.geometry, sets.settings, sets.dim, Ranks()))


@compiler_disabled
def _sharded_mean(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | Sequence[float] | None,
    dim: int,
    mask: Tensor | None,
    ranks: Ranks,
) -> Tensor:
    with ranks.failing_together(getattr(points, "device", torch.device("cpu"))):
        sets = weighted_sets(manifold, points, weights, dim, mask)
    _require_same_layout(ranks, sets.points, sets.weights, sets.dim)
    return sets.apply(Mean(sets.geometry, sets.settings, sets.dim, ranks))


def _member_dim(dim: int, points: Tensor) -> int:
    """`dim` as a negative index into the leading dimensions."""
    leading = points.ndim - 2
    dim = require_count("dim", dim, least=-max(points.ndim, 3))
    position = dim + points.ndim if dim < 0 else dim
    if not 0 <= position < leading:
        raise ValueError(
            f"dim = {dim} is no leading dimension of points {tuple(points.shape)}. The last two "
            "hold each frame, so one set has shape (N, n, p)."
        )
    return position - leading


def _per_member(values: Tensor, name: str, points: Tensor, dim: int) -> Tensor:
    shaped = values[(..., *[None] * (-dim - 1))] if values.ndim == 1 else values
    members = shaped.shape[dim] if shaped.ndim >= -dim else 1
    if (members != 1 and members != points.shape[dim - 2]) or not broadcasts(
        shaped.shape, points.shape[:-2]
    ):
        raise ValueError(
            f"{name} of shape {tuple(values.shape)} must have one entry for each of the "
            f"{points.shape[dim - 2]} members, or broadcast with {tuple(points.shape[:-2])}."
        )
    if values.ndim > 1:
        # Weights that enlarge the batch ask for several means of each set.
        leading = points.shape[:-2]
        warn_of_two_fits(name, values.shape, leading, len(leading) + dim, may_grow=name == "mask")
    return shaped


def _refuse_column(weights: Tensor, points: Tensor, mask: Tensor, dim: int) -> None:
    """A column of N weights would make N sets, each of which weighs all of its members alike."""
    count = points.shape[dim - 2]
    if count == 1 or weights.ndim < 2 or (weights.ndim >= -dim and weights.shape[dim] != 1):
        return
    known = (1,) * weights.ndim + tuple(torch.broadcast_shapes(points.shape[:-2], mask.shape))
    if any(
        old == 1 and size == count
        for size, old in zip(weights.shape[::-1], known[::-1], strict=False)
    ):
        raise ValueError(
            f"weights of shape {tuple(weights.shape)} would give all {count} members of a set the "
            f"same weight. For one weight for each member, use the shape ({count},)."
        )


def _as_weights(weights: object, points: Tensor) -> Tensor:
    """A tensor in the points' precision. Tensors inside a sequence keep their gradients."""
    if not isinstance(weights, list | tuple) or not weights:
        return real_like(weights, "weights", points)
    if all(isinstance(w, int | float) for w in weights):
        numbers = [float(w) for w in weights]
        return torch.as_tensor(numbers, dtype=real_dtype(points.dtype), device=points.device)
    # torch.as_tensor takes a tensor of one element for a number.
    given = [w.squeeze() if isinstance(w, Tensor) and w.numel() == 1 else w for w in weights]
    return torch.stack([_as_weights(part, points) for part in given])


def _weigh(
    points: Tensor, weights: Tensor | Sequence[float] | None, mask: Tensor | None, dim: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Points, weights and mask of equal rank, with harmless values where the mask is false."""
    scales = _as_weights(1.0 if weights is None else weights, points)
    scales = _per_member(scales, "weights", points, dim)
    present = torch.ones((), dtype=torch.bool, device=points.device)
    if mask is not None:
        if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
            raise TypeError("mask must be a tensor of dtype torch.bool, true for the members.")
        present = _per_member(mask.to(points.device), "mask", points, dim)
        if not broadcasts(present.shape, scales.shape):
            raise ValueError(
                f"mask {tuple(present.shape)} and weights {tuple(scales.shape)} do not broadcast."
            )
    _refuse_column(scales, points, present, dim)
    if mask is not None:
        points = torch.where(present[..., None, None], points, identity(points))
        scales = torch.where(present, scales, 0.0)
    batch = points.shape[:-2]
    if scales.ndim:
        batch = torch.broadcast_shapes(batch, scales.shape)
    points = points[(None,) * (len(batch) + 2 - points.ndim)]
    return points, scales.expand(batch), present.expand(batch)


def _require_same_layout(ranks: Ranks, points: Tensor, weights: Tensor, dim: int) -> None:
    sets = list(weights.shape)
    del sets[dim]
    needs_grad = [x.requires_grad and torch.is_grad_enabled() for x in (points, weights)]
    layouts = ranks.gather(
        f"{(*sets, *points.shape[-2:])} {points.dtype} gradients {needs_grad}", points.device
    )
    if len(set(layouts)) > 1:
        raise ValueError(
            f"The ranks disagree: {layouts}. Only the number of members may differ between them."
        )
