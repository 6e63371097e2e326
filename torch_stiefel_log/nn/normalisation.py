"""Batch normalisation by the Frechet mean."""

from typing import Self

import torch
from torch import Tensor

import geoopt

from ..arguments import require_count, require_positive
from ..autograd.maps.counts import BatchCount
from ..autograd.modes import graph_break_before_2_13
from ..manifolds.factors import checked_parameter
from ..manifolds.inputs import prepare, real_dtype
from ..manifolds.scaling import unscaled
from ..manifolds.transport import transport_to
from .inputs import expanded_mask, flat_points, require_channels
from .means import layer_mean
from .parameters import Device, FrameLayer


class BatchNorm(FrameLayer):
    r"""Batch normalisation for points: it gives a batch a learned centre and a learned spread.

    Let m be the batch's Fréchet mean, v its mean squared distance from m, and P the parallel
    transport from m to the learned centre b. With the learned scale s,

    .. math::
        x \mapsto \mathrm{Exp}_b \Big( \frac{s}{\sqrt{v + \epsilon}} P \, \mathrm{Log}_m(x) \Big).

    In ``eval`` mode, m and v are running averages, which the first training batch sets. As in
    torch's layer, a batch of B points enters the running v with the factor B / (B - 1).

    It helps where the points lie so close together that later layers can hardly tell them apart.
    Leave it out where they are spread out already, since it then costs accuracy.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    n, p : int
        The rows and the columns of a frame.
    channels : int, optional
        The size C of the input's dimension -3. Each channel then has its own centre, scale and
        statistics, and the attributes below gain a first dimension of that size.
    eps : float
        The positive number that is added to v.
    momentum : float or None
        The share of the way that each later batch moves the running averages towards its own. With
        None it is 1 / k for the k-th batch, which gives the cumulative average.
    device, dtype : optional
        Those of the parameters, as for torch's layers.

    Attributes
    ----------
    bias : ManifoldParameter
        The centre b, ``(n, p)``. It starts uniformly random.
    log_scale : Parameter
        The logarithm of s. It starts at zero.
    running_mean, running_var : Tensor
        The running m and v.

    Raises
    ------
    TypeError, ValueError
        For a size that is no positive integer, p > n, or blocks that do not sum to p.
        Also for a momentum outside 0 to 1.

    Examples
    --------
    A tight batch comes out at a mean squared distance of 1 from the centre.

    >>> planes = tsl.Grassmann()
    >>> x = planes.expmap(planes.origin(8, 3), 0.05 * torch.randn(32, 8, 3))
    >>> layer = tsl.nn.BatchNorm(planes, 8, 3)
    >>> round(planes.dist2(layer(x), layer.bias).mean().item(), 2)
    1.0
    """

    _learned, _frame_buffers = "bias", ("running_mean",)
    bias: geoopt.ManifoldParameter
    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor
    channels: int | None = None  # for a pickle that lacks it

    def __init__(
        self,
        manifold: geoopt.Manifold,
        n: int,
        p: int,
        channels: int | None = None,
        *,
        eps: float = 1e-5,
        momentum: float | None = 0.1,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(manifold)
        self.eps = require_positive("eps", eps)
        self.momentum = None if momentum is None else _checked_momentum(momentum)
        self.channels = None if channels is None else require_count("channels", channels)
        self._learn(device, dtype, **({} if channels is None else {"channels": channels}), n=n, p=p)
        zeros = self.bias.data.real.new_zeros(self.bias.shape[:-2])
        self.log_scale = torch.nn.Parameter(zeros)
        self.register_buffer("running_mean", self.bias.data.clone())
        self.register_buffer("running_var", zeros + 1)
        self.register_buffer("num_batches_tracked", zeros.new_zeros((), dtype=torch.long))

    @torch.no_grad()
    def reset_running_stats(self) -> None:
        """Forget all batches: the running mean becomes ``bias``, and the running variance 1."""
        self.running_mean.copy_(self.bias)
        self.running_var.fill_(1)
        self.num_batches_tracked.zero_()

    def reset_parameters(self) -> None:
        """Draw `bias` again, and reset the scale and the running statistics."""
        super().reset_parameters()
        torch.nn.init.zeros_(self.log_scale)
        self.reset_running_stats()

    @torch.no_grad()
    def fit(self, x: Tensor) -> Self:
        """Move ``bias`` to the Fréchet mean of all of x, or of each channel.

        Until the first training batch, the running mean moves with it.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``. With channels, ``(..., C, n, p)``.

        Returns
        -------
        BatchNorm
            This layer.

        Raises
        ------
        ValueError, TypeError
            For another shape or dtype than the layer's, for bad points, or if there is none.
        """
        bias = self._like_frames()
        mean = layer_mean(self.manifold, flat_points(x, bias, bias.shape), dim=0)
        self._assign(mean)
        if self.num_batches_tracked == 0:
            self.running_mean.copy_(mean)
        return self

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Normalise a batch.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``. With channels, ``(..., C, n, p)``. All dimensions of ``...``
            together are the batch.
        mask : Tensor of bool, optional
            ``(...)``, true for the points, or ``(..., C)`` if it differs between channels. A
            dimension may have the size 1. The other entries of x may hold anything, and come out
            as ``bias``.

        Returns
        -------
        Tensor
            Points of the same shape as x.

        Raises
        ------
        ValueError, TypeError
            For another shape, for training on fewer than two points, for bad points as
            `frechet_mean` does, or if ``bias`` or ``running_mean`` has left its manifold. The
            running statistics then stay as they were.
        """
        manifold, bias = unscaled(self.manifold), self._frames()
        if self.channels is not None:
            require_channels(x, self.channels)
        item = bias.shape
        (x, bias), dtype = prepare(manifold.blocks, x=x, bias=bias)
        points, bias = x.reshape(-1, *item), bias.reshape(item)
        present = None if mask is None else self._present(mask, x).reshape(points.shape[:-2])
        if self.training:
            count = _count(points, present)
            mean = layer_mean(manifold, points, dim=0, mask=present)
            logs = self._logs(mean, points, present)
            # The logs are tangents already, so they need none of the checks of `inner`.
            variance = manifold.component_inner(mean, logs).sum((0, -2, -1)) / count
        else:
            mean, variance = self._running_mean(x), self.running_var.real
            logs = self._logs(mean, points, present)
        scale = self.log_scale.real.exp() * (variance + self.eps).rsqrt()
        scaled = logs * scale[..., None, None]
        moved = transport_to(manifold, mean, self._log(mean, bias), scaled, bias)
        output = manifold.expmap(bias, moved).reshape(x.shape).to(dtype)
        if self.training:
            self._track(mean.detach(), variance.detach() * count / (count - 1))
        return output

    def _present(self, mask: Tensor, x: Tensor) -> Tensor:
        """The mask, with an entry for each point of x."""
        if self.channels is not None and getattr(mask, "ndim", 0) < x.ndim - 2:
            mask = expanded_mask(mask, x.shape[:-3], x.device).unsqueeze(-1)
        return expanded_mask(mask, x.shape[:-2], x.device)

    def _logs(self, mean: Tensor, points: Tensor, present: Tensor | None) -> Tensor:
        """The logs from the mean, and zeros for the points that are not present."""
        if present is None:
            return self._log(mean, points)
        present = present[..., None, None]
        return torch.where(present, self._log(mean, torch.where(present, points, mean.detach())), 0)

    def _running_mean(self, like: Tensor) -> Tensor:
        return checked_parameter(self.running_mean, "BatchNorm.running_mean").to(like.dtype)

    def _track(self, mean: Tensor, variance: Tensor) -> None:
        is_first = self.num_batches_tracked == 0
        old = torch.where(is_first, mean, self._running_mean(mean))
        count = (self.num_batches_tracked + 1).to(variance.dtype)
        share = 1 / count if self.momentum is None else _checked_momentum(self.momentum)
        moved = unscaled(self.manifold).expmap(old, share * self._log(old, mean))
        self.running_mean.copy_(moved)
        old = torch.where(is_first, variance, self.running_var.real)
        self.running_var.copy_(old + share * (variance - old))
        self.num_batches_tracked.add_(1)

    def extra_repr(self) -> str:
        n, p = self.bias.shape[-2:]
        channels = f"channels={self.channels}, " if self.channels else ""
        return f"n={n}, p={p}, {channels}eps={self.eps}, momentum={self.momentum}"


@graph_break_before_2_13
def _count(points: Tensor, present: Tensor | None) -> Tensor | int:
    """The size of the batch, or of each channel's, which must be enough for a variance."""
    if present is not None:
        counts = present.sum(0).to(real_dtype(points.dtype))
        return BatchCount()(counts[..., None, None])[0][..., 0, 0]
    if points.shape[0] < 2:
        raise ValueError(
            f"Training needs at least two points, not {points.shape[0]}. Use a larger batch, or "
            "put the layer in eval mode for this one."
        )
    return points.shape[0]


def _checked_momentum(momentum: float) -> float:
    if momentum != 0 and require_positive("momentum", momentum) > 1:
        raise ValueError(f"momentum must be at most 1, or None, not {momentum}.")
    return float(momentum)
