"""Pooling by the Frechet mean."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

import geoopt

from .means import layer_mean
from .parameters import Device, ManifoldLayer, convex_weights


class FrechetMeanPool(ManifoldLayer):
    r"""Pools each set of points into one, its `frechet_mean`.

    .. math:: (x_1, \dots, x_N) \mapsto \arg\min_m \sum_i w_i \, \mathrm{dist}(m, x_i)^2

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    dim : int
        The dimension of the input that holds the N members.
    weights : Tensor or sequence, optional
        ``(N,)``, non-negative. By default all members count alike, and N may vary. A tensor on the
        meta device counts as equal weights.
    learnable : bool
        Whether to learn the weights, starting from positive ``weights``.
    chordal : bool
        Whether to pool by `chordal_mean`, which needs no logs.
    device, dtype : optional
        Those of the parameters, as for torch's layers.

    Attributes
    ----------
    logits : Parameter or None
        With ``learnable``, the ``(N,)`` numbers whose softmax is the weights.

    Raises
    ------
    TypeError, ValueError
        For weights that are complex, negative, not finite or all zero, or for ``learnable`` without
        positive weights.

    Examples
    --------
    Three sets have 4, 2 and 1 members. The mean of one member is that member.

    >>> planes = tsl.Grassmann()
    >>> sets = planes.expmap(planes.origin(6, 2), 0.2 * torch.randn(3, 4, 6, 2))
    >>> mask = torch.arange(4) < torch.tensor([[4], [2], [1]])
    >>> pooled = tsl.nn.FrechetMeanPool(planes)(sets, mask)
    >>> pooled.shape, torch.allclose(pooled[2], sets[2, 0], atol=1e-4)
    (torch.Size([3, 6, 2]), True)
    """

    weights: Tensor | None
    logits: torch.nn.Parameter | None
    # The defaults serve pickles that lack these attributes.
    initial_weights: tuple[float, ...] = ()
    chordal: bool = False

    def __init__(
        self,
        manifold: geoopt.Manifold,
        dim: int = -3,
        *,
        weights: Tensor | Sequence[float] | None = None,
        learnable: bool = False,
        chordal: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(manifold)
        self.dim, self.chordal = dim, chordal
        held = None
        if weights is not None:
            values = _checked_weights(weights, learnable)
            self.initial_weights = tuple(values.tolist())
            device = weights.device if device is None and isinstance(weights, Tensor) else device
            held = torch.empty(len(values), device=device, dtype=(dtype or values.dtype).to_real())
        elif learnable:
            raise ValueError("Learned weights need a start, such as weights=torch.ones(N).")
        self.register_parameter(
            "logits", torch.nn.Parameter(held) if learnable and held is not None else None
        )
        self.register_buffer("weights", None if learnable else held)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Go back to the weights that the layer was built with, or to equal ones if unknown."""
        if self.logits is not None:
            start = self.initial_weights or (1.0,)
            self.logits.copy_(self.logits.real.new_tensor(start).log())
        elif self.weights is not None and self.initial_weights:
            self.weights.copy_(self.weights.new_tensor(self.initial_weights))

    def forward(
        self, points: Tensor, mask: Tensor | None = None, weights: Tensor | None = None
    ) -> Tensor:
        """Pool each set.

        Parameters
        ----------
        points : Tensor
            ``(..., N, n, p)``, or with the members along another ``dim``.
        mask : Tensor of bool, optional
            ``(..., N)``, true for the members. The other entries of ``points`` may hold anything.
            With another ``dim``, it is ``(N,)`` or has the shape of the points' leading dimensions.
        weights : Tensor, optional
            Shaped like the mask, non-negative and of any scale, such as those of attention. They
            multiply the layer's own, and may hold anything where the mask is false.

        Returns
        -------
        Tensor
            The means, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For bad input as `frechet_mean` does.
        """
        if weights is None and isinstance(mask, Tensor) and mask.is_floating_point():
            raise TypeError(
                "mask must be a tensor of dtype torch.bool, true for the members. For weights, "
                "write pool(points, weights=...)."
            )
        own, chordal = self._own_weights(), self.chordal
        return layer_mean(
            self.manifold, points, weights, self.dim, mask, factors=own, chordal=chordal
        )

    def _own_weights(self) -> Tensor | None:
        if self.logits is not None:
            return convex_weights(self.logits)
        return None if self.weights is None else self.weights.real

    def extra_repr(self) -> str:
        return f"dim={self.dim}, learnable={self.logits is not None}, chordal={self.chordal}"


def _checked_weights(weights: Tensor | Sequence[float], learnable: bool) -> Tensor:
    if isinstance(weights, Tensor) and weights.is_meta:  # which holds no values
        weights = torch.ones_like(weights, device="cpu")
    if isinstance(weights, np.ndarray):
        weights = weights.copy()  # torch takes no negative strides
    values = torch.as_tensor(weights, device="cpu").detach()
    if values.is_complex():
        raise TypeError(f"weights must be real, not {values.dtype}.")
    if not values.is_floating_point():
        values = values.to(torch.get_default_dtype())
    allowed = values.isfinite() & (values > 0 if learnable else values >= 0)
    if values.ndim != 1 or not allowed.all() or not values.any():
        sign = "positive" if learnable else "non-negative and not all zero"
        raise ValueError(f"weights must be a finite vector, {sign}, not {values}.")
    return values
