"""Which of a module's tensors lie on which manifold.

Loaders and FSDP rebuild parameters, so the module holds the record. A parameter's class is only a
tag for geoopt, which is put back before the next forward, and before any optimiser's next step.
"""

import functools
import threading
import warnings
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

import geoopt

from ..autograd.modes import exact_arithmetic
from ..linalg.matrices import add_identity_, largest
from ..manifolds.base import FrameManifold
from .shards import is_sharded, whole
from .weights import as_frames, base_of

# Looking costs one product, about a third of a plain optimiser's step.
_STEPS_BETWEEN_LOOKS = 24
# Ten times what rounding leaves after any number of steps in single precision.
_NOTICED_DRIFT = 1e-4

_records: "weakref.WeakSet[Record]" = weakref.WeakSet()
_lock = threading.Lock()


class Entry(NamedTuple):
    manifold: geoopt.Manifold
    label: str  # what a message calls it


class Record:
    """It holds the module's dict of parameters, not the module, and so makes no cycle."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        self.__setstate__({"parameters": parameters, "entries": {}})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.parameters: dict[str, Any] = state["parameters"]
        self.entries: dict[str, Entry] = state["entries"]
        with _lock:
            _watch_optimisers()
            _records.add(self)

    def put(self, name: str, manifold: geoopt.Manifold, label: str) -> None:
        self.entries[name] = Entry(manifold, label)
        _tag(self.parameters.get(name), manifold)

    def restore(self) -> None:
        """Tag what has lost its tag. A manifold that the user has assigned since is kept."""
        for name, entry in self.entries.items():
            parameter = self.parameters.get(name)
            own = getattr(parameter, "manifold", None)
            if own is None or type(own) is geoopt.Euclidean:  # which is what accelerate leaves
                _tag(parameter, entry.manifold)
            elif own is not entry.manifold and is_ours(own):
                self.entries[name] = entry._replace(manifold=own)


def is_ours(manifold: object) -> bool:
    return isinstance(base_of(manifold), FrameManifold)


def record_of(module: torch.nn.Module) -> Record:
    """The module's record, which is made on first use."""
    if "_frame_record" not in vars(module):
        vars(module)["_frame_record"] = Record(module._parameters)
    record: Record = vars(module)["_frame_record"]
    return record


def entries_of(module: torch.nn.Module) -> dict[str, Entry]:
    if "_frame_record" not in vars(module):
        return {}
    record_of(module).restore()
    return record_of(module).entries


def restore_tags(module: torch.nn.Module, *_: object) -> None:
    """A module's hook. It covers the children, whose weights attention reads without a call."""
    if not torch.compiler.is_compiling():
        for each in (module, *module.children()):
            entries_of(each)


def frames_of(model: torch.nn.Module) -> Iterator[tuple[str, Tensor, geoopt.Manifold]]:
    """Each parameter and buffer on one of our manifolds, under each of its names."""
    for prefix, module in model.named_modules(remove_duplicate=False):
        entries = entries_of(module)
        for name, tensor in (*module._parameters.items(), *module._buffers.items()):
            own = getattr(tensor, "manifold", None)
            manifold = entries[name].manifold if own is None and name in entries else own
            if tensor is not None and is_ours(manifold):
                yield f"{prefix}.{name}" if prefix else name, tensor, manifold


def recorded_parameters() -> dict[int, Entry]:
    """The entries of all living modules, by the id of their parameter."""
    with _lock:
        records = list(_records)
    return {
        id(record.parameters[name]): entry
        for record in records
        for name, entry in list(record.entries.items())
        if name in record.parameters
    }


@functools.cache
def _with_manifold(wrapper: type) -> type:
    try:
        return type(wrapper.__name__, (wrapper, geoopt.ManifoldParameter), {})
    except TypeError as error:
        raise TypeError(
            f"A {wrapper.__name__} cannot be a geoopt.ManifoldParameter, so the weight would lose "
            "its manifold. Leave its layer out of the conversion."
        ) from error


def _tag(parameter: Any, manifold: geoopt.Manifold) -> None:
    """In place, so that optimisers and tied weights keep their object. No value is read."""
    if not isinstance(parameter, torch.nn.Parameter) or is_sharded(parameter):
        return
    if not isinstance(parameter, geoopt.ManifoldParameter):
        plain = type(parameter) is torch.nn.Parameter
        parameter.__class__ = geoopt.ManifoldParameter if plain else _with_manifold(type(parameter))
    parameter.manifold = manifold


def is_riemannian(optimiser: object) -> bool:
    return isinstance(optimiser, geoopt.optim.mixin.OptimMixin)


@functools.cache
def _watch_optimisers() -> None:
    register_optimizer_step_pre_hook(_before_any_step)


def _before_any_step(optimiser: Optimizer, *_: object) -> None:
    if torch.compiler.is_compiling() or "_geodesic_steps" in vars(optimiser):
        return
    if is_riemannian(optimiser):
        with _lock:
            records = list(_records)
        for record in records:
            record.restore()
        return
    steps = vars(optimiser)["_unfollowed_steps"] = vars(optimiser).get("_unfollowed_steps", 0) + 1
    if steps % _STEPS_BETWEEN_LOOKS == 0:
        _warn_of_drift(optimiser)


def _warn_of_drift(optimiser: Optimizer) -> None:
    """Once for each optimiser."""
    if "_has_left_manifold" in vars(optimiser):
        return
    entries, drifted = recorded_parameters(), []
    for parameter in (each for group in optimiser.param_groups for each in group["params"]):
        if (entry := entries.get(id(parameter))) and parameter.requires_grad:
            x = as_frames(entry.manifold, whole(parameter.detach()))
            with exact_arithmetic(x):
                if largest(add_identity_(x.mH @ x, -1.0).abs()) > _NOTICED_DRIFT:
                    drifted.append(entry.label)
    if drifted:
        vars(optimiser)["_has_left_manifold"] = True
        warnings.warn(
            f"{type(optimiser).__name__} has moved {name_weights(drifted)} off the manifold. Call "
            "follow_geodesics(optimiser, model) before training, and project_(model) to repair it.",
            RuntimeWarning,
            stacklevel=4,
        )


def name_weights(names: list[str], shown: int = 5) -> str:
    hidden = len(names) - shown
    return ", ".join(names[:shown]) + (f" and {hidden} more" if hidden > 0 else "")
