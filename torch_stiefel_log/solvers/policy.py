"""Who solves an item, and how much search `restarts` buys on either back end."""

import enum
import math

from torch import Tensor

from ..geometry.metric import Geometry

_CLASSES_PER_RESTART = 64


class Solver(enum.IntEnum):
    """The values of `LogResult.solver`."""

    CLOSED_FORM = 0
    SHOOTING = 1
    SEARCH = 2
    SCIPY = 3


def class_budget(geometry: Geometry, restarts: int) -> int:
    return min(2 ** len(geometry.blocks), max(1, _CLASSES_PER_RESTART * restarts))


def start_count(geometry: Geometry, like: Tensor, restarts: int) -> int:
    """Local minima grow more numerous as alpha falls, and are more numerous on complex frames."""
    restarts_per_curve = 4 if geometry.alpha >= 1 else 3 if geometry.alpha > 1 / 3 else 1
    return max(1, math.ceil(restarts / math.ceil(restarts_per_curve / (1 + like.is_complex()))))
