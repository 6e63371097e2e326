"""Batch normalisation by the Frechet mean."""

import torch
from torch import Tensor

import geoopt

from ..arguments import require_positive
from ..manifolds.factors import checked_parameter
from ..manifolds.inputs import prepare
from ..manifolds.mean import layer_mean
from ..manifolds.scaling import unscaled
from ..manifolds.transport import transport_to
from .parameters import Device, FrameLayer


class BatchNorm(FrameLayer):
    r"""Batch normalisation for points: it gives a batch a learned centre and a learned spread.

    Let m be the batch's Fréchet mean, v its mean squared distance from m, and P the parallel
    transport from m to the learned centre b. With the learned scale s,

    .. math::
        x \mapsto \mathrm{Exp}_b \Big( \frac{s}{\sqrt{v + \epsilon}} P \, \mathrm{Log}_m(x) \Big).

    In ``eval`` mode, m and v are running averages, which the first training batch sets.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    n, p : int
        The rows and the columns of a frame.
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

    def __init__(
        self,
        manifold: geoopt.Manifold,
        n: int,
        p: int,
        *,
        eps: float = 1e-5,
        momentum: float | None = 0.1,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(manifold)
        self.eps = require_positive("eps", eps)
        self.momentum = None if momentum is None else _checked_momentum(momentum)
        self._learn(device, dtype, n=n, p=p)
        zero = self.bias.data.real.new_zeros(())
        self.log_scale = torch.nn.Parameter(zero)
        self.register_buffer("running_mean", self.bias.data.clone())
        self.register_buffer("running_var", zero + 1)
        self.register_buffer("num_batches_tracked", zero.long())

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

    def forward(self, x: Tensor) -> Tensor:
        """Normalise a batch.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``. All leading dimensions together are the batch.

        Returns
        -------
        Tensor
            Points of the same shape.

        Raises
        ------
        ValueError, TypeError
            For another n or p, for training on fewer than two points, for bad points as
            `frechet_mean` does, or if ``bias`` or ``running_mean`` has left its manifold.
        """
        manifold = unscaled(self.manifold)
        (x, bias), dtype = prepare(manifold.blocks, x=x, bias=self._frames())
        points, bias = x.reshape(-1, *x.shape[-2:]), bias.reshape(x.shape[-2:])
        if self.training and points.shape[0] < 2:
            raise ValueError(
                f"Training needs at least two points, not x of shape {tuple(x.shape)}."
            )
        mean = layer_mean(manifold, points) if self.training else self._running_mean(x)
        logs = self._log(mean, points)
        variance = manifold.inner(mean, logs).mean() if self.training else self.running_var.real
        scaled = logs * (self.log_scale.real.exp() * (variance + self.eps).rsqrt())
        moved = transport_to(manifold, mean, self._log(mean, bias), scaled, bias)
        output = manifold.expmap(bias, moved).reshape(x.shape).to(dtype)
        if self.training:
            self._track(mean.detach(), variance.detach())
        return output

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
        return "n={}, p={}, eps={}, momentum={}".format(*self.bias.shape, self.eps, self.momentum)


def _checked_momentum(momentum: float) -> float:
    if momentum != 0 and require_positive("momentum", momentum) > 1:
        raise ValueError(f"momentum must be at most 1, or None, not {momentum}.")
    return float(momentum)
