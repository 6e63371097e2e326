"""Checks of plain Python arguments, for every layer."""

import numbers
import sys
from typing import get_args

import torch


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


def require_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, not {value}.")
    return int(value)


def require_module(model: object) -> None:
    if not isinstance(model, torch.nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}.")
