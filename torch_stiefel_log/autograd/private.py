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
