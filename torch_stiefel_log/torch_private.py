"""Every use of torch's private or deprecated names, each with a fallback.

If a name disappears, that costs speed or a mode, and never changes a result.
"""

import contextlib
import functools
import sys
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator, Sequence
from types import FrameType
from typing import Any, Self

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn import Module
from torch.nn.utils import parametrize

Conversion = Callable[[Tensor], Tensor]

_TABLES = ("_parameters", "_buffers", "_modules")
_HOOK_TABLES = (
    "_forward_pre_hooks",
    "_state_dict_pre_hooks",
    "_load_state_dict_pre_hooks",
    "_load_state_dict_post_hooks",
)


# Modes and transforms


def in_dual_level() -> bool | None:
    """Whether any thread has opened a level of forward mode, or None if torch will not say."""
    level = getattr(forward_ad, "_current_level", None)
    return None if level is None else bool(level >= 0)


def has_tangents(tensors: Sequence[Tensor]) -> bool | None:
    return in_dual_level() and any(forward_ad.unpack_dual(x).tangent is not None for x in tensors)


def is_transformed() -> bool | None:
    """Whether a transform of `torch.func` is active, or None if torch will not say."""
    if not hasattr(torch._C, "_are_functorch_transforms_active"):
        return None
    return torch._C._are_functorch_transforms_active()


def is_tracing() -> bool:
    """Whether TorchScript is tracing."""
    return hasattr(torch.jit, "is_tracing") and torch.jit.is_tracing()


def in_dispatch_mode() -> bool:
    return (
        hasattr(torch._C, "_len_torch_dispatch_stack") and torch._C._len_torch_dispatch_stack() > 0
    )


def hidden_from_modes(tensor: Tensor) -> contextlib.AbstractContextManager[object]:
    """Keeps a check out of selective checkpointing's record of operations, which it replays."""
    dispatch = getattr(torch.utils, "_python_dispatch", None)
    disable = getattr(dispatch, "_disable_current_modes", None)
    needs_its_mode = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
    if disable is None or needs_its_mode or not in_dispatch_mode():
        return contextlib.nullcontext()
    hidden: contextlib.AbstractContextManager[object] = disable()
    return hidden


@contextlib.contextmanager
def with_views() -> Iterator[None]:
    """Views, and lazy conjugation and negation, which a dispatch mode hides from an operator."""
    exclude = getattr(torch._C, "_SetExcludeDispatchKeyGuard", None)
    known = getattr(torch._C, "DispatchKey", None)
    keys = [getattr(known, name, None) for name in ("Conjugate", "Negative", "ADInplaceOrView")]
    with contextlib.ExitStack() as stack:
        if exclude is not None and None not in keys:
            for key in keys:
                stack.enter_context(exclude(key, False))
        elif _views_are_hidden():
            raise RuntimeError(
                "On this version of torch the maps cannot run under a dispatch mode, which the "
                "compiler and selective checkpointing use. Call them eagerly."
            )
        yield


def _views_are_hidden() -> bool:
    unit = torch.tensor(1j, device="cpu")
    return (unit.conj() * unit).item() != 1


def register_for_transforms(library: torch.library.Library, name: str, kernel: Any) -> None:
    """Have `torch.func` call `kernel` for the operator. Without it, the operator's rules apply."""
    with contextlib.suppress(RuntimeError):
        library.impl(name, kernel, "FuncTorchDynamicLayerFrontMode")


# Tensors


def version_of(tensor: Tensor) -> int | None:
    """A count of the writes to it, if it has one."""
    return None if tensor.is_inference() else getattr(tensor, "_version", None)


def wraps_other_tensors(tensor: Tensor) -> bool:
    """True of a `DTensor`, and of torchao's quantised tensors."""
    return hasattr(tensor, "__tensor_flatten__")


def copy_each(targets: list[Tensor], sources: Sequence[Tensor]) -> None:
    if copy_all := getattr(torch, "_foreach_copy_", None):
        copy_all(targets, sources)
    else:
        for target, source in zip(targets, sources, strict=True):
            target.copy_(source)


