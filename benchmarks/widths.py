"""Cost against the width p at n = 1024, with backward, to show any cliff."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import torch
from matplotlib.figure import Figure
from measure import Work, around, frames, seconds, with_backward
from tqdm import tqdm

import torch_stiefel_log as tsl

N, WIDTHS = 1024, (8, 16, 32, 48, 64, 80, 96, 128, 192, 256, 384, 512)
OPERATIONS = ("exp", "near log", "far log", "dist2", "transport", "mean")
MANIFOLDS = {
    "Stiefel": lambda p: tsl.Stiefel(),
    "Flag": lambda p: tsl.Flag((p // 2, p // 2)),
    "Grassmann": lambda p: tsl.Grassmann(),
}
PRECISIONS = {"float32": torch.float32, "float64": torch.float64}
# Far flags need their search. They end where the next width would take over so many seconds.
PATIENCE = 6.0
MOST_ROUNDS, SECONDS_OF_ROUNDS = 20, 1.0

Times = dict[tuple[str, str, str], list[float]]


def work_of(p: int) -> float:
    return N * p**2 + p**3


def _work(operation: str, manifold: tsl.Stiefel, p: int, dtype: torch.dtype) -> Work:
    torch.manual_seed(p)  # so that both precisions get the same points
    x, far = frames(2, N, p)
    near = around(manifold, x.expand(3 if operation == "mean" else 1, N, p), 1.0)
    u = manifold.proju(x, near[0] - x)
    function, *inputs = {
        "exp": (manifold.expmap, x, u),
        "near log": (manifold.logmap, x, near[0]),
        "far log": (manifold.logmap, x, far),
        "dist2": (manifold.dist2, x, near[0]),
        "transport": (manifold.parallel_transport, x, u, far),
        "mean": (partial(tsl.frechet_mean, manifold), near),
    }[operation]
    return with_backward(function, *(z.to(dtype) for z in inputs))


def _best_times(works: list[Work]) -> list[float]:
    """The works alternate, so that none pays alone for a cold start or a slow spell."""
    first = [seconds(work) for work in works]
    rounds = min(MOST_ROUNDS, int(SECONDS_OF_ROUNDS / sum(first)))
    later = [[seconds(work) for work in works] for _ in range(rounds)]
    return [min(each) for each in zip(first, *later, strict=True)]


def sweep() -> Times:
    times: Times = {}
    for operation, name in tqdm([*itertools.product(OPERATIONS, MANIFOLDS)], "widths"):
        for p, following in itertools.pairwise([*WIDTHS, math.inf]):
            works = [_work(operation, MANIFOLDS[name](p), p, each) for each in PRECISIONS.values()]
            best = dict(zip(PRECISIONS, _best_times(works), strict=True))
            for precision, time in best.items():
                times.setdefault((operation, name, precision), []).append(time)
            is_searched = (operation, name) == ("far log", "Flag")
            if is_searched and best["float64"] * work_of(following) / work_of(p) > PATIENCE:
                break
    return times


def rows(times: Times) -> Iterator[list[object]]:
    """The widest p reached, its seconds, the steepest step over the work's, and the worst ratio."""
    for operation, name in itertools.product(OPERATIONS, MANIFOLDS):
        single, double = (times[operation, name, precision] for precision in PRECISIONS)
        steps = [
            (later / earlier * work_of(p) / work_of(q), q)
            for series in (single, double)
            for (earlier, p), (later, q) in itertools.pairwise(zip(series, WIDTHS, strict=False))
        ]
        ratios = [(a / b, p) for a, b, p in zip(single, double, WIDTHS, strict=False)]
        worst = ("{:.2f} at {}".format(*max(each)) for each in (steps, ratios))
        yield [operation, name, WIDTHS[len(double) - 1], f"{double[-1]:.2g}", *worst]


def plot(times: Times) -> Figure:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    panels = dict(zip(OPERATIONS, figure.subplots(2, 3, sharex=True).flat, strict=True))
    for (operation, name, precision), series in times.items():
        style = f"C{[*MANIFOLDS].index(name)}" + ("-" if precision == "float32" else "--")
        panels[operation].loglog(WIDTHS[: len(series)], series, style, label=f"{name}, {precision}")
        panels[operation].set(title=operation, xlabel="p", ylabel="seconds, with backward")
    panels["exp"].legend(fontsize="small")
    return figure
