"""Newton's method, for starts that are close but too ill-conditioned for shooting."""

import torch
from torch import Tensor

from ... import tuning
from ...geometry.jacobian import Jacobian
from ...geometry.metric import Geometry
from ...geometry.reduced import end_gap
from ...linalg.batches import choose, put_, rows_where, take
from ...linalg.matrices import shorten
from .record import Logs, record


def newton(
    geometry: Geometry, target: Tensor, velocity: Tensor, goal: float, max_iterations: int
) -> Logs:
    """Damped Newton-Krylov from `velocity`; returns the iterate with the least residual.

    The residual may rise for a few steps. Near a conjugate point the solution lies along a
    curved valley, in which a monotone search would crawl.
    """
    max_iterations = min(max_iterations, tuning.NEWTON_ITERATIONS)
    rows = torch.arange(len(target), device=target.device)
    deadline = torch.full_like(rows, tuning.PATIENCE)
    for iteration in range(max_iterations + 1):
        gap = end_gap(geometry, velocity, target)
        shot = record(geometry, velocity, gap, torch.full_like(rows, iteration))
        if iteration == 0:
            result = take(shot, rows)
        held = take(result, rows)
        deadline = deadline.masked_fill(
            shot.residual < tuning.NEWTON_PROGRESS * held.residual, iteration + tuning.PATIENCE
        )
        best = choose(shot.residual < held.residual, shot, held)
        put_(result, rows, best._replace(iterations=shot.iterations))
        kept = rows_where((shot.residual > goal) & (deadline > iteration))
        if len(kept) == 0 or iteration == max_iterations:
            break
        rows, target, velocity, deadline = rows[kept], target[kept], velocity[kept], deadline[kept]
        vector, residual, _ = take(gap, kept)
        forcing = torch.maximum(residual, goal / residual / tuning.JACOBIAN_MARGIN)
        forcing = forcing.clamp(tuning.TIGHTEST_FORCING, tuning.LOOSEST_FORCING)
        jacobian = Jacobian(geometry, velocity, tuning.NEWTON_ACCURACY)
        step = jacobian.solve(vector, forcing)[0].nan_to_num(0, 0, 0)
        velocity = velocity + shorten(step, tuning.NEWTON_STEP)
    return result
