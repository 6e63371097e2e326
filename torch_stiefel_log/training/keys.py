"""Which keys of a stored state hold frames."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

import geoopt

from ..geometry.frames import abridged
from .guard import frames_of, states_unchecked
from .parametrization import GeodesicMap
from .shards import reshard

# What DDP, the compiler, checkpointing and FSDP1 put into names.
_WRAPPERS = {"module", "_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module"}


class KeyInfo(NamedTuple):
    shape: torch.Size | None  # None for what is no tensor
    manifold: geoopt.Manifold | None
    is_base: bool  # of a parametrized weight


def describe_keys(model: Module, state: Mapping[str, Any]) -> dict[str, KeyInfo]:
    """Raises `ValueError` for a key that matches nothing in the model, or that may hide a frame."""
    reshard(model)
    own, unmatched = _describe_own_keys(model)
    adapters = {name for each in model.modules() for name in vars(each).get("peft_config", ())}
    # A peft file leaves out the name of its adapter.
    aliases: dict[str, list[str]] = defaultdict(list)
    for key in own:
        for alias in {_without(key, _WRAPPERS), _without(key, _WRAPPERS | adapters)}:
            aliases[alias].append(key)
    matches = {key: [key] if key in own else aliases[_without(key, _WRAPPERS)] for key in state}
    if unknown := [key for key, found in matches.items() if not found]:
        raise ValueError(
            f"The model has no {abridged(unknown)}, so it cannot say what is a frame. "
            "Give the model that the states came from."
        )
    for key, found in matches.items():
        if len({repr(own[each]) for each in found}) > 1:
            raise ValueError(
                f"{key} could be any of {abridged(found)}, which are not constrained alike. "
                "Give a model with only the adapter that the states came from."
            )
        if frames := unmatched.get(found[0]):
            raise ValueError(
                f"The frame {abridged(frames)} matches no key of the model's state_dict, and "
                f"may be {key}. Give the model without the wrapper or hook that renames it, and "
                "states with that model's keys."
            )
    return {key: own[found[0]] for key, found in matches.items()}


def _describe_own_keys(model: Module) -> tuple[dict[str, KeyInfo], dict[str, list[str]]]:
    """The model's own keys, and for each key the unmatched frames that it may hold."""
    with states_unchecked():
        state = model.state_dict(keep_vars=True)
    frames = list(frames_of(model))
    by_id = {id(tensor): manifold for _, tensor, manifold in frames}
    # A hook may have put a copy in the state.
    by_name = {_without(name, _WRAPPERS): manifold for name, _, manifold in frames}
    maps = (each for each in model.modules() if isinstance(each, GeodesicMap))
    bases = {id(buffer) for each in maps for buffer in each.buffers()}
    known = {id(each) for each in (*model.parameters(), *model.buffers())}
    seen = {id(value) for value in state.values()} | {_without(key, _WRAPPERS) for key in state}
    unmatched = [
        each for each in frames if seen.isdisjoint([id(each[1]), _without(each[0], _WRAPPERS)])
    ]
    infos, candidates = {}, {}
    for key, value in state.items():
        shape = value.shape if isinstance(value, Tensor) else None
        is_copy = id(value) not in known
        manifold = by_name.get(_without(key, _WRAPPERS)) if is_copy else by_id.get(id(value))
        infos[key] = KeyInfo(shape, manifold, id(value) in bases)
        if manifold is None and shape is not None and is_copy:
            candidates[key] = [
                name for name, tensor, _ in unmatched if tensor.numel() == shape.numel()
            ]
    return infos, candidates


def _without(key: str, parts: set[str]) -> str:
    return ".".join(part for part in key.split(".") if part not in parts)
