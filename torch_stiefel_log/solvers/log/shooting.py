"""Preconditioned shooting for a whole batch, with Anderson acceleration.

An iteration makes one transfer to the host, of each item's residual and angles.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...geometry.metric import Geometry
from ...geometry.preconditioner import approximate_inverse, mean_square_angle
from ...geometry.reduced import Gap, GapEvaluator
from ...linalg.anderson import Anderson
from ...linalg.batches import COMPACT_BELOW, concatenate, take
from ...linalg.matrices import shorten, single_precision
from .record import Logs, record, unsolved
from .schedule import LARGEST_ANGLE, SINGLE_PRECISION_COLUMNS, Array, Mask, Progress, Schedule

_MEMORY = 8
_LONGEST_STEP = 1.0


def shoot(
    geometry: Geometry,
    target: Tensor,
    velocity: Tensor,
    goal: float,
    max_iterations: int,
    exact: bool = False,
) -> Logs:
    """Iterate from `velocity` until each residual is under `goal` or stalls.

    Gaps are only as exact as the goal needs. `exact` ones give lengths to the square of the goal.
    """
    if len(target) == 0:
        return unsolved(velocity)
    flight, parts, rows = _Flight(geometry, target, velocity, goal, exact), [], []
    for iteration in range(max_iterations + 1):
        going = flight.measure(iteration) & (iteration < max_iterations)
        if going.sum() < COMPACT_BELOW * len(going):
            parts.append(flight.results(~going))
            rows.append(flight.progress.rows[~going])
            if not going.any():
                break
            flight.keep(going)
            going = going[going]
        flight.step(going)
    logs = concatenate(parts)
    if len(parts) > 1:
        logs = take(logs, torch.as_tensor(np.argsort(np.concatenate(rows)), device=target.device))
    return logs


class _Flight:
    """The items that are still in the batch."""

    def __init__(
        self, geometry: Geometry, target: Tensor, velocity: Tensor, goal: float, exact: bool
    ) -> None:
        self._geometry, self._target, self._goal = geometry, target, goal
        self._velocity = velocity.contiguous()
        self._evaluator, self._spread = GapEvaluator(geometry, target), mean_square_angle(velocity)
        self._schedule, self.progress = (
            Schedule(target, goal, self._spread, exact),
            Progress(len(target)),
        )
        self._on_device = partial(torch.as_tensor, device=target.device)
        self._accelerator: Anderson | None = None
        self._reaches: list[float] | None = None

    def measure(self, iteration: int) -> Mask:
        """Evaluate the gaps. Returns which items should go on."""
        schedule = self._schedule
        dtype = single_precision(self._target) if schedule.single else self._target.dtype
        gap, angles, reaches = self._evaluator(
            self._velocity, self._reaches, schedule.accuracy, dtype, LARGEST_ANGLE
        )
        summary: Array = torch.stack([gap.residual, *angles]).numpy(force=True).astype(float)
        self._gap, self._measured, self._turns = gap.vector, summary[0], summary[1:]
        reliable = (reaches >= self._turns.T).all(1) & np.isfinite(self._measured)
        self._residual = np.where(reliable, self._measured + schedule.error, np.inf)
        advancing = self.progress.is_advancing(self._measured, iteration)
        going: Mask = advancing & (self._turns.max(0) < LARGEST_ANGLE)
        return going & (self._residual > self._goal)

    def results(self, done: Mask) -> Logs:
        gap = Gap(self._gap, self._on_device(self._residual, dtype=self._target.dtype.to_real()))
        logs = record(
            self._geometry, self._velocity, gap, self._on_device(self.progress.iterations)
        )
        return logs if done.all() else take(logs, self._on_device(np.flatnonzero(done)))

    def keep(self, kept: Mask) -> None:
        rows = self._on_device(np.flatnonzero(kept))

        self._velocity, self._gap = self._velocity[rows], self._gap[rows]
        self._target = self._target[rows]
        self._evaluator = GapEvaluator(self._geometry, self._target)
        self._measured, self._turns = self._measured[kept], self._turns[:, kept]
        self.progress.keep(kept)
        if self._accelerator is not None:
            self._accelerator.keep(rows)

    def step(self, going: Mask) -> None:
        """Move the items that are `going`. The others ride along."""
        velocity, measured = self._velocity, self._measured
        self._schedule.update(measured[going])
        # A step turns the velocity by about the residual, which the next reaches allow for.
        turns = self._turns + np.fmin(measured, _LONGEST_STEP / 4) * going
        self._reaches = turns[:, self._turns.max(0) < LARGEST_ANGLE].max(1).tolist()
        wide = velocity.shape[-1] > SINGLE_PRECISION_COLUMNS
        dtype = single_precision(velocity) if wide else velocity.dtype
        step = approximate_inverse(
            self._geometry, velocity.to(dtype), self._gap.to(dtype), self._spread
        )
        if self._accelerator is None and self._schedule.slow:
            self._accelerator = Anderson(velocity, _MEMORY)
        if self._accelerator is not None:
            step = self._accelerator.accelerate(velocity, step)
        if self._accelerator is not None or not going.all() or measured.max() > 0.01:
            step = shorten(step, _LONGEST_STEP).nan_to_num_()
            step.mul_(self._on_device(going).view(-1, 1, 1))
        self._velocity = velocity + step
        self.progress.iterations += going
