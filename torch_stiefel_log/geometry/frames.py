"""Raw tensors as points: the nearest frame, and errors for what is no frame."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import tuning
from ..linalg.batches import gram
from ..linalg.devices import det
from ..linalg.matrices import add_identity_, epsilon, frobenius, is_double, largest
from ..linalg.polar import inverse_root

_SHOWN_ITEMS = 5
_IF_PADDING = " If it is padding, fill it with any frame, and mask it in the pool or the mean."


def item_indices(where: Tensor) -> list[tuple[int, ...]]:
    return [tuple(index) for index in where.nonzero().tolist()]


def abridged(names: Sequence[str], shown: int = _SHOWN_ITEMS) -> str:
    """'a, b and 3 more', for a message."""
    hidden = len(names) - shown
    return ", ".join(names[:shown]) + (f" and {hidden} more" if hidden > 0 else "")


def name_items(name: str, where: Tensor) -> str:
    """'x[2], x[5]' for the true entries of `where`, whose shape is the batch's."""
    return abridged([f"{name}{list(index) if index else ''}" for index in item_indices(where)])


def require_finite(x: Tensor, name: str) -> None:
    if not math.isfinite(largest(frobenius(x))):
        broken = ~x.isfinite().all(-1).all(-1)
        if broken.any():
            raise ValueError(
                f"NaN or inf in {name_items(name, broken)}. "
                "Mend the operation that produced it, or drop the item."
            )


def gram_error(x: Tensor) -> Tensor:
    """x^H x - I."""
    return add_identity_(gram(x), -1.0)


def off_manifold(error: Tensor) -> Tensor:
    """Whether each x^H x - I is too large for x to count as its nearest frame."""
    # Newton-Schulz steps also need the whole error well under one.
    return ~(
        (error.abs().amax((-2, -1)) <= tuning.DRIFT_LIMIT)
        & (frobenius(error) < tuning.DRIFT_NORM_LIMIT)
    )


def gram_and_drift(x: Tensor, name: str) -> tuple[Tensor, float]:
    """x^H x, and the largest Frobenius norm of x^H x - I. Raises if x is plainly no frame."""
    products = gram(x)
    error = add_identity_(products.detach().clone(), -1.0)
    drift = largest(frobenius(error))
    if not drift <= tuning.DRIFT_LIMIT:
        require_finite(x, name)
        if (off := off_manifold(error)).any():
            has_zeros = (x == 0).all(-1).all(-1).any()
            raise ValueError(
                f"{name_items(name, off)}: off the manifold, with entries of |x^H x - I| up to "
                f"{largest(error.abs()):.2g} (the limit is {tuning.DRIFT_LIMIT:g}). "
                "For a flag or a subspace, pass it through the manifold's orthonormalise, which "
                "keeps its spans. On Stiefel, projx gives the nearest frame. If the columns are "
                "orthonormal in a mass matrix, encode them by JointSpan instead. Train parameters "
                "with a Riemannian optimiser." + (_IF_PADDING if has_zeros else "")
            )
    return products, drift


def gram_noise(like: Tensor) -> float:
    """The error in x^H x, along any one direction, of a frame that `nearest_frame` returns."""
    roundings = tuning.DOUBLE_GRAM_ROUNDINGS if is_double(like) else tuning.SINGLE_GRAM_ROUNDINGS
    return epsilon(like) * roundings


def nearest_frame(x: Tensor, name: str, order: int = 0, slack: float = 0.0) -> Tensor:
    """The polar factor of a nearly orthonormal x, with exact derivatives up to `order`.

    If no derivative is due, an x whose drift is rounding or under `slack` is returned itself.
    """
    root = frame_correction(x, name, order, slack)
    return x if root is None else x @ root


def frame_correction(x: Tensor, name: str, order: int, slack: float = 0.0) -> Tensor | None:
    """(x^H x)^(-1/2), or None where `nearest_frame` returns x itself."""
    if not x.requires_grad or not torch.is_grad_enabled():
        order = 0
    products, drift = gram_and_drift(x, name)
    if order == 0 and drift <= max(slack, gram_noise(x) * math.sqrt(x.shape[-1])):
        return None
    return inverse_root(products, drift, order)


def step_slack(like: Tensor) -> float:
    return gram_noise(like) * max(tuning.STEP_SLACK, tuning.WIDE_STEP_SLACK * like.shape[-1] ** 0.5)


def require_same_component(overlap: Tensor, name: str) -> None:
    """For square real frames, given x^T y."""
    opposite = det(overlap) < 0
    if opposite.any():
        raise ValueError(
            f"{name_items(name, opposite)}: the frames lie in different components of "
            f"O({overlap.shape[-1]}), so no geodesic joins them. Negate a column of one frame, "
            "or use a Flag, which ignores signs."
        )
