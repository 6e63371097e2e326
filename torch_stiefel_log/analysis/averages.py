"""The chordal mean and the Frechet median."""

from collections.abc import Sequence

from torch import Tensor

import geoopt

from ..autograd.averages import ChordalMean, Median
from ..manifolds.mean import weighted_sets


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
