"""Keeping an optimiser's weight decay away from frames.

A frame's norm is constant, so decay should not move it. Decay that shrinks the weight is normal to
the manifold, and the geodesic ignores it. But decay that is added to the gradient comes out of
momentum, or of a scale for each entry, with a tangent part.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer


def suspend_decay(optimiser: Optimizer, is_frame: Callable[[Any], bool]) -> Callable[[], None]:
    """Put the frames in groups with no decay, and return what undoes that."""
    groups, changed = optimiser.param_groups, []
    count = len(groups)
    for group in groups[:count]:
        if not _may_add_decay_to_gradient(optimiser, group):
            continue
        frames = [each for each in group["params"] if is_frame(each)]
        if len(frames) == len(group["params"]):
            changed.append((group, "weight_decay", group["weight_decay"]))
            group["weight_decay"] = 0.0
        elif frames and _takes_new_groups(optimiser):
            changed.append((group, "params", group["params"]))
            groups.append(group | {"params": frames, "weight_decay": 0.0})
            group["params"] = [each for each in group["params"] if not is_frame(each)]

    def undo() -> None:
        del groups[count:]
        for group, key, value in changed:
            group[key] = value

    return undo


def _may_add_decay_to_gradient(optimiser: Optimizer, group: dict[str, Any]) -> bool:
    is_decoupled = isinstance(optimiser, torch.optim.AdamW) or group.get("decoupled_weight_decay")
    return bool(group.get("weight_decay")) and not is_decoupled


def _takes_new_groups(optimiser: Optimizer) -> bool:
    """False if it holds a list or another optimiser, which it may index by a group's position."""
    kinds = type(optimiser).__mro__
    if any(k is not Optimizer and k.__module__.startswith("torch.optim.") for k in kinds):
        return True
    others = (each for each in vars(optimiser).values() if each is not optimiser.param_groups)
    return not any(isinstance(each, list | Optimizer) for each in others)
