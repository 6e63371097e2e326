"""The checks on the data that a layer's `fit` starts from."""

import torch
from torch import Tensor

from ..manifolds.inputs import require_alike


def flat_points(x: Tensor, frames: Tensor, item: tuple[int, ...]) -> Tensor:
    """x as `(N, *item)`, if it holds such items and can meet a layer's `frames`."""
    require_alike("the layer", frames, "x", x)
    if x.shape[-len(item) :] != item:
        raise ValueError(
            f"x must have shape (..., {', '.join(map(str, item))}), not {tuple(x.shape)}."
        )
    if x.numel() == 0:
        raise ValueError(f"x of shape {tuple(x.shape)} holds no point. Give at least one.")
    return x.reshape(-1, *item)


def flat_labels(
    labels: Tensor, shape: tuple[int, ...], classes: int, noun: str, device: torch.device
) -> Tensor:
    """The labels as a vector, if they have this shape and name every class, and no other."""
    labels = torch.as_tensor(labels, device=device)
    if labels.is_floating_point() or labels.is_complex():
        raise TypeError(f"labels must be integers, not {labels.dtype}. Convert them with .long().")
    if labels.shape != shape:
        raise ValueError(
            f"labels must have shape {tuple(shape)}, one for each {noun}, "
            f"not {tuple(labels.shape)}."
        )
    labels = labels.flatten().long()
    if len(odd := labels[(labels < 0) | (labels >= classes)]):
        raise ValueError(f"labels must be from 0 to {classes - 1}, not {int(odd[0])}.")
    if empty := (labels.bincount(minlength=classes) == 0).nonzero().flatten().tolist():
        raise ValueError(
            f"No {noun} has class {', '.join(map(str, empty))}. Give each class at least one."
        )
    return labels