def is_lent(tensor: Tensor) -> bool:
    """Whether a running `functional_call` was given it. That leaves no sign but on the stack."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "torch.nn.utils.stateless":
            lent = frame.f_locals.get("parameters_and_buffers")
            if not isinstance(lent, dict) or any(each is tensor for each in lent.values()):
                return True
        frame = frame.f_back
    return False


# Modules


def parameters_of(module: Module) -> dict[str, Any]:
    """Its own parameters by name; a value may be None. The fallback is a copy, and slower."""
    table: dict[str, Any] | None = getattr(module, "_parameters", None)
    if table is None:
        return dict(module.named_parameters(recurse=False, remove_duplicate=False))
    return table


def child_of(module: Module, name: str) -> Module | None:
    """`getattr` alone is ten times as slow. It serves wrappers, which pass on what they lack."""
    children = getattr(module, "_modules", {})
    child = children[name] if name in children else getattr(module, name, None)
    return child if isinstance(child, Module) else None


def tables_of(module: Module) -> dict[str, Any]:
    """The dicts that hold its tensors and children. Holding those makes no cycle with it."""
    return {key: vars(module)[key] for key in _TABLES if key in vars(module)}


def module_with(tables: dict[str, Any]) -> Module:
    """A module that shares what `tables_of` returned."""
    module = Module()
    vars(module).update({key: tables[key] for key in _TABLES if key in tables})
    return module


def register_load_pre_hook(module: Module, hook: Callable[..., None]) -> None:
    if hasattr(module, "register_load_state_dict_pre_hook"):  # from torch 2.5
        module.register_load_state_dict_pre_hook(hook)
    else:
        module._register_load_state_dict_pre_hook(hook, with_module=True)


def remove_hooks(module: Module, hooks: Collection[object]) -> None:
    """torch's handles do not survive copies. A hook that stays behind must do no harm."""
    for name in _HOOK_TABLES:
        table = getattr(module, name, {})
        for key, hook in list(table.items()):
            if getattr(hook, "hook", hook) in hooks:  # torch wraps one kind
                del table[key]


def parametrization_cache() -> dict[tuple[int, str], Any] | None:
    """That of `parametrize.cached`. None outside it, and in the fallback."""
    is_enabled = getattr(parametrize, "_cache_enabled", False) and not is_tracing()
    return getattr(parametrize, "_cache", None) if is_enabled else None


def reread_recurrent_weights(module: torch.nn.RNNBase) -> None:
    """It keeps those of its last forward."""
    if reread := getattr(module, "_init_flat_weights", None):
        reread()


def is_torchs_orthogonal(parametrization: Module) -> bool:
    kind = getattr(torch.nn.utils.parametrizations, "_Orthogonal", None)
    return kind is not None and isinstance(parametrization, kind)


def copy_versions(source: object, target: Any) -> None:
    """A `state_dict` carries its modules' versions in an attribute."""
    if hasattr(source, "_metadata"):
        target._metadata = source._metadata


class ModuleWithCallbacks(Module):
    """Tells a subclass of conversions, saves and loads. Unlike hooks, this reaches old pickles.

    If torch stops calling one of the methods below, only that callback is lost.
    """

    def _on_convert(self, apply: Callable[[Conversion], object], conversion: Conversion) -> None:
        apply(conversion)

    def _after_save(self, state: dict[str, Any], prefix: str) -> None:
        pass

    def _before_load(self, state: dict[str, Any], prefix: str) -> str | None:
        """It may edit `state`. A message refuses the load, and torch then raises it."""
        return None

    def _after_load(self) -> None:
        pass

    def _apply(self, fn: Conversion, recurse: bool = True) -> Self:
        self._on_convert(functools.partial(super()._apply, recurse=recurse), fn)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        self._after_save(destination, prefix)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        if refusal := self._before_load(state_dict, prefix):
            error_msgs.append(refusal)
            return
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )
        self._after_load()


# Optimisers and FSDP


def register_first_step_post_hook(optimiser: torch.optim.Optimizer, hook: Any) -> None:
    """In the fallback it runs after the hooks that were registered earlier."""
    handle = optimiser.register_step_post_hook(hook)
    table = getattr(optimiser, "_optimizer_step_post_hooks", None)
    if isinstance(table, OrderedDict):
        table.move_to_end(handle.id, last=False)


def fsdp_module_type() -> Any:
    """FSDP2's `FSDPModule` if anybody has imported it, which is slow. It is public from 2.6 on."""
    for path in ("torch.distributed.fsdp", "torch.distributed._composable.fsdp"):
        if kind := getattr(sys.modules.get(path), "FSDPModule", None):
            return kind
    return None
