"""Timing as ratios within one run, and the samples that are timed."""

import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor

import torch_stiefel_log as tsl

Work = Callable[[], object]
Clock = Callable[[], float]


def seconds(work: Work, clock: Clock = time.process_time) -> float:
    """By default the processor's time, which on one thread leaves out only other processes."""
    start = clock()
    work()
    return clock() - start


def typical_seconds(work: Work, rounds: int = 15, clock: Clock = time.process_time) -> float:
    return statistics.median(seconds(work, clock) for _ in range(rounds))


def ratio(work: Work, unit: Work, rounds: int = 15, clock: Clock = time.process_time) -> float:
    """The median of work / unit. They alternate, so that a slow spell hits both."""
    work(), unit()
    return statistics.median(seconds(work, clock) / seconds(unit, clock) for _ in range(rounds))


def frames(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    return tsl.Stiefel().random(*shape, dtype=dtype).data


def around(manifold: tsl.Stiefel | tsl.Flag, x: Tensor, distance: float | Tensor) -> Tensor:
    u = manifold.proju(x, torch.randn_like(x))
    return manifold.expmap(x, u * (distance / manifold.norm(x, u))[..., None, None])


def with_backward(function: Callable[..., Tensor], *inputs: Tensor) -> Work:
    leaves = [x.detach().requires_grad_() for x in inputs]
    cotangent = torch.randn_like(function(*inputs))
    return lambda: torch.autograd.grad(function(*leaves), leaves, cotangent)
