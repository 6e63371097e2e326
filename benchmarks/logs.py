"""The log against other logs: time for each pair, and accuracy."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from baselines import geomstats_log, shooting
from measure import around, frames, ratio, seconds
from torch import Tensor

import torch_stiefel_log as tsl

Log = Callable[[Tensor, Tensor], Tensor]

# n, p, batch, whether the frames are independent or pi / 2 apart, and a flag's blocks.
CASES = [
    (16, 4, 1, False, ()),
    (19, 4, 1, True, ()),
    (1000, 40, 1, False, ()),
    (16, 4, 1024, False, ()),
    (64, 8, 256, False, ()),
    (1000, 40, 16, False, ()),
    (400, 100, 1, False, ()),
    (8, 4, 256, True, ()),
    (64, 8, 256, True, ()),
    (1000, 40, 4, True, ()),
    (16, 3, 320, True, (1, 2)),
    (64, 8, 32, True, (2, 3, 3)),
]
CONTENDERS = ["torch path", "shooting", "scipy", "geomstats"]


@dataclass
class Row:
    name: str
    alpha: float
    microseconds: float
    speed_ups: dict[str, float]
    misses: dict[str, float]


def _worst_miss(manifold: tsl.Stiefel | tsl.Flag, x: Tensor, logs: Tensor, y: Tensor) -> float:
    if not logs.isfinite().all():
        return math.inf
    end = manifold.expmap(x, logs)
    if manifold.blocks:
        return manifold.dist_lower_bound(end, y).max().item()
    return torch.linalg.matrix_norm(end - y).max().item()


def compare(n: int, p: int, batch: int, far: bool, blocks: tuple[int, ...], alpha: float) -> Row:
    build = partial(tsl.Flag, blocks, alpha) if blocks else partial(tsl.Stiefel, alpha)
    # Single calls are timed over several pairs, since far ones differ in cost.
    calls = 16 if batch == 1 and p < 10 else 1
    manifold, x = build(), frames(calls * batch, n, p)
    y = frames(*x.shape) if far else around(manifold, x, math.pi / 2)

    def batched(log: Log) -> Log:
        return lambda x, y: torch.cat(list(map(log, x.split(batch), y.split(batch))))

    def looped(log: Callable[..., np.ndarray]) -> Log:
        return lambda x, y: torch.from_numpy(np.stack(list(map(log, x.numpy(), y.numpy()))))

    ours = partial(batched(manifold.logmap), x, y)
    # Each with the number of pairs that it is timed on.
    others = {
        "torch path": (batched(build(options=tsl.SolverOptions(backend="torch")).logmap), len(x)),
        "scipy": (build(solver="scipy").logmap, 2),
    }
    if not blocks:
        others["shooting"] = looped(lambda x, y: shooting(x, y, alpha, 3 if far else 1)), 16
        if alpha == 0.5 and (log := geomstats_log(n, p)):
            others["geomstats"] = looped(log), 2
    speed_ups, misses = {}, {"ours": _worst_miss(manifold, x, ours(), y)}
    for name, (log, count) in others.items():
        some = x[:count], y[:count]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            misses[name] = _worst_miss(manifold, some[0], log(*some), some[1])
            speed_ups[name] = ratio(partial(log, *some), ours, 3) * len(x) / len(some[0])
    shape = f"{blocks} in R^{n}" if blocks else f"St({n},{p})"
    microseconds = 1e6 * float(np.median([seconds(ours) for _ in range(5)])) / len(x)
    return Row(
        f"{batch} x {shape} {'far' if far else 'near'}", alpha, microseconds, speed_ups, misses
    )
