"""The host's side of shooting: which items go on, and how exactly to evaluate their next gap."""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ...linalg.matrices import epsilon

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

LARGEST_ANGLE = 30.0
# An item is given up when its residual has not halved for this many iterations.
_PATIENCE = 10
# Single precision multiplies faster from this p on, and resolves residuals down to this size.
SINGLE_PRECISION_COLUMNS = 8
_SINGLE_PRECISION_RESIDUAL = 1e-5


class Schedule:
    """Asks for just enough accuracy not to slow the iteration, and never for less than before."""

    def __init__(self, target: Tensor, goal: float, spread: float, exact: bool) -> None:
        self._root_p = math.sqrt(target.shape[-1])
        self._floor = max(epsilon(target) / 2, goal / 30 / self._root_p * (not exact))
        self._typical: float | None = None
        # The series behind the first guess and the steps both err at fourth order.
        self._rate = min(0.03, 0.1 * spread**2)
        self.slow = False
        self.accuracy = 1e-4
        self.single = target.shape[-1] >= SINGLE_PRECISION_COLUMNS and epsilon(target) < 1e-10
        self._expect(min(0.5, 0.03 * self._root_p * spread**2) * (not exact))

    def _expect(self, residual: float) -> None:
        after_step = residual * self._rate
        self.accuracy = max(self._floor, min(self.accuracy / 2, after_step / 3 / self._root_p))
        self.single &= after_step > _SINGLE_PRECISION_RESIDUAL and self.accuracy > 1e-9

    @property
    def error(self) -> float:
        """A bound on how far the measured residual may be from the true one."""
        return self._root_p * (2 * self.accuracy + 4e-6 * self.single)

    def update(self, residuals: Array) -> None:
        typical = math.exp(np.log(np.minimum(residuals + 1e-30, 10)).sum() / len(residuals))
        if self._typical is not None:
            # Anderson's bookkeeping pays only where plain steps gain little.
            self.slow = typical > 0.04 * self._typical
            self._rate = min(typical / self._typical, 0.03)
        self._typical = typical
        self._expect(typical * self._rate)


class Progress:
    """The record of each item that is still in the batch."""

    def __init__(self, count: int) -> None:
        self.rows = np.arange(count)
        self.iterations = np.zeros(count, dtype=np.int64)
        self._milestone = np.full(count, np.inf)
        self._deadline = np.full(count, _PATIENCE)

    def keep(self, kept: Mask) -> None:
        self.rows, self.iterations = self.rows[kept], self.iterations[kept]
        self._milestone, self._deadline = self._milestone[kept], self._deadline[kept]

    def is_advancing(self, residuals: Array, iteration: int) -> Mask:
        halved = residuals < self._milestone
        self._milestone[halved] = residuals[halved] / 2
        self._deadline[halved] = iteration + _PATIENCE
        return (self._deadline > iteration) & np.isfinite(residuals)
