"""A module's records of its weights, and when to check them for drift.

The owner of a weight has a guard. So do the module that calls the owner, which may read the weight
without a call or replace the owner, and the model, which can name all that drifted in one warning.
In a forward of the whole model, the outermost does the work.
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

import geoopt

from ..autograd.modes import compiler_disabled
from ..autograd.operator import READS_THE_HOST
from ..geometry.frames import require_finite
from ..manifolds.factors import checked_parameter
from ..torch_private import (
    child_of,
    hidden_from_modes,
    is_lent,
    is_tracing,
    is_transformed,
    module_with,
    parameters_of,
    tables_of,
    version_of,
)
from .attachment import chain_of, map_of
from .drift import Cause, Measurement, WeightRecord, warn_of_drift
from .foreign import is_computed_by_hook, is_readable
from .shards import is_sharded, whole
from .tags import can_be_tagged, tag
from .weights import is_ours

Path = tuple[str, ...]  # from a guard's module to a weight

# In forwards. A check costs one product and one read of the device.
PERIOD = 24

_by_handle: "weakref.WeakValueDictionary[int, Guard]" = weakref.WeakValueDictionary()
_is_paused = ContextVar("is_paused", default=False)


class Guard:
    """It checks every `period` forwards, at the first in evaluation, and when a state is taken.

    It also checks after a load, and after any other write to a weight that had been unchanged. It
    holds the module's dicts and not the module, and so makes no cycle.

    `raises` is None on a user's module, which only ever warns. On one of our layers NaN is an
    error, and if `raises`, so is a weight that is plainly no frame.
    """

    def __init__(self, module: Module, period: int = PERIOD, raises: bool | None = None) -> None:
        self.__setstate__({"parts": {}, "watches": {}, "period": period, "raises": raises})
        self.remember(module)

    def remember(self, module: Module) -> None:
        """Its dicts, for compiled forwards, and its submodules, to tell them from new ones."""
        self._tables = tables_of(module)
        self._submodules = weakref.WeakSet(each for each in module.modules() if each is not module)

    def __getstate__(self) -> dict[str, Any]:
        present = module_with(self._tables).modules()
        return {
            "parts": self._tables,
            "watches": self.records,
            "period": self.period,
            "raises": self.raises,
            "submodules": [each for each in present if each in self._submodules],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._tables = state["parts"]
        self._tables.pop("_frame_record", None)  # of format 4
        self._submodules = weakref.WeakSet(state.get("submodules", ()))  # since format 5
        self.records: dict[Path, WeightRecord] = state["watches"]
        self.period: int = state["period"]
        self.raises: bool | None = state["raises"]
        self.is_due = self.raises is not None
        self._forwards, self._was_training, self._was_unchanged = 0, True, True
        self._versions: list[object] | None = None
        self._reached: set[WeightRecord] = set()  # by the last scheduled check
        with torch.inference_mode(False):
            self._handle = torch.tensor(id(self), device="cpu")
        _by_handle[id(self)] = self

    def before_forward(self, module: Module) -> None:
        if not torch.compiler.is_compiling():
            self._count_forward(module, module.training)
        elif _is_compiled_to_run():
            torch.ops.torch_stiefel_log.count_forward(self._handle, module.training)

    @compiler_disabled
    def _count_forward(self, module: Module, training: bool) -> None:
        starts_evaluation = self._was_training > training
        if self._is_covered() and not (self.is_due or starts_evaluation):
            self._was_training = training
            return
        if is_tracing():
            return
        versions = self._retag_and_read_versions(module)
        if is_transformed():
            return
        self._forwards += 1
        is_scheduled = self._forwards % self.period == 0 or starts_evaluation
        self._was_training = training
        # Every step writes to a weight. So in training, check after a write only if the weight was
        # unchanged at the previous comparison.
        if is_scheduled or self._was_unchanged or not (training or torch.is_grad_enabled()):
            self._was_unchanged = self._versions is None or self._versions == versions
            self._versions = versions
            self.is_due |= not self._was_unchanged
        if is_scheduled or self.is_due:
            self.is_due = True  # which it stays if the check raises
            self._check_drift(module, in_forward=True, is_scheduled=is_scheduled)
            self.is_due = False

    def _is_covered(self) -> bool:
        """Whether an outer guard, which can read all these weights, ran in this same forward.

        Each guard leaves the length of its path in the record, for the next one further in.
        """
        is_covered = True
        for path, record in self.records.items():
            from_above = record.guarded_from > len(path)
            record.guarded_from = len(path) if from_above or record in self._reached else 0
            is_covered &= from_above
        return is_covered

    def _retag_and_read_versions(self, module: Module) -> list[object]:
        """The result changes when a weight is replaced, reshaped or written to."""
        versions: list[object] = []
        for path, record in self.records.items():
            owner = owner_of(module, path)
            if owner is None or (weight := parameters_of(owner).get(path[-1])) is None:
                versions.append(id(owner))
                continue
            if getattr(weight, "manifold", None) is not record.manifold:
                retag(owner)
            versions.append((id(weight), weight.shape, version_of(weight)))
        return versions

    @compiler_disabled
    def before_state(self, module: Module) -> None:
        if not (_is_paused.get() or is_transformed()):
            self._check_drift(module, in_forward=False, is_scheduled=False)

    def reset(self) -> None:
        """The weights have new values, which are checked in the next forward and may warn again."""
        self.is_due = True
        for record in self.records.values():
            record.is_uninitialised = record.has_warned = False

    @torch.no_grad()
    def _check_drift(self, module: Module, in_forward: bool, is_scheduled: bool) -> None:
        """Only a scheduled check is sure to happen on all ranks, so only that may gather."""
        drifted, reached, may_raise = [], set(), in_forward and self.raises is not None
        for path, record, owner, cause in self._locate(module):
            is_ready = in_forward or not record.is_uninitialised
            if not is_ready or (record.has_warned and not may_raise):
                continue
            retag(owner)
            weight = _read(owner, path[-1])
            if is_sharded(weight):
                self.is_due |= not in_forward
                # In its owner's forward only tensor parallelism leaves it so. All ranks are here.
                weight = whole(weight) if is_scheduled and len(path) == 1 else None
            if not is_readable(weight):
                continue
            record.is_uninitialised = False
            reached.add(record)
            with hidden_from_modes(weight):
                if not record.has_warned:
                    measurement = Measurement(record, weight, record.drift_of(weight), cause)
                    if not measurement.has_drifted:
                        continue
                    if not _is_borrowed(owner, record, weight, cause):
                        drifted.append(measurement)
                if may_raise:
                    require_finite(weight, record.label)
                    if self.raises:
                        checked_parameter(weight, record.label)
        if is_scheduled:
            self._reached = reached
        warn_of_drift(drifted)

    def _locate(self, module: Module) -> Iterator[tuple[Path, WeightRecord, Module, Cause]]:
        """Each record, with the module that is now at its path."""
        owned: set[WeightRecord] | None = None
        for path, record in self.records.items():
            owner, name = owner_of(module, path), path[-1]
            if owner is None or map_of(owner, name):
                continue
            if own := record if len(path) == 1 else own_records(owner).get(name):
                is_computed = is_parametrized(owner, name) or is_computed_by_hook(owner, name)
                yield path, own, owner, "computed" if is_computed else "moved"
            # A module that was here all along has only been renumbered, as by `del model[1]`.
            elif not record.is_unconstrained and owner not in self._submodules:
                if owned is None:
                    owned = {r for each in module.modules() for r in own_records(each).values()}
                if record not in owned:  # or its owner has only been wrapped or moved
                    yield path, record, owner, "replaced"


def guard_of(module: Module) -> Guard | None:
    guard: Guard | None = vars(module).get("_frame_guard")
    return guard


def guards_in(model: Module) -> list[Guard]:
    return [guard for module in model.modules() if (guard := guard_of(module))]


def own_records(module: Module) -> dict[str, WeightRecord]:
    """Those of its own parameters and buffers, by name."""
    records = guard.records if (guard := guard_of(module)) else {}
    return {path[0]: record for path, record in records.items() if len(path) == 1}


def owner_of(module: Module, path: Path) -> Module | None:
    for name in path[:-1]:
        if (child := child_of(module, name)) is None:
            return None
        module = child
    return module


def retag(module: Module) -> None:
    """Tag what has lost its tag. A manifold of ours that the user has assigned is recorded."""
    for name, record in own_records(module).items():
        parameter: Any = parameters_of(module).get(name)
        own = getattr(parameter, "manifold", None)
        if own is record.manifold or not can_be_tagged(parameter) or is_lent(parameter):
            continue
        if own is None or type(own) is geoopt.Euclidean:  # which is what accelerate leaves
            tag(parameter, record.manifold)
        elif is_ours(own):
            record.manifold, record.shape = own, tuple(parameter.shape)


def frames_of(model: Module) -> Iterator[tuple[str, Tensor, geoopt.Manifold]]:
    """Each parameter and buffer on one of our manifolds, under each of its names."""
    for prefix, module in model.named_modules(remove_duplicate=False):
        retag(module)
        records = own_records(module)
        for named in (module.named_parameters, module.named_buffers):
            for name, tensor in named(recurse=False, remove_duplicate=False):
                own = getattr(tensor, "manifold", None)
                manifold = records[name].manifold if own is None and name in records else own
                if is_ours(manifold):
                    yield f"{prefix}.{name}" if prefix else name, tensor, manifold


@contextlib.contextmanager
def states_unchecked() -> Iterator[None]:
    """For taking a state whose values will not be used."""
    token = _is_paused.set(True)
    try:
        yield
    finally:
        _is_paused.reset(token)


def _read(owner: Module, name: str) -> Any:
    """The weight as a forward would read it. No parametrization is run on a shard."""
    if is_parametrized(owner, name):
        original = getattr(chain_of(owner, name), "original", None)
        if not is_readable(original):
            return None
    return getattr(owner, name, None)


def _is_borrowed(owner: Module, record: WeightRecord, weight: Tensor, cause: Cause) -> bool:
    """Whether it comes from `functional_call`, and is not the module's own parameter."""
    if cause == "computed":
        return any(map(is_lent, owner.parameters()))
    return getattr(weight, "manifold", None) is not record.manifold and is_lent(weight)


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
    if guard := _by_handle.get(int(handle)):
        stand_in = module_with(guard._tables)
        vars(stand_in)["_frame_guard"] = guard
        guard._count_forward(stand_in, training)


@_count_forward.register_fake
def _(handle: Tensor, training: bool) -> None:
    return None
