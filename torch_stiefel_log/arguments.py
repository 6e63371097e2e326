"""Checks of plain Python arguments, for every layer."""

import numbers
import os
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import TypeGuard, get_args

import torch
from torch.fx.experimental.symbolic_shapes import statically_known_true

from .torch_private import is_tracing

_LIBRARIES = tuple(os.path.dirname(file) + os.sep for file in (__file__, torch.__file__))


def require_choice(name: str, value: object, choices: object) -> None:
    if value not in get_args(choices):
        raise ValueError(f"{name} must be one of {get_args(choices)}, not {value!r}.")


def require_positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}.")
    if not (value > 0 and value <= sys.float_info.max and float(value) > 0):  # type: ignore[operator]
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)


def require_between(name: str, value: object, least: float, most: float) -> float:
    if not least <= (number := require_positive(name, value)) <= most:
        raise ValueError(f"{name} must be between {least:g} and {most:g}, not {value}.")
    return number


def is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def require_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    if not is_integer(value):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, not {value}.")
    return int(value)


def require_module(model: object) -> None:
    if not isinstance(model, torch.nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}.")


@torch.compiler.assume_constant_result
def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line. The compiler runs this as it traces, so its graph stays whole.

    The message must then hold no size of a tensor, since that may be a symbol.
    """
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def expands_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    """For shapes of equal rank. It ties no compiled graph to two sizes being equal, or not."""
    return all(
        statically_known_true(size == 1) or statically_known_true(size == wanted)
        for size, wanted in zip(shape, target, strict=True)
    )


def warn_of_two_fits(
    name: str, shape: Sequence[int], leading: Sequence[int], kept: int = 0, may_grow: bool = False
) -> None:
    """Warn where a tensor of lower rank fits the first `leading` dimensions as well as the last.

    Broadcasting takes the last, so `(B, N)` meets `(B, H, N)` on the heads whenever B = H. In the
    other reading, the tensor's last dimension moves to the place `kept`, if that is further on.
    With `may_grow`, it also warns if broadcasting would enlarge `leading`.
    """
    rank, missing = len(shape), len(leading) - len(shape)
    if rank == 0 or missing <= 0 or is_tracing():  # a trace holds its sizes as tensors
        return
    gap = max(kept + 1 - rank, 0)
    read = (*[1] * missing, *shape)
    other = (*shape[:-1], *[1] * gap, shape[-1], *[1] * (missing - gap))
    if expands_to(other, read) or not expands_to(other, leading):
        return
    if may_grow or expands_to(read, leading):
        first = ", ".join([":"] * (rank - 1) + ["None"] * gap + [":"] + ["None"] * (missing - gap))
        last = ", ".join(["None"] * missing)
        warn_caller(
            f"{name} has fewer dimensions than it is broadcast to, and fits them in two ways. It "
            f"is matched with the last of them. If it starts with the batch, write "
            f"{name}[{first}]. To keep this reading, write {name}[{last}]."
        )
