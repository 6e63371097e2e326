"""A module looks at its own frames, so no trainer can take them off their manifold in silence.

The owner of a weight has a guard. So do the module that calls the owner, which may read the weight
without a call or replace the owner, and the model, which can name all the strays in one warning.
"""

import contextlib
import weakref
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.utils.parametrize import is_parametrized

from .. import tuning
from ..autograd.modes import compiler_disabled
from ..autograd.operator import READS_THE_HOST
from ..geometry.frames import require_finite
from ..manifolds.factors import checked_parameter
from ..torch_private import hidden_from_modes, is_tracing, is_transformed, version_of
from .drift import Cause, Sighting, Watch, drift_of, is_readable, warn_of_strays
from .parametrization import chain_of, map_of
from .records import entries_of, is_borrowing, is_hooked
from .shards import is_sharded, whole

Path = tuple[str, ...]

# A look costs one product and one read of the device.
PERIOD = 24

_SHARED = ("_parameters", "_buffers", "_modules", "_frame_record")
_guards: "weakref.WeakValueDictionary[int, Guard]" = weakref.WeakValueDictionary()
_is_paused = ContextVar("is_paused", default=False)


class Guard:
    """It looks every `period` forwards, at the first in evaluation, and when a state is taken.

    It also looks after a load, and after any other write to a weight that was at rest. If it
    `raises`, a weight that is plainly no frame is an error. It holds the module's dicts and not
    the module, and so makes no cycle.
    """

    def __init__(self, module: Module, period: int = PERIOD, raises: bool | None = None) -> None:
        self.__setstate__({"parts": {}, "watches": {}, "period": period, "raises": raises})
        self.share(module)

    def share(self, module: Module) -> None:
        self.parts = {key: vars(module)[key] for key in _SHARED if key in vars(module)}

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("parts", "watches", "period", "raises")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.parts = state["parts"]
        self.watches: dict[Path, Watch] = state["watches"]
        self.period: int = state["period"]
        self.raises: bool | None = state["raises"]  # None for a module that is not ours
        self.is_due = self.raises is not None
        self._forwards, self._was_training, self._is_at_rest = 0, True, True
        self._stamp: list[object] | None = None
        with torch.inference_mode(False):
            self._handle = torch.tensor(id(self), device="cpu")
        _guards[id(self)] = self

    def before_forward(self, module: Module) -> None:
        if not torch.compiler.is_compiling():
            self.count_forward(module, module.training)
        elif _is_compiled_to_run():
            torch.ops.torch_stiefel_log.count_forward(self._handle, module.training)

    @compiler_disabled
    def count_forward(self, module: Module, training: bool) -> None:
        for path in self.watches:
            if len(path) <= 2 and (holder := holder_of(module, path)) is not None:
                entries_of(holder)  # which puts lost tags back
        if is_transformed() or is_tracing():
            return
        self._forwards += 1
        is_scheduled = self._forwards % self.period == 0 or self._was_training > training
        self._was_training = training
        # Steps write to a weight all the time, so only the first of a run of writes is news.
        heeds_writes = self._is_at_rest or not (training or torch.is_grad_enabled())
        if is_scheduled or heeds_writes:
            old, self._stamp = self._stamp, [_stamp(module, path) for path in self.watches]
            has_changed = old is not None and old != self._stamp
            self._is_at_rest = not has_changed
            self.is_due |= has_changed
        if is_scheduled or self.is_due:
            self.is_due = True  # which it stays if the look raises
            # Only the count is sure to be the same on all ranks.
            self._look(module, in_forward=True, may_gather=is_scheduled)
            self.is_due = False

    @compiler_disabled
    def before_state(self, module: Module) -> None:
        if not (_is_paused.get() or is_transformed()):
            self._look(module, in_forward=False, may_gather=False)

    def renew(self) -> None:
        """The weights have new values, which are owed a look and a warning of their own."""
        self.is_due = True
        for watch in self.watches.values():
            watch.is_blank = watch.has_warned = False

    @torch.no_grad()
    def _look(self, module: Module, in_forward: bool, may_gather: bool) -> None:
        sightings, drifts = [], []
        for path, watch, holder, cause in self._placed(module):
            if (watch.has_warned and self.raises is None) or (watch.is_blank and not in_forward):
                continue
            weight = _read(holder, path[-1])
            if is_sharded(weight):
                # What is still sharded in its owner's forward is parallel, and all ranks are here.
                self.is_due |= not in_forward
                weight = whole(weight) if may_gather and len(path) == 1 else None
            if weight is not None and is_readable(weight):
                watch.is_blank = False
                sightings.append(Sighting(watch, weight, cause))
                with hidden_from_modes(weight):
                    drifts.append(drift_of(watch.manifold, weight))
        values = []
        for (watch, weight, _), drift in zip(sightings, drifts, strict=True):
            with hidden_from_modes(weight):
                values.append(float(drift))
                if in_forward and self.raises is not None and not values[-1] <= tuning.DRIFT_LIMIT:
                    require_finite(weight, watch.label)
                    if self.raises:
                        checked_parameter(weight, watch.label)
        if sightings and not is_borrowing():
            warn_of_strays(sightings, values)

    def _placed(self, module: Module) -> Iterator[tuple[Path, Watch, Module, Cause]]:
        """Each watch, with the module that is now at its path."""
        owned: set[Watch] | None = None
        for path, watch in self.watches.items():
            holder, name = holder_of(module, path), path[-1]
            if holder is None or map_of(holder, name):
                continue
            if own := watch if len(path) == 1 else own_watches(holder).get(name):
                is_computed = is_parametrized(holder, name) or is_hooked(holder, name)
                yield path, own, holder, "computed" if is_computed else "moved"
            elif not watch.is_over:
                if owned is None:
                    owned = {w for each in module.modules() for w in own_watches(each).values()}
                if watch not in owned:  # or its owner has only been wrapped or moved
                    yield path, watch, holder, "replaced"


