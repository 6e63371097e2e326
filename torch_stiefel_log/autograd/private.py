"""What only torch's private or deprecated names can tell.

If one disappears, that costs speed or a mode.
"""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd import forward_ad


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


def version_of(tensor: Tensor) -> int | None:
    """A count of the writes to it, if it has one."""
    return None if tensor.is_inference() else getattr(tensor, "_version", None)


def hidden_from_modes(tensor: Tensor) -> contextlib.AbstractContextManager[object]:
    """For work on the side, which would put selective checkpointing's replay out of step."""
    disable = getattr(torch.utils._python_dispatch, "_disable_current_modes", None)
    needs_its_mode = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
    if disable is None or needs_its_mode or not in_dispatch_mode():
        return contextlib.nullcontext()
    hidden: contextlib.AbstractContextManager[object] = disable()
    return hidden


@contextlib.contextmanager
def with_views() -> Iterator[None]:
    """Views, and lazy conjugation and negation, which a dispatch mode hides from an operator."""
    exclude, keys = torch._C._SetExcludeDispatchKeyGuard, torch._C.DispatchKey
    with (
        exclude(keys.Conjugate, False),
        exclude(keys.Negative, False),
        exclude(keys.ADInplaceOrView, False),
    ):
        yield
