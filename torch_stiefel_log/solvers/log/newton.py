"""Newton's method, for starts that are close but too ill-conditioned for shooting."""

import torch
from torch import Tensor

from ... import tuning
from ...geometry.jacobian import Jacobian
from ...geometry.metric import Geometry
from ...geometry.reduced import end_gap
from ...linalg.batches import choose, put_, rows_where, take
from ...linalg.matrices import dot, frobenius, shorten
from .record import Logs, record


def newton(
    geometry: Geometry, target: Tensor, velocity: Tensor, goal: float, max_iterations: int
) -> Logs:
    """Damped Newton-Krylov from `velocity`; returns the iterate with the least residual.

    Near a conjugate point the solution lies along a curved valley, whose slope shows only on its
    floor. So steps keep to the steep directions until those are spent, and the residual may rise.
    A walk along the floor turns back only if the gap has changed sign, so no fold can trap it.
    """
    rows = torch.arange(len(target), device=target.device)
    deadline = torch.full_like(rows, tuning.PATIENCE)
    last = torch.zeros_like(torch.stack([velocity] * 2, 1))  # step and gap on the floor
    for iteration in range(max_iterations + 1):
        gap = end_gap(geometry, velocity, target)
        shot = record(geometry, velocity, gap, torch.full_like(rows, iteration))
        if iteration == 0:
            result = take(shot, rows)
        held = take(result, rows)
        deadline = deadline.masked_fill(
            shot.residual < tuning.ROUGH,
            iteration + tuning.PATIENCE,
        )
        best = choose(shot.residual < held.residual, shot, held)
        put_(result, rows, best._replace(iterations=shot.iterations))
        kept = rows_where((shot.residual > goal) & (deadline > iteration))
        if len(kept) == 0 or iteration == max_iterations:
            break
        rows, target, velocity, deadline = rows[kept], target[kept], velocity[kept], deadline[kept]
        (vector, residual, _), last = take(gap, kept), last[kept]
        forcing = torch.maximum(residual, goal / residual / tuning.JACOBIAN_MARGIN)
        forcing = forcing.clamp(tuning.TIGHTEST_FORCING, tuning.LOOSEST_FORCING)
        jacobian = Jacobian(geometry, velocity, tuning.NEWTON_ACCURACY)
        step, left = jacobian.solve(vector, forcing, tuning.ILL_CONDITIONED)
        if (on_floor := left > tuning.VALLEY_FLOOR).any():
            along = jacobian.solve(vector, torch.where(on_floor, forcing, 1.0))[0]
            is_fold = (dot(along, last[:, 0]) < 0) & (dot(vector, last[:, 1]) > 0)
            along *= torch.where(is_fold, -tuning.NEWTON_STEP / frobenius(along), 1.0).view(
                -1, 1, 1
            )
            last = torch.where(on_floor.view(-1, 1, 1, 1), torch.stack([along, vector], 1), last)
            step = torch.where(on_floor.view(-1, 1, 1), along, step)
        velocity = velocity + shorten(step, tuning.NEWTON_STEP).nan_to_num(0, 0, 0)
    return result
