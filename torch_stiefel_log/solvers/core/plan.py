"""Everything that Python decides for a call of the core, by name."""

import functools
from typing import Any

import torch

from ...geometry.cut_locus import doubt_limits
from ...geometry.frames import step_slack
from ...geometry.metric import Geometry
from ...linalg.matrices import epsilon
from ..options import Settings
from ..policy import search_budget

_ENDLESS = 2**48  # iterations, which both a double and an index hold


@functools.lru_cache(maxsize=256)
def plan_for(
    build: Any, geometry: Geometry, settings: Settings, n: int, p: int, dtype: torch.dtype
) -> Any:
    like, options = torch.empty(0, p, dtype=dtype, device="cpu"), settings.options
    geometry, scale = geometry.simplified(n, p)
    numbers = {
        "alpha": geometry.alpha,
        "scale": scale,
        "closed_form": settings.closed_form,
        "tolerance": settings.solver_tolerance(like),
        "goal": settings.goal(like) / max(1, scale) ** 0.5,  # a mean's slope grows with the scale
        "search_goal": settings.search_goal(like),
        "derivative_goal": settings.derivative_goal(like),
        "derivative_limit": settings.derivative_limit(like),
        "flat_curvature": settings.flat_curvature(like),
        "step_slack": step_slack(like),
        "rounding": epsilon(like),
        "max_iterations": min(options.max_iterations, _ENDLESS),
        "max_mean_iterations": min(options.max_mean_iterations, _ENDLESS),
    } | search_budget(geometry, like, options.restarts)._asdict()
    doubts = (doubt_limits(z, p, dtype.is_complex) for z in (geometry, Geometry(geometry.alpha)))
    return build.Plan(numbers, geometry.blocks, *(each._asdict() for each in doubts))
