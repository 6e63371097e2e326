"""Full float32 products inside the maps, whatever the user's setting outside."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import torch

# The switches of torch 2.9 and later. Before that there is only the global one.
_SWITCHES: list[Any] = [
    backend.matmul
    for backend in (torch.backends.cuda, torch.backends.mkldnn)
    if hasattr(torch.backends, "fp32_precision")
]
_FULL = {"ieee", "none"}


def _global_setting() -> str:
    """torch refuses to read it if the newer switches disagree with it."""
    with contextlib.suppress(RuntimeError):
        return torch.get_float32_matmul_precision()
    with contextlib.suppress(RuntimeError):
        return "high" if torch.backends.cuda.matmul.allow_tf32 else "highest"
    return "highest"


def _raise_precision() -> Callable[[], None] | None:
    """Returns what undoes the change, if there was any to make."""
    saved = [switch.fp32_precision for switch in _SWITCHES]
    if saved and _FULL.issuperset(saved):
        return None
    setting = _global_setting()
    if not saved and setting == "highest":
        return None
    if setting != "highest":
        torch.set_float32_matmul_precision("highest")
    for switch in _SWITCHES:
        switch.fp32_precision = "ieee"

    def restore() -> None:
        if setting != "highest":
            torch.set_float32_matmul_precision(setting)
        for switch, value in zip(_SWITCHES, saved, strict=True):
            switch.fp32_precision = "none"  # which inherits, as it may have done before
            if switch.fp32_precision != value:
                switch.fp32_precision = value

    return restore


class _FullPrecision:
    """The setting belongs to the process, so the first call in raises it and the last restores."""

    def __init__(self) -> None:
        self._lock, self._calls = threading.RLock(), 0
        self._restore: Callable[[], None] | None = None
        self._was_entered = False

    def is_already_set(self) -> bool:
        """Whether the user's own setting is full precision, so that nothing needs to change."""
        for switch in _SWITCHES:
            if switch.fp32_precision not in _FULL:
                return False
        return bool(_SWITCHES) and not self._was_entered

    def __enter__(self) -> None:
        with self._lock:
            self._was_entered = True
            self._restore = _raise_precision() or self._restore
            self._calls += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls == 0 and self._restore is not None:
                self._restore()
                self._restore = None


full_precision = _FullPrecision()
