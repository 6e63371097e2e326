"""Newton's method, for starts that are close but too ill-conditioned for shooting."""

import torch
from torch import Tensor

from ...geometry.jacobian import Jacobian
from ...geometry.metric import Geometry
from ...geometry.reduced import end_gap, rotations
from ...linalg.batches import choose, put_, rows_where, take
from ...linalg.matrices import shorten
from ..derivatives.linear import solve_jacobian
from .record import Logs, record

_KRYLOV_SIZE = 150
_LONGEST_STEP = 0.4
_PATIENCE = 10


def newton(
    geometry: Geometry, target: Tensor, velocity: Tensor, goal: float, max_iterations: int
) -> Logs:
    """Damped Newton-GMRES from `velocity`; returns the iterate with the least residual.

    The residual may rise for a few steps. Near a conjugate point the solution lies along a
    curved valley, in which a monotone search would crawl.
    """
    rows = torch.arange(len(target), device=target.device)
    deadline = torch.full_like(rows, _PATIENCE)
    for iteration in range(max_iterations + 1):
        rotation, twist = rotations(geometry, velocity)
        gap = end_gap(geometry, rotation, twist, target)
        shot = record(geometry, velocity, gap, torch.full_like(rows, iteration))
        if iteration == 0:
            result = take(shot, rows)
        held = take(result, rows)
        deadline = deadline.masked_fill(shot.residual < 0.7 * held.residual, iteration + _PATIENCE)
        best = choose(shot.residual < held.residual, shot, held)
        put_(result, rows, best._replace(iterations=shot.iterations))
        kept = rows_where((shot.residual > goal) & (deadline > iteration))
        if len(kept) == 0 or iteration == max_iterations:
            break
        rows, target, velocity, deadline = rows[kept], target[kept], velocity[kept], deadline[kept]
        vector, residual = take(gap, kept)
        columns, twist = (
            rotation[kept, :, : target.shape[2]],
            None if twist is None else twist[kept],
        )
        jacobian = Jacobian(geometry, velocity, columns, twist, 1e-7)
        jacobian.keep_horizontal_(vector)
        forcing = torch.maximum(residual, 0.1 * goal / residual).clamp(1e-5, 0.02)
        step = solve_jacobian(jacobian, vector, forcing, _KRYLOV_SIZE)[0].nan_to_num(0, 0, 0)
        velocity = velocity + shorten(step, _LONGEST_STEP)
    return result
