"""The settings of a parametrized weight, in a form that any file of tensors can hold.

The same tensors give another weight under other settings, such as its transpose. So a state holds
them as JSON, one character to an entry. The entries are floats, and survive whatever is done to a
whole state: a cast to half precision, or an average.
"""

import json

import torch
from torch import Tensor

from ..manifolds.scaling import unscaled
from .weights import WeightManifold


def is_settings_key(key: str) -> bool:
    return key.endswith(".0.settings") and "parametrizations." in key


def _describe(layout: WeightManifold) -> str:
    """Stored states hold this text. The spectrum and the gain show in a state's keys."""
    manifold = unscaled(layout.base)
    return json.dumps(
        {
            "manifold": manifold.name,
            "blocks": manifold.blocks,
            "alpha": manifold.alpha,
            "shape": layout.shape,
            "heads": layout.heads,
            "stacked": layout.stacked and layout.ndim > 2,
            "transposed": layout.transposed,
        }
    )


def encode_settings(layout: WeightManifold, like: Tensor) -> Tensor:
    """One row, since peft takes a vector among an adapter's tensors for a broken one."""
    return like.real.new_tensor([list(_describe(layout).encode())])


def settings_text(stored: Tensor) -> bytes:
    return bytes(stored.real.cpu().flatten().round().to(torch.uint8).tolist())


def settings_mismatch(label: str, layout: WeightManifold, stored: Tensor) -> str | None:
    """A message, if the stored settings are not those of `layout`."""
    if stored.is_meta:
        return None
    ours = json.loads(_describe(layout))
    try:
        theirs = json.loads(settings_text(stored))
        changed = [key for key in ours if theirs[key] != ours[key]]
    except (ValueError, KeyError, TypeError):
        return (
            f"The state's settings for {label} cannot be read. If you are sure that the model is "
            "parametrized as the saved one was, delete that key from the state."
        )
    if not changed:
        return None
    saved, own = (", ".join(f"{key}={each[key]}" for key in changed) for each in (theirs, ours))
    return (
        f"{label} was saved with {saved}, and is parametrized here with {own}, so the state would "
        "give another weight. Parametrize the model as the saved one was."
    )
