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
    """A log, a mean or a derivative of one did not reach its tolerance.

    Attributes
    ----------
    items : list of tuple of int
        The batch index of each item that failed.
    residuals : list of float
        Their residuals.
    """


class ConvergenceWarning(_Failure, RuntimeWarning):
    """Takes the place of `ConvergenceError` under `on_failure="warn"`, with its attributes.

    The text leaves out the items, so that Python's default filter shows it once in a run.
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
