"""Predict a reduced model's basis at new parameters, from the SVDs at a few known ones.

    python examples/reduced_models.py configs/reduced_models.toml

The built-in problem is scored by the error of the reduced model that each basis gives. A user's
file holds no equation, so it is scored by how much of a left-out node's data each basis misses,
in the norm of its mass matrix if it has one.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from support import advection
from support.basis_files import FileError, Samples, leading_vectors, read
from support.basis_methods import METHODS, WITHOUT_BLOCKS, Task, grid_axes
from support.config import Count, Seed, from_command_line
from support.report import save_figure, save_table, to_ascii
from torch import Tensor
from tqdm import tqdm

import torch_stiefel_log as tsl

OURS, RIVAL = list(METHODS)[:2]
FLOOR = "floor: its own basis"
Scorer = Callable[[Tensor], float]  # a basis to its relative error on one problem
Grid = Annotated[
    tuple[Count, ...], "three counts, not all 1", lambda grid: len(grid) == 3 and max(grid) > 1
]


@dataclass
class Config:
    rank: Count
    blocks: tuple[tuple[Count, ...], ...]
    output: Path
    file: str = ""
    mass: str = ""
    predict: list = ()  # rows of parameters, whose width only the file can tell
    grids: tuple[Grid, ...] = ((7, 1, 5),)
    scattered: Annotated[int, "0, or at least 5", lambda count: count == 0 or count >= 5] = 0
    problems: Count = 16
    seed: Seed = 0


@dataclass
class Study:
    """The tasks' queries, in order, are the problems. Each has a scorer."""

    name: str
    tasks: list[Task]
    scorers: list[Scorer]
    own_bases: Tensor  # for each problem, the basis from its own solution
    scored: Tensor  # the problems that the table reports
    validation: Tensor  # for each of those, a mask of the problems that choose its blocks


def built_in_studies(config: Config) -> Iterator[Study]:
    generator, count = torch.Generator().manual_seed(config.seed), config.problems

    def draw(rows: int) -> Tensor:
        return torch.rand(rows, 3, dtype=torch.float64, generator=generator)

    def study(shares: Tensor, size: str) -> Study:
        varies = (shares != shares[0]).any(0)
        nodes, unseen = (
            advection.LOWEST.lerp(advection.HIGHEST, each)
            for each in (shares, torch.where(varies, draw(2 * count), 0.5))
        )
        snapshots = torch.stack([advection.Problem(each).snapshots for each in nodes])
        task = Task(nodes[:, varies], leading_vectors(snapshots, config.rank), unseen[:, varies])
        names = ", ".join(np.compress(varies.tolist(), advection.NAMES))
        problems = [advection.Problem(each) for each in unseen]
        scorers = [problem.error for problem in problems]
        own = leading_vectors(torch.stack([each.snapshots for each in problems]), config.rank)
        validation = (torch.arange(2 * count) >= count).expand(count, -1)
        return Study(f"{names}: {size}", [task], scorers, own, torch.arange(count), validation)

    for grid in dict.fromkeys(config.grids):
        axes = [np.linspace(0, 1, size) if size > 1 else np.array([0.5]) for size in grid]
        sizes = " x ".join(str(size) for size in grid if size > 1)
        yield study(torch.cartesian_prod(*map(torch.from_numpy, axes)), f"{sizes} nodes")
    if config.scattered:
        yield study(draw(config.scattered), f"{config.scattered} scattered")


