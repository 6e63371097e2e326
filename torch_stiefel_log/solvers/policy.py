"""The solvers' names, and how much search `restarts` allows on either back end."""

import enum
import math
from typing import NamedTuple

from torch import Tensor

from .. import tuning
from ..geometry.metric import Geometry


class Solver(enum.IntEnum):
    """Which method found a log. These are the values in the ``solver`` of a `LogResult`.

    Attributes
    ----------
    CLOSED_FORM
        A formula, as for subspaces and square frames.
    SHOOTING
        Correcting the velocity until its geodesic arrives. Most other pairs end here.
    SEARCH
        The slower search among several geodesics, for pairs that are far apart.
    SCIPY
        SciPy's trust region, for what the others left, or under ``solver="scipy"``.

    Examples
    --------
    >>> x, y = tsl.Grassmann().random(2, 4, 6, 2)
    >>> tsl.Grassmann().solve_log(x, y).solver == tsl.Solver.CLOSED_FORM
    tensor([True, True, True, True])
    """

    CLOSED_FORM = 0
    SHOOTING = 1
    SEARCH = 2
    SCIPY = 3


class Budget(NamedTuple):
    restarts: int  # as far as memory allows
    classes: int  # of signs, which are listed
    starts: int  # of curves


def search_budget(geometry: Geometry, like: Tensor, restarts: int) -> Budget:
    restarts = min(
        restarts, max(tuning.LEAST_RESTARTS, tuning.SEARCH_ENTRIES // like.shape[-1] ** 2)
    )
    classes = min(2 ** len(geometry.blocks), max(1, tuning.CLASSES_PER_RESTART * restarts))
    # Local minima grow more numerous as alpha falls, and are more numerous on complex frames.
    restarts_per_curve = 4 if geometry.alpha >= 1 else 3 if geometry.alpha > 1 / 3 else 1
    starts = math.ceil(restarts / math.ceil(restarts_per_curve / (1 + like.is_complex())))
    return Budget(restarts, classes, max(1, starts))
