"""The means that layers take."""

from torch import Tensor

import geoopt

from ..autograd.maps.averages import ChordalMean
from ..autograd.maps.mean import Mean
from ..autograd.modes import graph_break_before_2_13
from ..manifolds.mean import weighted_sets
from ..manifolds.scaling import unscaled
from ..solvers.mean.ranks import Ranks


@graph_break_before_2_13
def layer_mean(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | None = None,
    dim: int = -3,
    mask: Tensor | None = None,
    *,
    factors: Tensor | None = None,
    chordal: bool = False,
) -> Tensor:
    """`frechet_mean` or `chordal_mean`, under the failure policy of layers.

    `factors` are further weights, which multiply the first.
    """
    sets = weighted_sets(manifold, points, weights, dim, mask)
    if factors is not None:
        factors = weighted_sets(manifold, points, factors, dim, None).weights
        sets = sets._replace(weights=sets.weights * factors)
    fields = sets.geometry, unscaled(manifold)._settings(in_layer=True), sets.dim
    return sets.apply(ChordalMean(*fields) if chordal else Mean(*fields, Ranks()))
