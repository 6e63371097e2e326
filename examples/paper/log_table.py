"""One of the four tables of logs: the paper's figures, its method here, and the default."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path

import torch
from matplotlib.figure import Figure
from support.config import Count, Positive, Seed
from support.report import save_figure, save_table
from torch import Tensor
from tqdm import tqdm

import torch_stiefel_log as tsl
from torch_stiefel_log.geometry.metric import Geometry
from torch_stiefel_log.linalg.polar import complement
from torch_stiefel_log.solvers.trust_region.minimise import minimise, paper_start
from torch_stiefel_log.solvers.trust_region.objective import Objective

from .common import ARRIVED, SAME_LENGTH, arrives, build, percent, tangents, title, uniform


@dataclass
class Config:
    experiment: str
    seed: Seed
    n: Count
    p: Count
    pairs: Count
    distances: tuple[Positive, ...]
    alphas: tuple[Positive, ...]
    scipy_method: str
    paper: tuple[tuple[str, ...], ...]
    blocks: tuple[Count, ...] = ()


def by_trust_region(
    geometry: Geometry, x: Tensor, y: Tensor, options: tsl.SolverOptions
) -> tuple[Tensor, float, float]:
    """The logs of `solver="scipy"` with no restarts, and the mean iterations and evaluations."""
    basis = torch.cat([x, complement(x, y)], -1)
    velocities, iterations, evaluations = [], 0, 0
    for target in basis.mT @ y:
        objective = Objective(geometry, target.numpy())
        start = objective.variables(paper_start(geometry, target, options.scipy_start).numpy())
        run = minimise(objective, start, options, ARRIVED / 10)
        velocities.append(torch.from_numpy(objective.velocity(run.variables)))
        iterations, evaluations = iterations + run.iterations, evaluations + run.evaluations
    return basis @ torch.stack(velocities), iterations / len(x), evaluations / len(x)


def cell(config: Config, length: float, alpha: float) -> list[str]:
    manifold, x = build(config.blocks, alpha), uniform(config.pairs, config.n, config.p)
    y = manifold.expmap(x, tangents(manifold, x, length))

    def rates(logs: Tensor) -> list[str]:
        arrived, excess = arrives(manifold, x, logs, y), manifold.norm(x, logs) - length
        shorter, not_longer = excess < -SAME_LENGTH, excess <= SAME_LENGTH
        saved = (-excess / length).clamp_min(0)[arrived].mean()
        shares = (percent(arrived & outcome) for outcome in (shorter, not_longer))
        return [percent(arrived), f"{100 * saved:.0f}", *shares]

    by_start = []
    for start in ("zero", "projection"):
        options = tsl.SolverOptions(scipy_method=config.scipy_method, scipy_start=start)
        logs, iterations, evaluations = by_trust_region(
            Geometry(alpha, config.blocks), x, y, options
        )
        by_start.append([f"{iterations:.1f}", f"{evaluations:.0f}", *rates(logs)])
    result = manifold.solve_log(x, y)
    default = [f"{result.iterations.double().mean():.1f}", *rates(result.tangent)]
    return ["/".join(pair) for pair in zip(*by_start, strict=True)] + default


def plot(name: str, cells: list[tuple[float, float]], rows: list[list[list[str]]]) -> Figure:
    """The last figure of each column: the share that is not worse, from the zero start."""
    figure = Figure(figsize=(8, 3))
    axes = figure.subplots()
    labels = "the paper", "its method here", "default"
    for index, (label, column) in enumerate(zip(labels, zip(*rows, strict=True), strict=True)):
        texts = (figures[-1].split("/")[0] for figures in column)
        shares = [float(text) if text.replace(".", "", 1).isdigit() else math.nan for text in texts]
        axes.bar([i + 0.27 * (index - 1) for i in range(len(cells))], shares, 0.27, label=label)
    axes.set_xticks(range(len(cells)), [f"{distance}π\n{alpha}" for distance, alpha in cells])
    axes.set(xlabel="distance and alpha", ylabel="not worse, %", title=name)
    axes.legend(loc="lower left", framealpha=1)
    return figure


def run(config: Config, output: Path) -> None:
    torch.manual_seed(config.seed)
    cells = list(itertools.product(config.distances, config.alphas))
    columns = []
    for (distance, alpha), paper in zip(tqdm(cells, output.name), config.paper, strict=True):
        ours = cell(config, distance * math.pi, alpha)
        columns.append([paper, ours[:6], ours[6:]])
    header = [
        "distance / π",
        "alpha",
        'paper: iterations, evaluations, % success, "improve", % not worse',
        "scipy, zero/projection start: iterations, evaluations, then as default",
        "default: iterations, % success, % shortening, % improved, % not worse",
    ]
    rows = [[*key, *map(", ".join, parts)] for key, parts in zip(cells, columns, strict=True)]
    save_table(output.with_suffix(".md"), header, rows)
    save_figure(
        output.with_suffix(".png"), plot(title(config.n, config.p, config.blocks), cells, columns)
    )
