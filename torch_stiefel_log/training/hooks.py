"""Giving the modules of a user's model their guards, and taking them away.

Pickled models name the hooks.
"""

from typing import Any

import torch
from torch import nn
from torch.nn import Module

from .drift import Watch
from .guard import Guard, Path, guard_of, holder_of, own_watches
from .records import entries_of, restore_tags

Place = tuple[Module, str]

_NEVER_CALLED = (nn.ModuleDict, nn.ModuleList, nn.ParameterDict, nn.ParameterList)


def before_forward(module: Module, *_: object) -> None:
    module._frame_guard.before_forward(module)  # type: ignore[union-attr, operator]


def before_state(module: Module, *_: object) -> None:
    vars(module)["_frame_guard"].before_state(module)


def before_load(module: Module, state: dict[str, Any], prefix: str, *_: object) -> None:
    """With `assign=True`, torch would adopt the caller's parameter, which is not ours to tag."""
    for name in entries_of(module):
        if isinstance(state.get(prefix + name), nn.Parameter):
            state[prefix + name] = state[prefix + name].detach()


def after_load(module: Module, *_: object) -> None:
    entries_of(module)
    vars(module)["_frame_guard"].renew()


def watch_places(model: Module, places: list[Place]) -> None:
    """Start to watch these recorded weights. The places of a tied weight share a watch."""
    by_weight: dict[int, Watch] = {}
    watches: dict[Module, dict[str, Watch]] = {}
    for module, name in places:
        weight, entry = module._parameters[name], entries_of(module)[name]
        assert weight is not None
        new = Watch(entry.manifold, entry.label, tuple(weight.shape), weight.is_meta)
        watches.setdefault(module, {})[name] = by_weight.setdefault(id(weight), new)
    for prefix, module in model.named_modules(remove_duplicate=False):
        for name, watch in watches.get(module, {}).items():
            path = (*prefix.split("."), name) if prefix else (name,)
            line = [model.get_submodule(".".join(path[:depth])) for depth in range(len(path))]
            callers = [d for d, each in enumerate(line[:-1]) if not isinstance(each, _NEVER_CALLED)]
            for depth in {0, *callers[-1:], len(line) - 1}:
                _add(line[depth], path[depth:], watch)


def _add(module: Module, path: Path, watch: Watch) -> None:
    if (guard := guard_of(module)) is None:
        guard = vars(module)["_frame_guard"] = Guard(module)
        module.register_forward_pre_hook(before_forward)
        module.register_state_dict_pre_hook(before_state)
        module._register_load_state_dict_pre_hook(before_load, with_module=True)
        module.register_load_state_dict_post_hook(after_load)
    guard.share(module)
    guard.watches[path] = watch
    guard.is_due |= watch.is_blank


def watch_released(module: Module) -> None:
    """For a pickle of format 3, which has records and no guards."""
    if not torch.compiler.is_compiling():
        places = [
            (each, name)
            for each in (module, *module.children())
            for name in entries_of(each)
            if name not in own_watches(each) and each._parameters.get(name) is not None
        ]
        if places:
            watch_places(module, places)


def stop_watching(model: Module, places: set[Place]) -> None:
    """Also drops the watches that lead nowhere, and the guards that have none left."""
    for module, name in places:
        if watch := own_watches(module).get(name):
            watch.is_over = True
    for module in model.modules():
        guard = guard_of(module)
        for path, watch in list(guard.watches.items()) if guard else []:
            holder = holder_of(module, path)
            if watch.is_over or (holder, path[-1]) in places or _is_gone(holder, path[-1]):
                del vars(module)["_frame_guard"].watches[path]
        is_recorded = any(entries_of(each) for each in (module, *module.children()))
        if not is_recorded:
            _remove_hooks(module, restore_tags)
        if guard and not guard.watches:
            del vars(module)["_frame_guard"]
            _remove_hooks(module, before_forward, before_state, before_load, after_load)


def _is_gone(holder: Module | None, name: str) -> bool:
    return holder is None or not (name in entries_of(holder) or name in holder._parameters)


def _remove_hooks(module: Module, *ours: object) -> None:
    for hooks in (
        module._forward_pre_hooks,
        module._state_dict_pre_hooks,
        module._load_state_dict_pre_hooks,
        module._load_state_dict_post_hooks,
    ):
        for key, hook in list(hooks.items()):
            if getattr(hook, "hook", hook) in ours:  # torch wraps one kind
                del hooks[key]
