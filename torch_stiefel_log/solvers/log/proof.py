"""Which of the logs that arrive are proven shortest. docs/shortest.md gives the arguments."""

import torch
from torch import Tensor

from ...geometry.bounds import lower_bound2
from ...geometry.cut_locus import proven_radius
from ...geometry.metric import Geometry
from ...linalg.batches import chunks, rows_where
from ...linalg.matrices import epsilon, identity
from ..options import Settings
from ..policy import class_budget
from .classes import sign_classes
from .pairs import ExplicitPairs, Pairs
from .record import Logs
from .search import class_start
from .shooting import shoot

_EXACT = 1e-11


def proven_shortest(geometry: Geometry, settings: Settings, pairs: Pairs, logs: Logs) -> Tensor:
    """By the injectivity radius, by the lower bound, or by ruling out every sign class."""
    arrived = ~logs.missed(settings.tolerance(pairs.like))
    if settings.closed_form:
        return arrived
    geometry, scale = geometry.simplified(pairs.n, pairs.p)
    length = (logs.length2 / scale).sqrt()
    proven = length + 10 * logs.residual < proven_radius(geometry, pairs.p, pairs.like.is_complex())
    # A length is known to rounding and to the square of its residual.
    slack = 1e-12 + 4 * epsilon(length) * pairs.p**0.5 + 10 * logs.residual.square()
    needed = (length - slack * (1 + length)).clamp_min(0).square()
    open_rows = rows_where(arrived & ~proven)
    size = pairs.p * (pairs.n + pairs.p * class_budget(geometry, settings.options.restarts)) // 8
    for chunk in chunks(len(open_rows), size, length.device):
        rows = open_rows[chunk]
        target = ExplicitPairs(pairs, rows).target
        bound = lower_bound2(geometry, identity(target), target)
        if geometry.has_finite_fibre(target):
            by_class = _bound_over_classes(geometry, settings, target, needed[rows].to(bound))
            bound = torch.maximum(bound, by_class)
        proven[rows] = bound.to(needed) >= needed[rows]
    return proven & arrived


def _bound_over_classes(
    geometry: Geometry, settings: Settings, target: Tensor, needed: Tensor
) -> Tensor:
    """Each class is one frame. Its distance is known if a geodesic within the radius reaches it."""
    classes = sign_classes(geometry, target, settings.options.restarts)
    frames, bound = Geometry(geometry.alpha), classes.bound
    radius2 = proven_radius(frames, target.shape[-1], False) ** 2
    provable = (needed < radius2) & (classes.unlisted >= needed)
    items, ranks = ((bound < needed.unsqueeze(1)) & provable.unsqueeze(1)).nonzero().unbind(1)
    if len(items):
        ends = classes.frames(items, ranks)
        logs = shoot(
            frames, ends, class_start(frames, ends), _EXACT, settings.options.max_iterations
        )
        known = logs.length2_to_beat(_EXACT) < radius2
        bound[items, ranks] = torch.where(known, logs.length2, bound[items, ranks])
    return torch.minimum(bound.amin(1), classes.unlisted)
