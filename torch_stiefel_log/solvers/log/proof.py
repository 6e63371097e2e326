"""Which of the logs that arrive are proven shortest. docs/shortest.md gives the arguments."""

import torch
from torch import Tensor

from ...geometry.bounds import lower_bound2
from ...geometry.cut_locus import proven_radius
from ...geometry.metric import Geometry
from ...linalg.batches import redo
from ...linalg.devices import convert
from ...linalg.matrices import epsilon, identity
from ..options import Settings
from ..policy import search_budget
from .classes import sign_classes
from .pairs import ExplicitPairs
from .record import Solved
from .reversals import align_blocks
from .search import class_start
from .shooting import shoot

_EXACT = 1e-11


def proven_shortest(
    geometry: Geometry, settings: Settings, x: Tensor, y: Tensor, logs: Solved
) -> Tensor:
    """By the injectivity radius, by the lower bound, or by ruling out every sign class."""
    arrived, (n, p) = logs.residual <= settings.tolerance(x), x.shape[-2:]
    if settings.closed_form:
        return arrived
    geometry, scale = geometry.simplified(n, p)
    length = (logs.length2 / scale).sqrt()
    proven = length + 10 * logs.residual < proven_radius(geometry, p, x.is_complex())
    # A length is known to rounding and to the square of its residual.
    slack = 1e-12 + 4 * epsilon(length) * p**0.5 + 10 * logs.residual.square()
    needed = (length - slack * (1 + length)).clamp_min(0).square()

    def by_bounds(x: Tensor, y: Tensor, needed: Tensor) -> list[Tensor]:
        target = ExplicitPairs(x, y).target
        bound = lower_bound2(geometry, identity(target), target)
        if geometry.has_finite_fibre(target):
            by_class = _bound_over_classes(geometry, settings, target, convert(needed, bound))
            bound = torch.maximum(bound, by_class)
        return [convert(bound, needed) >= needed]

    size = p * (n + p * search_budget(geometry, x, settings.options.restarts).classes) // 8
    return redo([proven], arrived & ~proven, by_bounds, (x, y, needed), size)[0] & arrived


def _bound_over_classes(
    geometry: Geometry, settings: Settings, target: Tensor, needed: Tensor
) -> Tensor:
    """Each class is one frame. Its distance is known if a geodesic within the radius reaches it."""
    classes = sign_classes(geometry, align_blocks(geometry, target), settings.options.restarts)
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
