"""Frames that are within a hair of having flipped columns.

Exactly flipped columns are reached by a whole family of geodesics. A small offset picks one, but
tilts the family too little for a descent to feel. The choice depends on the offset's direction
and hardly on its size, so solve for a magnified offset, and follow the solution as it shrinks.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ... import tuning
from ...linalg.batches import rows_where
from ...linalg.expm import skew_expm
from ...linalg.matrices import add_identity_, largest, skew
from .record import Logs


def approach_cut(
    target: Tensor,
    tolerance: float,
    search: Callable[[Tensor], Logs],
    correct: Callable[[Tensor, Tensor], Logs],
) -> tuple[Tensor, Logs | None]:
    """The rows that are so near, and their logs. `correct` takes targets and close velocities."""
    chord = add_identity_(target.clone())
    _, offsets, right = torch.linalg.svd(chord, full_matrices=False)
    flipped = offsets < tuning.HAIR
    offset = (offsets * flipped).amax(1)
    # One real column has a closed form, which the second curve of a search is.
    rows = rows_where((offset > tolerance / 10) & (flipped.sum(1) + target.is_complex() > 1))
    if len(rows) == 0:
        return rows, None
    target, axes = target[rows], right[rows].mH * flipped[rows].unsqueeze(1)
    # The rotation that moves the flipped axes by their offsets, to first order.
    moves, ends = chord[rows] @ axes, target @ axes
    turn = skew(2 * moves @ ends.mH - ends @ (ends.mH @ moves) @ ends.mH)
    magnification = (tuning.MAGNIFIED / offset[rows]).view(-1, 1, 1)
    steps = math.ceil(math.log(largest(magnification), tuning.OFFSET_SHRINK))

    def magnified(step: int) -> Tensor:
        return skew_expm(turn * (magnification ** (1 - step / steps) - 1)) @ target

    logs = search(magnified(0))
    for step in range(1, steps + 1):
        later = correct(magnified(step), logs.velocity)
        logs = later._replace(iterations=logs.iterations + later.iterations)
    return rows, logs
