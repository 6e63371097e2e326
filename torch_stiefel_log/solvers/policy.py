"""Who solves an item."""

import enum


class Solver(enum.IntEnum):
    """The values of `LogResult.solver`."""

    CLOSED_FORM = 0
    SHOOTING = 1
    SEARCH = 2
    SCIPY = 3