def file_study(name: str, samples: Samples) -> Study:
    """A node of a grid is predicted from the rest of each line that it is inside."""
    parameters, bases = samples.parameters[:, samples.varies], samples.bases
    (count, d), tasks, nodes = parameters.shape, [], []

    def leave_out(node: int, rows: Tensor, columns: slice) -> None:
        rest = rows & (torch.arange(count) != node)
        tasks.append(Task(parameters[rest, columns], bases[rest], parameters[[node], columns]))
        nodes.append(node)

    axes = grid_axes(parameters)
    for node, values in enumerate(parameters):
        if axes is None and count > d + 2:
            leave_out(node, torch.ones(count, dtype=torch.bool), slice(None))
        for k, axis in enumerate(axes or []):
            if axis[0] < values[k] < axis[-1]:
                on_line = (parameters == values)[:, torch.arange(d) != k].all(1)
                leave_out(node, on_line, slice(k, k + 1))
    if len(tasks) < 2:
        raise FileError(
            f"'parameters' has too few rows, {count}, to leave one out and choose blocks on the "
            "others. A line needs 4, a grid 3 along one axis, and scattered samples d + 3."
        )
    if axes is None and any(_is_flat(task.parameters) for task in tasks):
        raise FileError(
            "the rows of 'parameters', or all but one, lie on one line or plane. Drop a column "
            "that the others determine."
        )
    kind = "scattered" if axes is None else " x ".join(str(len(axis)) for axis in axes)
    entries = len(samples.span.decode(bases[0]))
    print(f"Read {count} nodes ({kind}), with states of {entries} entries.")
    scorers = [partial(samples.error, node) for node in nodes]
    others = ~torch.eye(len(tasks), dtype=torch.bool)
    return Study(name, tasks, scorers, bases[nodes], torch.arange(len(tasks)), others)


def wanted_parameters(rows: list, samples: Samples) -> Tensor:
    """The config's `predict`, as `(Q, d)`. One parameter, or one row, needs no inner brackets."""
    d = samples.parameters.shape[1]
    if not any(isinstance(row, list) for row in rows):
        rows = [[value] for value in rows] if d == 1 or not rows else [rows]
    low, high = samples.parameters.aminmax(dim=0)
    slack = torch.finfo(torch.float32).eps * low.abs().maximum(high.abs())  # the file's rounding
    for row in rows:
        if not isinstance(row, list) or len(row) != d or {*map(type, row)} - {int, float}:
            raise FileError(
                f"each row of the config's 'predict' must be {d} numbers, as in 'parameters', "
                f"not {row}."
            )
        if not ((low - slack <= low.new_tensor(row)) & (low.new_tensor(row) <= high + slack)).all():
            raise FileError(
                f"{row} in the config's 'predict' is outside the range of 'parameters', "
                f"{low.tolist()} to {high.tolist()}. Drop it, or add nodes around it."
            )
    return low.new_tensor(rows).reshape(-1, d)


def _is_flat(parameters: Tensor) -> bool:
    centred = torch.nn.functional.normalize(parameters - parameters.mean(0), dim=0, eps=1e-300)
    return bool(torch.linalg.svdvals(centred)[-1] < 1e-5)


def predicted(name: str, tasks: list[Task], method: str, blocks: tuple[int, ...]) -> Tensor:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        manifold = tsl.Flag(blocks, on_failure="warn")
        bases = torch.cat([METHODS[method](task, manifold) for task in tasks])
    if caught:
        where = f"{name}, blocks {blocks}, counting the nodes in use in sorted order"
        tqdm.write(to_ascii(f"A warning for {where}: {caught[0].message}"))
    return bases


def errors(study: Study, bases: Tensor) -> Tensor:
    """In percent, on every problem."""
    return 100 * torch.tensor([score(b) for score, b in zip(study.scorers, bases, strict=True)])


def tuned_errors(study: Study, method: str, config: Config) -> tuple[Tensor, tuple[int, ...]]:
    """The errors on the scored problems, and the blocks that validation chose most often."""
    candidates = [(config.rank,)] if method in WITHOUT_BLOCKS else config.blocks
    table = torch.stack(
        [errors(study, predicted(study.name, study.tasks, method, b)) for b in candidates]
    )
    chosen = (study.validation.to(table) @ table.T).argmin(1)
    return table[chosen, study.scored], candidates[int(chosen.mode().values)]


