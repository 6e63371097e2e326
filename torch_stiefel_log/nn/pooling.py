"""Pooling by the Frechet mean."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

import geoopt

from ..autograd.maps.averages import ChordalMean
from ..autograd.maps.mean import Mean
from ..autograd.modes import graph_break_before_2_13
from ..manifolds.mean import WeightedSets, weighted_sets
from ..manifolds.scaling import unscaled
from ..solvers.mean.ranks import Ranks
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
        weights : Tensor, optional
            ``(..., N)``, non-negative and of any scale, such as those of attention. They multiply
            the layer's own, and may hold anything where the mask is false.

        Returns
        -------
        Tensor
            The means, ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For bad input as `frechet_mean` does.
        """
        own = self._own_weights()
        sets = weighted_sets(
            self.manifold, points, own if weights is None else weights, self.dim, mask
        )
        if weights is not None and own is not None:
            factors = weighted_sets(self.manifold, points, own, self.dim, None).weights
            sets = sets._replace(weights=sets.weights * factors)
        return average(self.manifold, sets, self.chordal)

    def _own_weights(self) -> Tensor | None:
        if self.logits is not None:
            return convex_weights(self.logits)
        return None if self.weights is None else self.weights.real

    def extra_repr(self) -> str:
        return f"dim={self.dim}, learnable={self.logits is not None}, chordal={self.chordal}"


@graph_break_before_2_13
def average(manifold: geoopt.Manifold, sets: WeightedSets, chordal: bool) -> Tensor:
    """The Frechet or the chordal mean of each set, under the failure policy of layers."""
    fields = sets.geometry, unscaled(manifold)._settings(in_layer=True), sets.dim
    return sets.apply(ChordalMean(*fields) if chordal else Mean(*fields, Ranks()))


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
