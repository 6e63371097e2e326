"""Convolution with the weighted Frechet mean in place of the weighted sum."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

import geoopt

from ..arguments import require_count
from ..manifolds.inputs import prepare
from .means import layer_mean
from .parameters import Device, ManifoldLayer, convex_weights


class _FrechetConv(ManifoldLayer):
    _axes: ClassVar[int]

    def __init__(
        self,
        manifold: geoopt.Manifold,
        in_channels: int,
        out_channels: int,
        kernel_size: int | Sequence[int],
        stride: int | Sequence[int] = 1,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(manifold)
        self.in_channels = require_count("in_channels", in_channels)
        self.out_channels = require_count("out_channels", out_channels)
        self.kernel_size = self._per_axis("kernel_size", kernel_size)
        self.stride = self._per_axis("stride", stride)
        shape = out_channels, in_channels, *self.kernel_size
        real = (dtype or torch.get_default_dtype()).to_real()
        self.logits = torch.nn.Parameter(torch.empty(shape, device=device, dtype=real))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the logits again. Equal ones would make all output channels the same."""
        with torch.no_grad():
            self.logits.copy_(0.5 * torch.randn_like(self.logits.real))

    def _per_axis(self, name: str, value: int | Sequence[int]) -> tuple[int, ...]:
        values = value if isinstance(value, Sequence) else [value] * self._axes
        if len(values) != self._axes:
            raise ValueError(f"{name} must be one integer or {self._axes}, not {value}.")
        return tuple(require_count(name, one) for one in values)

    def forward(self, x: Tensor) -> Tensor:
        """Average every window. The size is ``L`` for sequences, and ``H, W`` for images.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., in_channels, *size, n, p)``.

        Returns
        -------
        Tensor
            ``(..., out_channels, *new_size, n, p)``. There is no padding, so a length L becomes
            ``(L - kernel_size) // stride + 1``.

        Raises
        ------
        ValueError, TypeError
            For another shape, and for bad points as `frechet_mean` does.
        """
        return layer_mean(self.manifold, *self._windows(x))

    def _windows(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The members of each output's set, and their weights."""
        prepare(self.manifold.blocks, x=x)
        axes, channel = self._axes, x.ndim - self._axes - 3
        sizes = zip(x.shape[channel + 1 : -2], self.kernel_size, strict=False)
        if channel < 0 or x.shape[channel] != self.in_channels or any(s < k for s, k in sizes):
            raise ValueError(
                f"x must have shape (..., {self.in_channels}, *size, n, p) with size at least "
                f"{self.kernel_size}, not {tuple(x.shape)}."
            )
        for axis, window in enumerate(zip(self.kernel_size, self.stride, strict=True)):
            x = x.unfold(channel + 1 + axis, *window)
        # (..., C, *size, n, p, *kernel) to (..., 1, *size, C * kernel, n, p)
        members = x.movedim(channel, -axes - 1).flatten(-axes - 1).movedim(-1, -3)
        weights = convex_weights(self.logits.flatten(1))
        count = self.in_channels * math.prod(self.kernel_size)
        weights = weights.reshape(self.out_channels, *[1] * axes, count)
        return members.unsqueeze(channel), weights

    def extra_repr(self) -> str:
        channels = f"{self.in_channels}, {self.out_channels}"
        return f"{channels}, kernel_size={self.kernel_size}, stride={self.stride}"


class FrechetConv1d(_FrechetConv):
    r"""A convolution over sequences of points, with the Fréchet mean in place of the sum.

    Output channel o is the mean of a window over all input channels c, with learned weights that
    are positive and sum to one. At the position t, with the stride s, it is

    .. math:: \arg\min_m \sum_{c, k} w_{ock} \, \mathrm{dist}(m, x_{c, s t + k})^2.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    in_channels, out_channels : int
        The number of points at each position, before and after.
    kernel_size, stride : int
        The length of a window, and the step from one to the next.
    device, dtype : optional
        Those of the parameters, as for torch's layers.

    Attributes
    ----------
    logits : Parameter
        ``(out_channels, in_channels, kernel_size)``. An output channel's weights are the softmax of
        all its logits.

    Raises
    ------
    TypeError, ValueError
        For a size that is no positive integer.

    Examples
    --------
    >>> planes = tsl.Grassmann()
    >>> sequence = planes.expmap(planes.origin(5, 2), 0.1 * torch.randn(2, 7, 5, 2))
    >>> tsl.nn.FrechetConv1d(planes, 2, 4, kernel_size=3, stride=2)(sequence).shape
    torch.Size([4, 3, 5, 2])
    """

    _axes = 1


class FrechetConv2d(_FrechetConv):
    """As `FrechetConv1d`, over images of points.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    in_channels, out_channels : int
        The number of points at each pixel, before and after.
    kernel_size, stride : int or pair of int
        The height and the width of a window, and the steps from one to the next.
    device, dtype : optional
        Those of the parameters, as for torch's layers.

    Attributes
    ----------
    logits : Parameter
        ``(out_channels, in_channels, *kernel_size)``.

    Raises
    ------
    TypeError, ValueError
        For a size that is no positive integer, or no pair of them.

    Examples
    --------
    >>> planes = tsl.Grassmann()
    >>> image = planes.expmap(planes.origin(5, 2), 0.1 * torch.randn(1, 4, 4, 5, 2))
    >>> tsl.nn.FrechetConv2d(planes, 1, 3, kernel_size=2, stride=2)(image).shape
    torch.Size([3, 2, 2, 5, 2])
    """

    _axes = 2
