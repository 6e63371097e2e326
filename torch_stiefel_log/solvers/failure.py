"""What happens when a solve does not converge."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ..geometry.frames import item_indices, name_items
from ..linalg.matrices import largest
from .options import Settings


class _Failure(Exception):
    def __init__(
        self, message: str, items: Sequence[tuple[int, ...]] = (), residuals: Sequence[float] = ()
    ) -> None:
        super().__init__(message)
        self.items, self.residuals = list(items), list(residuals)


class ConvergenceError(_Failure, RuntimeError):
    """A log, a mean or a derivative of one did not reach its tolerance. It is a ``RuntimeError``.

    A derivative needs a linear solve, and so this can also come from backward. With the default
    tolerance, that solve aims at a relative residual of 5e-9 and fails above 1.5e-8. In single
    precision the two are 1e-5 and 3.5e-4.

    Attributes
    ----------
    items : list of tuple of int
        The batch index of each item that failed.
    residuals : list of float
        Their residuals.

    Examples
    --------
    >>> starved = tsl.Stiefel(options=tsl.SolverOptions(max_iterations=1, restarts=0))
    >>> x, y = starved.random(2, 8, 3, dtype=torch.float64)
    >>> try:
    ...     starved.logmap(x, torch.stack([x, y]))
    ... except tsl.ConvergenceError as error:
    ...     print(error.items)
    [(1,)]
    """


class ConvergenceWarning(_Failure, RuntimeWarning):
    """Takes the place of `ConvergenceError` under ``on_failure="warn"``, and in the layers.

    It is a ``RuntimeWarning``. Its text leaves out the items, so that Python's default filter shows
    each kind once in a run.

    Attributes
    ----------
    items, residuals : list
        As for `ConvergenceError`.

    Examples
    --------
    >>> import warnings
    >>> options = tsl.SolverOptions(max_iterations=1, restarts=0)
    >>> starved = tsl.Stiefel(on_failure="warn", options=options)
    >>> x, y = starved.random(2, 8, 3, dtype=torch.float64)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     best_found = starved.logmap(x, torch.stack([x, y]))
    >>> caught[0].message.items
    [(1,)]
    """


_REMEDIES = {
    "log": "Raise max_iterations, restarts or tolerance in SolverOptions, or use float64.",
    "mean": "Raise max_mean_iterations or tolerance in SolverOptions, or use float64.",
    "k-means": "Its residual is the number of labels that changed last. Raise max_mean_iterations.",
    "derivative": (
        "The points are conjugate or nearly so, or the mean is not isolated, and the derivative "
        "is unbounded there. Perturb the points, or use dist2, whose gradient needs no solve."
    ),
}
_DEGENERATE = (
    "A layer met a mean that is not isolated, or conjugate points, as sparse or low-rank features "
    "make them. The directions in which its derivative is unbounded get no gradient."
)


def require_converged(task: str, residual: Tensor, settings: Settings) -> Tensor:
    """Whether each residual is within the tolerance, after a `report` of those that are not."""
    if largest(residual) <= settings.tolerance(residual):
        return torch.ones_like(residual, dtype=torch.bool)
    converged = residual <= settings.tolerance(residual)
    report(task, ~converged, residual, settings)
    return converged


def report(task: str, failed: Tensor, residual: Tensor, settings: Settings) -> None:
    """Raise or warn if any item `failed`. Both tensors have the batch's shape."""
    if not failed.any():
        return
    items, residuals = item_indices(failed), residual[failed].tolist()
    if settings.raises(task):
        raise ConvergenceError(
            f"The {task} did not converge for {name_items('item', failed)}: residual up to "
            f"{max(residuals):.2g}. {_REMEDIES[task]} With on_failure='warn' a run goes on.",
            items,
            residuals,
        )
    fallback = "zero" if task == "derivative" else "the best result found"
    message = f"The {task} did not converge for some items, which get {fallback}. {_REMEDIES[task]}"
    if task == "derivative" and settings.in_layer:
        message = _DEGENERATE
    warnings.warn(ConvergenceWarning(message, items, residuals), stacklevel=2)