def guard_of(module: Module) -> Guard | None:
    guard: Guard | None = vars(module).get("_frame_guard")
    return guard


def guards_in(model: Module) -> list[Guard]:
    return [guard for module in model.modules() if (guard := guard_of(module))]


def own_watches(module: Module) -> dict[str, Watch]:
    watches = guard.watches if (guard := guard_of(module)) else {}
    return {path[0]: watch for path, watch in watches.items() if len(path) == 1}


def holder_of(module: Module, path: Path) -> Module | None:
    for name in path[:-1]:
        # A wrapper, as for checkpointing, passes on what it lacks.
        child = module._modules[name] if name in module._modules else getattr(module, name, None)
        if not isinstance(child, Module):
            return None
        module = child
    return module


@contextlib.contextmanager
def states_unwatched() -> Iterator[None]:
    """For taking a state whose values will not be used."""
    token = _is_paused.set(True)
    try:
        yield
    finally:
        _is_paused.reset(token)


def _read(holder: Module, name: str) -> Any:
    """The weight as a forward would read it. No parametrization is run on a shard."""
    if is_parametrized(holder, name):
        original = getattr(chain_of(holder, name), "original", None)
        if not is_readable(original):
            return None
    return getattr(holder, name, None)


def _stamp(module: Module, path: Path) -> object:
    """It changes when the weight is replaced, reshaped or written to, and reads no value."""
    holder = holder_of(module, path)
    weight = None if holder is None else holder._parameters.get(path[-1])
    return id(holder) if weight is None else (id(weight), weight.shape, version_of(weight))


def _is_compiled_to_run() -> bool:
    """An exported program holds no guard, so that it runs anywhere."""
    is_exporting = getattr(torch.compiler, "is_exporting", None)
    if is_exporting is None or is_exporting() or is_transformed():
        return False
    return torch.compiler.is_dynamo_compiling()


# It claims to write to the handle, so that no compiler drops it as unused.
@torch.library.custom_op(
    "torch_stiefel_log::count_forward", mutates_args=["handle"], **READS_THE_HOST
)
def _count_forward(handle: Tensor, training: bool) -> None:
    if guard := _guards.get(int(handle)):
        stand_in = Module()
        vars(stand_in).update(guard.parts)
        guard.count_forward(stand_in, training)


@_count_forward.register_fake
def _(handle: Tensor, training: bool) -> None:
    return None
