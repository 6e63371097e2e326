"""The order of a mean's stages."""

import torch
from torch import Tensor

from ... import tuning
from ...geometry.geodesic import exp
from ...geometry.metric import Geometry
from ...linalg.batches import choose, put_, rows_where, take
from ...linalg.matrices import add_identity_, epsilon
from ..options import Settings
from .descent import Means, descend_to_means
from .sets import Sets
from .start import first_mean, nudge


def solve_means(geometry: Geometry, settings: Settings, sets: Sets) -> Means:
    """Descend from `first_mean`, and again while a search or a nudge then lowers the cost."""
    means = descend_to_means(geometry, settings, sets, first_mean(geometry, settings, sets))
    for _ in range(tuning.MEAN_ROUNDS):
        saddle = _falls_outside(means)
        rows = rows_where(saddle | means.doubtful)
        if len(rows) == 0:
            break
        held = take(means, rows)
        nudged = exp(geometry, held.mean, nudge(held.mean))
        start = torch.where(saddle[rows].view(-1, 1, 1), nudged, held.mean)
        again = descend_to_means(geometry, settings, sets.take(rows), start)
        lower = again.cost < held.cost - held.cost_noise
        settled = held._replace(doubtful=torch.zeros_like(lower), softening=0 * held.softening)
        put_(means, rows, choose(lower, again, settled))
    return means


def _falls_outside(means: Means) -> Tensor:
    """Whether the cost curves down towards a row that no member uses, where its Hessian is
    1 - softening. The first nudge has not tried those."""
    unused = (means.mean == 0).all(2).any(1)
    if not unused.any():
        return unused
    hessian = add_identity_(-means.softening, 1 + epsilon(means.mean) ** 0.5)
    return unused & (torch.linalg.cholesky_ex(hessian).info != 0)
