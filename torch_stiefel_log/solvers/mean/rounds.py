"""The order of a mean's stages."""

import torch
from torch import Tensor

from ... import tuning
from ...geometry.geodesic import exp
from ...geometry.metric import Geometry
from ...geometry.reduced import split
from ...linalg.batches import choose, cross_gram, put_, rows_where, take
from ...linalg.devices import cholesky_ex
from ...linalg.matrices import add_identity_, epsilon, sym
from ..options import Settings
from .descent import Means, descend_to_means
from .sets import Sets, weighted_sum
from .start import first_mean, nudge


def solve_means(geometry: Geometry, settings: Settings, sets: Sets) -> Means:
    """Descend from `first_mean`, and again while a search or a nudge then lowers the cost."""
    means = descend_to_means(geometry, settings, sets, first_mean(geometry, settings, sets))
    lowered = torch.ones_like(means.doubtful)
    for _ in range(tuning.MEAN_ROUNDS):
        saddle = _falls_outside(means, sets)
        rows = rows_where(lowered & (saddle | means.doubtful))
        if len(rows) == 0:
            break
        held = take(means, rows)
        nudged = exp(geometry, held.mean, nudge(held.mean))
        start = torch.where(saddle[rows].view(-1, 1, 1), nudged, held.mean)
        again = descend_to_means(geometry, settings, sets.take(rows), start)
        lowered[rows] = again.cost < held.cost - held.cost_noise
        put_(means, rows, choose(lowered[rows], again, held))
    return means


def _falls_outside(means: Means, sets: Sets) -> Tensor:
    """Whether the cost curves down towards a row that no member uses, where its Hessian is
    sum_i w_i sym(M_i C_i). The first nudge has not tried those."""
    unused = (means.mean == 0).all(2).any(1)
    if not unused.any():
        return unused
    terms = cross_gram(means.mean.unsqueeze(1), sets.points) @ split(means.coefficients)[1]
    hessian = sym(sets.ranks.sum(weighted_sum(sets.weights, terms)))
    return unused & (cholesky_ex(add_identity_(hessian, epsilon(terms) ** 0.5)).info != 0)