def save_predictions(path: Path, samples: Samples, wanted: Tensor, blocks: tuple[int, ...]) -> None:
    """From all nodes, with the signs and the order of the nearest one's columns."""
    nodes = samples.parameters[:, samples.varies]
    task = Task(nodes, samples.bases, wanted[:, samples.varies].clamp(*nodes.aminmax(dim=0)))
    found = predicted("the predictions", [task], OURS, blocks)
    found = tsl.Flag(blocks).align(found, to=task.bases[task.nearest(task.queries)])
    np.savez(path, parameters=wanted.numpy(), bases=samples.span.decode(found).numpy())
    print(to_ascii(f"Saved {path}, with a basis for each row of 'predict', in blocks {blocks}"))


def draw_errors(results: dict[str, dict[str, Tensor]], label: str) -> Figure:
    figure = Figure(figsize=(max(6, 2.6 * len(results)), 3.6), layout="constrained")
    panels = figure.subplots(1, len(results), squeeze=False, sharex=True, sharey=True)[0]
    for axes, (name, by_method) in zip(panels, results.items(), strict=True):
        if (floor := float(by_method[FLOOR].mean())) > 1e-4:  # a file of bases has none
            axes.axvline(floor, color="grey", linestyle=":")
        for row, found in enumerate(by_method[method] for method in METHODS):
            axes.plot(found.numpy(), [row] * len(found), "o", color=f"C{row}", alpha=0.35, ms=5)
            axes.plot(float(found.mean()), row, "k|", ms=16, mew=2)
        axes.set(xscale="log", yticks=range(len(METHODS)), yticklabels=METHODS)
        axes.set_title(name, fontsize=10)
    panels[0].invert_yaxis()
    panels[0].xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}")
    panels[0].minorticks_off()
    key = "A dot is one problem, the bar is the mean, and a dotted line is the floor."
    figure.supxlabel(f"{label}.\n{key}", fontsize=10)
    return figure


def main(config: Config) -> None:
    if wrong := [blocks for blocks in config.blocks if sum(blocks) != config.rank]:
        sys.exit(f"The 'blocks' {list(wrong[0])} must sum to the 'rank', {config.rank}.")
    if not config.file and (config.mass or config.predict):
        sys.exit("'mass' and 'predict' belong to a 'file' of your own. Name one, or empty them.")
    try:
        if config.file:
            samples = read(config.file, config.rank, config.mass)
            studies = [file_study(Path(config.file).name, samples)]
            wanted = wanted_parameters(config.predict, samples)
        else:
            studies = list(built_in_studies(config))
    except FileError as error:
        sys.exit(f"{config.file or 'The built-in problem'}: {error}")
    results = {s.name: {FLOOR: errors(s, s.own_bases)[s.scored]} for s in studies}
    cells, chosen = {method: [] for method in METHODS}, {}
    for study, method in tqdm([(s, m) for s in studies for m in METHODS], "methods"):
        found, chosen[method] = tuned_errors(study, method, config)
        results[study.name][method] = found
        blocks = "" if method in WITHOUT_BLOCKS else f" ({'+'.join(map(str, chosen[method]))})"
        cells[method].append(f"{found.mean():.2f}{blocks}")
    cells[FLOOR] = [f"{r[FLOOR].mean():.2f}" for r in results.values()]
    wins = [f"{(r[OURS] < r[RIVAL] - 1e-4).sum()} of {len(r[OURS])}" for r in results.values()]
    rows = [[method, *row] for method, row in cells.items()] + [[f"won against {RIVAL}", *wins]]
    label = "Error of the " + ("projection" if config.file else "reduced model") + " in %"
    label += ", in the mass matrix's norm" if config.mass else ""
    save_table(config.output / "reduced_models.md", [label, *results], rows)
    save_figure(config.output / "reduced_models.png", draw_errors(results, label))
    if config.predict:
        save_predictions(config.output / "predicted_bases.npz", samples, wanted, chosen[OURS])


if __name__ == "__main__":
    main(from_command_line(Config))
