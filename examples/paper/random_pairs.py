"""Logs between independent uniform points, which the paper does not measure."""

import time
from dataclasses import dataclass
from pathlib import Path

import torch
from support.config import Count, Positive, Seed
from support.report import save_table
from tqdm import tqdm

import torch_stiefel_log as tsl

from .common import SAME_LENGTH, arrives, build, percent, title, uniform


@dataclass
class Config:
    experiment: str
    seed: Seed
    pairs: Count
    alphas: tuple[Positive, ...]
    # Each is n and p for a Stiefel manifold, or n and the blocks for a flag.
    frames: tuple[tuple[Count, ...], ...] = ()
    flags: tuple[tuple[Count, ...], ...] = ()


def measure(n: int, p: int, blocks: tuple[int, ...], alpha: float, pairs: int) -> list[object]:
    manifold, x, y = build(blocks, alpha), uniform(pairs, n, p), uniform(pairs, n, p)
    start = time.perf_counter()
    manifold.logmap(x, y)
    milliseconds = 1000 * (time.perf_counter() - start) / pairs
    there, back = manifold.solve_log(x, y), manifold.logmap(y, x)
    arrived = arrives(manifold, x, there.tangent, y) & arrives(manifold, y, back, x)
    length = manifold.norm(x, there.tangent)
    # A one-block flag is compared with the closed form, and the others with their reverse.
    other = tsl.Grassmann().dist(x, y) if len(blocks) == 1 else manifold.norm(y, back)
    agree = arrived & ((length - other).abs() <= SAME_LENGTH)
    shares = (percent(there.solver == solver) for solver in (tsl.Solver.SEARCH, tsl.Solver.SCIPY))
    rates = percent(arrived), percent(agree), percent(there.proven_shortest), *shares
    return [title(n, p, blocks), alpha, *rates, f"{milliseconds:.3g}"]


def run(config: Config, output: Path) -> None:
    torch.manual_seed(config.seed)
    shapes = [(n, p, ()) for n, p in config.frames]
    shapes += [(n, sum(blocks), tuple(blocks)) for n, *blocks in config.flags]
    cases = [(*shape, alpha) for shape in shapes for alpha in config.alphas]
    rows = [measure(*case, config.pairs) for case in tqdm(cases, output.name)]
    header = [
        "manifold",
        "alpha",
        "arrive",
        "agree",
        "proven",
        "by search",
        "by SciPy",
        "ms a pair",
    ]
    save_table(output.with_suffix(".md"), header, rows)
