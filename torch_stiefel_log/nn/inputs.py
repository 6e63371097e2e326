"""Checks on what layers are given: masks, channels, and the data of a `fit`."""

import torch
from torch import Tensor

from ..manifolds.inputs import require_alike, working_dtype


def expanded_mask(mask: Tensor, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """The mask in this shape. It must have every dimension, so that none is taken for another."""
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise TypeError("mask must be a tensor of dtype torch.bool, true for what counts.")
    if mask.ndim != len(shape) or any(
        own != 1 and own != size for own, size in zip(mask.shape, shape, strict=True)
    ):
        raise ValueError(
            f"mask must have shape {tuple(shape)}, not {tuple(mask.shape)}. To share it along a "
            "dimension, give it the size 1 there, as mask[:, None] does for the second."
        )
    return mask.to(device).expand(shape)


def require_channels(x: Tensor, channels: int, or_one: bool = False) -> None:
    working_dtype(x, "x")
    if x.ndim < 3 or not (x.shape[-3] == channels or (or_one and x.shape[-3] == 1)):
        shared = ", or (..., 1, n, p) as from x.unsqueeze(-3)" if or_one else ""
        raise ValueError(
            f"With channels={channels}, x must have shape (..., {channels}, n, p){shared}, "
            f"not {tuple(x.shape)}."
        )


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
