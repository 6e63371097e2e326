"""Preconditioned shooting for a whole batch, with Anderson acceleration.

The number of reads from the device depends on the iterations, and not on the batch.
"""

import itertools
import math

import torch
from torch import Tensor

from ... import tuning
from ...geometry.metric import Geometry
from ...geometry.preconditioner import approximate_inverse, mean_square_angle
from ...geometry.reduced import end_gap
from ...linalg.batches import put_, rows_where
from ...linalg.matrices import epsilon, frobenius, from_real_vectors, shorten
from ...linalg.secants import Secants, as_rows
from .record import Logs, record, unsolved


def shoot(
    geometry: Geometry,
    target: Tensor,
    velocity: Tensor,
    goal: float,
    max_iterations: int,
    exact: bool = False,
) -> Logs:
    """Iterate from `velocity` until each residual is under `goal` or stalls.

    Gaps are only as exact as the next step can use. `exact` ones give lengths to the square of
    the goal.
    """
    velocity, p = velocity.nan_to_num(0, 0, 0), target.shape[-1]
    result, rows = unsolved(velocity), torch.arange(len(target), device=target.device)
    spread, root_p = mean_square_angle(velocity), math.sqrt(p)
    longest = tuning.LARGEST_ANGLE * root_p
    floor = max(epsilon(target) / 2, (not exact) * goal / tuning.GAP_MARGIN / root_p)
    # The series behind the first guess and the steps both err at fourth order.
    rate = min(tuning.FASTEST_RATE, tuning.RATE_FIT * spread**2)
    typical = (not exact) * rate * root_p / max(rate, tuning.FASTEST_RATE / 10)
    accuracy, history = tuning.ROUGHEST_GAP, Secants(tuning.ANDERSON_MEMORY)
    last: list[Tensor] = []  # where the previous plain step led, and that step
    milestone, deadline, iterations = result.residual.clone(), rows * 0, rows * 0
    velocity = shorten(velocity, longest)
    for iteration in itertools.count() if len(rows) else ():
        needed = typical * min(rate, tuning.FASTEST_RATE) ** 2 / root_p
        accuracy = max(floor, min(accuracy / 2, needed))
        gap = end_gap(geometry, velocity, target, accuracy)
        residual = gap.residual + 2 * root_p * accuracy
        halved = residual < milestone
        milestone = torch.where(halved, residual / 2, milestone)
        deadline = deadline.masked_fill(halved, iteration + tuning.PATIENCE)
        going = (residual > goal) & (deadline > iteration) & (frobenius(velocity) < longest)
        levels = torch.where(going, gap.residual.clamp(epsilon(target) ** 2, 1).log(), 0.0)
        count, level = torch.stack([going.to(levels.dtype), levels]).sum(1).tolist()
        count, vector = int(count) * (iteration < max_iterations), gap.vector
        # Finished items stay in the batch, with zero steps, until enough can be removed.
        if count < tuning.COMPACT_BELOW * len(rows):
            put_(
                result,
                rows,
                record(geometry, velocity, gap._replace(residual=residual), iterations),
            )
            if count == 0:
                break
            kept = rows_where(going, count)
            state = rows, target, velocity, vector, going, milestone, deadline, iterations, *last
            rows, target, velocity, vector, going, milestone, deadline, iterations, *last = (
                z[kept] for z in state
            )
            history.keep(kept)
        before, typical = typical, math.exp(level / count)
        rate = typical / before if iteration else rate
        step = approximate_inverse(geometry, velocity, vector, spread).nan_to_num_(0, 0, 0)
        if rate > tuning.SLOW_RATE or last:
            image, plain = as_rows(velocity + step), as_rows(step)
            if last:
                history.remember(image - last[0], plain - last[1])
            last = [image, plain]
            step = from_real_vectors(history.remove(image, plain)[0], velocity) - velocity
        step = shorten(step, tuning.LONGEST_STEP).nan_to_num_(0, 0, 0)
        velocity, iterations = velocity + step * going.view(-1, 1, 1), iterations + going
    return result
