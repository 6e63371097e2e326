"""Monotone L-BFGS descent for a batch of independent problems on an embedded manifold."""

from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor

from .. import tuning
from .batches import Record, choose, per_item, put_, rows_where, take
from .matrices import from_real_vectors, real_vectors

State = TypeVar("State")


class Problem(Protocol, Generic[State]):
    """States are records with the fields `cost`, `gradient` (Euclidean) and `finished`."""

    def precondition(self, state: State, gradient: Tensor) -> Tensor:
        """A positive definite estimate of the inverse Hessian, applied to `gradient`."""

    def advance(
        self, state: State, step: Tensor, rows: Tensor
    ) -> tuple[State, Tensor, Tensor | float]:
        """Move the items `rows`. Returns their state, the step taken, and the cost's noise."""


class _History:
    """The recent steps and gradient changes of each item."""

    def __init__(self, cost: Tensor) -> None:
        self._scale = torch.ones_like(cost).unsqueeze(1)  # of the preconditioner
        self._pairs: list[tuple[Tensor, Tensor, Tensor]] = []

    def keep(self, rows: Tensor) -> None:
        self._scale = self._scale[rows]
        self._pairs = [(s[rows], y[rows], rho[rows]) for s, y, rho in self._pairs]

    def add(
        self, step: Tensor, before: Tensor, after: Tensor, usable: Tensor, forget: Tensor
    ) -> None:
        s, y = real_vectors(step), real_vectors(after - before)
        curvature = (s * y).sum(1, keepdim=True)
        usable = usable.unsqueeze(1) & (curvature > torch.finfo(s.dtype).tiny ** 0.5)
        # A full step expected the slope along it to vanish; what is left corrects the scale.
        predicted = -(s * real_vectors(before)).sum(1, keepdim=True)
        change = (predicted / curvature).clamp(1 / tuning.SCALE_CHANGE, tuning.SCALE_CHANGE)
        rescaled = (self._scale * change).clamp(1 / tuning.LARGEST_SCALE, tuning.LARGEST_SCALE)
        self._scale = torch.where(usable, rescaled, self._scale)
        for _, _, rho in self._pairs:
            rho.masked_fill_(forget.unsqueeze(1), 0)
        pair = (s, y.nan_to_num(), torch.where(usable, 1 / curvature, 0.0))
        self._pairs = [*self._pairs[1 - tuning.LBFGS_MEMORY :], pair]

    def direction(self, problem: Problem[Record], state: Record, gradient: Tensor) -> Tensor:
        vector, weights = -real_vectors(gradient), []
        for s, y, rho in reversed(self._pairs):
            weights.append(rho * (s * vector).sum(1, keepdim=True))
            vector.addcmul_(weights[-1], y, value=-1)
        vector = real_vectors(problem.precondition(state, from_real_vectors(vector, gradient)))
        vector *= self._scale
        for (s, y, rho), weight in zip(self._pairs, reversed(weights), strict=True):
            vector.addcmul_(weight - rho * (y * vector).sum(1, keepdim=True), s)
        return from_real_vectors(vector, gradient)


def descend(problem: Problem[Record], start: Record, labels: Tensor, max_iterations: int) -> Record:
    """Lower each item's cost until it is `finished`, no step helps, or the iterations end.

    A step that would raise the cost by more than its noise is refused, then tried shorter.
    `labels` are the rows by which the problem knows the items of `start`.
    """
    rows = torch.arange(len(start[0]), device=start[0].device)
    result, state, history = take(start, rows), start, _History(_field(start, "cost"))
    length = torch.ones_like(_field(start, "cost"))
    for _ in range(max_iterations):
        going = ~_field(state, "finished") & (length > tuning.SMALLEST_STEP)
        count = int(going.sum())
        if count == 0:
            break
        if count < tuning.COMPACT_BELOW * len(rows):
            put_(result, rows, state)
            kept = rows_where(going, count)
            rows, length, going, state = rows[kept], length[kept], going[kept], take(state, kept)
            history.keep(kept)
        gradient = _field(state, "gradient")
        step = history.direction(problem, state, gradient) * per_item(length, gradient)
        trial, step, noise = problem.advance(state, step, labels[rows])
        accepted = going & (_field(trial, "cost") <= _field(state, "cost") + noise)
        misled = ~accepted & (length < tuning.STEP_SHRINK)
        history.add(step, gradient, _field(trial, "gradient"), accepted, misled)
        state = trial if accepted.all() else choose(accepted, trial, state)
        length = torch.where(accepted, 1.0, length * tuning.STEP_SHRINK)
    put_(result, rows, state)
    return result


def _field(state: tuple[Tensor, ...], name: str) -> Tensor:
    field: Tensor = getattr(state, name)
    return field
