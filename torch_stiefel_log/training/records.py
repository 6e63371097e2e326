"""Which of a module's tensors lie on which manifold.

Loaders and FSDP rebuild parameters, so the module holds the record. A parameter's class is only a
tag for geoopt, which is put back before the next forward.
"""

import functools
import sys
import threading
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import geoopt

from ..manifolds.base import FrameManifold
from .shards import is_sharded
from .weights import base_of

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
            _records.add(self)

    def put(self, name: str, manifold: geoopt.Manifold, label: str) -> None:
        self.entries[name] = Entry(manifold, label)
        if _can_be_tagged(parameter := self.parameters.get(name)):
            _tag(parameter, manifold)

    def restore(self) -> None:
        """Tag what has lost its tag. A manifold that the user has assigned since is kept."""
        for name, entry in self.entries.items():
            parameter = self.parameters.get(name)
            own = getattr(parameter, "manifold", None)
            if own is entry.manifold or not _can_be_tagged(parameter) or is_borrowing():
                continue
            if own is None or type(own) is geoopt.Euclidean:  # which is what accelerate leaves
                _tag(parameter, entry.manifold)
            elif is_ours(own):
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
    """Asking also puts lost tags back."""
    record: Record | None = vars(module).get("_frame_record")
    if record is None:
        return {}
    record.restore()
    return record.entries


def restore_tags(module: torch.nn.Module, *_: object) -> None:
    """The hook that pickles of format 3 name. It gives them their guards."""
    from .hooks import watch_released

    watch_released(module)


def is_borrowing() -> bool:
    """Whether `functional_call` has lent modules some tensors. It leaves no other sign."""
    frame: Any = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__") != "torch.nn.utils.stateless":
        frame = frame.f_back
    return frame is not None


def is_packed(tensor: Tensor) -> bool:
    """Whether it is quantised or sharded, and so more than an array of floats."""
    is_float = tensor.is_floating_point() or tensor.is_complex()
    return not is_float or tensor.dtype.itemsize < 2 or hasattr(tensor, "__tensor_flatten__")


def is_quantised(tensor: Tensor) -> bool:
    return is_packed(tensor) and not is_sharded(tensor)


def is_hooked(module: torch.nn.Module, name: str) -> bool:
    """Whether pruning, or the old weight norm or spectral norm, computes the attribute."""
    has_source = any(name + suffix in module._parameters for suffix in ("_orig", "_v"))
    return has_source and isinstance(vars(module).get(name), Tensor)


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


def _can_be_tagged(parameter: object) -> bool:
    if not isinstance(parameter, torch.nn.Parameter) or is_packed(parameter):
        return False
    # Other libraries keep frozen weights in classes of their own, and no optimiser needs those.
    is_plain = type(parameter) in (torch.nn.Parameter, geoopt.ManifoldParameter)
    return is_plain or parameter.requires_grad


def _tag(parameter: Any, manifold: geoopt.Manifold) -> None:
    """In place, so that optimisers and tied weights keep their object. No value is read."""
    if not isinstance(parameter, geoopt.ManifoldParameter):
        kind: type = type(parameter)
        is_plain = kind is torch.nn.Parameter
        parameter.__class__ = geoopt.ManifoldParameter if is_plain else _with_manifold(kind)
    parameter.manifold = manifold


def untag(parameter: Any) -> None:
    if isinstance(parameter, geoopt.ManifoldParameter):
        vars(parameter).pop("manifold", None)
        first, *others = type(parameter).__bases__
        is_wrapper = others == [geoopt.ManifoldParameter]
        parameter.__class__ = first if is_wrapper else torch.nn.Parameter


def name_weights(names: list[str], shown: int = 5) -> str:
    hidden = len(names) - shown
    return ", ".join(names[:shown]) + (f" and {hidden} more" if hidden > 0 else "")
