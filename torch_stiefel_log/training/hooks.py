"""Giving the modules of a user's model their guards, taking them away, and upgrading old pickles.

Pickled models name the hooks. Each does nothing without a guard, since torch's quantisation copies
hooks to modules of its own.
"""

from typing import Any

import torch
from torch import nn
from torch.nn import Module

import geoopt

from ..torch_private import parameters_of, register_load_pre_hook, remove_hooks
from .drift import WeightRecord
from .guard import Guard, Path, guard_of, own_records, owner_of, retag
from .tags import tag

Place = tuple[Module, str]  # a weight's owner, and its attribute there

_NEVER_CALLED = (nn.ModuleDict, nn.ModuleList, nn.ParameterDict, nn.ParameterList)


def before_forward(module: Module, *_: object) -> None:
    # Not `guard_of`, whose `vars` the compiler cannot follow.
    if guard := getattr(module, "_frame_guard", None):
        guard.before_forward(module)


def before_state(module: Module, *_: object) -> None:
    if guard := guard_of(module):
        guard.before_state(module)


def before_load(module: Module, state: dict[str, Any], prefix: str, *_: object) -> None:
    """With `assign=True`, torch would adopt the caller's parameter, which is not ours to tag."""
    for name in own_records(module):
        if isinstance(state.get(prefix + name), nn.Parameter):
            state[prefix + name] = state[prefix + name].detach()


def after_load(module: Module, *_: object) -> None:
    if guard := guard_of(module):
        retag(module)
        guard.reset()


def guard_weights(model: Module, places: dict[Place, tuple[geoopt.Manifold, str]]) -> None:
    """Record and tag weights, given their manifolds and labels. A tied weight gets one record."""
    by_weight: dict[int, WeightRecord] = {}
    by_owner: dict[Module, dict[str, WeightRecord]] = {}
    for (module, name), (manifold, label) in places.items():
        weight = parameters_of(module)[name]
        new = WeightRecord(manifold, label, tuple(weight.shape), weight.is_meta)
        by_owner.setdefault(module, {})[name] = by_weight.setdefault(id(weight), new)
        tag(weight, manifold)
    by_guarded: dict[Module, dict[Path, WeightRecord]] = {}
    for prefix, module in model.named_modules(remove_duplicate=False):
        for name, record in by_owner.get(module, {}).items():
            path = (*prefix.split("."), name) if prefix else (name,)
            line = [model.get_submodule(".".join(path[:depth])) for depth in range(len(path))]
            callers = [d for d, each in enumerate(line[:-1]) if not isinstance(each, _NEVER_CALLED)]
            for depth in {0, *callers[-1:], len(line) - 1}:
                by_guarded.setdefault(line[depth], {})[path[depth:]] = record
    for module, records in by_guarded.items():
        guard = guard_of(module) or _install_guard(module)
        guard.remember(module)
        guard.records |= records
        guard.is_due |= any(record.is_uninitialised for record in records.values())


def _install_guard(module: Module) -> Guard:
    guard = vars(module)["_frame_guard"] = Guard(module)
    module.register_forward_pre_hook(before_forward)
    module.register_state_dict_pre_hook(before_state)
    register_load_pre_hook(module, before_load)
    module.register_load_state_dict_post_hook(after_load)
    return guard


def stop_guarding(model: Module, places: set[Place]) -> None:
    """Also drops the records that lead nowhere, and the guards that have none left."""
    for module, name in places:
        if record := own_records(module).get(name):
            record.is_unconstrained = True
    for module in model.modules():
        records = guard.records if (guard := guard_of(module)) else {}
        for path, record in list(records.items()):
            owner, name = owner_of(module, path), path[-1]
            if record.is_unconstrained or (owner, name) in places or _is_gone(owner, name):
                del records[path]
        if not records:
            vars(module).pop("_frame_guard", None)
            remove_hooks(module, (before_forward, before_state, before_load, after_load))


def _is_gone(owner: Module | None, name: str) -> bool:
    return owner is None or not (name in own_records(owner) or name in parameters_of(owner))


def upgrade_pickle(model: Module, *_: object) -> None:
    """Format 3 has a `_frame_record` in place of a guard, and format 4 one beside it.

    In format 3 this is also a hook, which runs at the first forward or load.
    """
    if torch.compiler.is_compiling():
        return
    places = {}
    for module in model.modules():
        remove_hooks(module, (upgrade_pickle,))
        if old := vars(module).pop("_frame_record", None):
            for name, entry in old.entries.items():
                weight = parameters_of(module).get(name)
                if weight is not None and name not in own_records(module):
                    places[module, name] = entry
    if places:
        guard_weights(model, places)
