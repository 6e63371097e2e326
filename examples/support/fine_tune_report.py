"""The measures, the table and the plots of the fine-tuning example."""

import math
import statistics
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import cross_entropy

from .report import save_figure, save_table, spread

OURS, HEAD_ALONE = "fixed spectrum", "head alone"


@dataclass
class Run:
    model: Any  # plain again
    size: int  # how many numbers the optimiser held
    seconds: float
    first_change: float = 0.0  # of the outputs, from preparing the model
    outputs: Tensor | None = None  # after training, before the model was made plain


@dataclass
class Result:
    """One method's validation loss at each setting, and its runs at the best, one for each seed."""

    losses: dict[float, float] = field(default_factory=dict)
    runs: list[Run] = field(default_factory=list)
    logits: list[Tensor] = field(default_factory=list)  # on the test images
    moves: list[float] = field(default_factory=list)  # of each weight, over its norm
    shifts: list[Tensor] = field(default_factory=list)  # of its singular values, over the largest

    @property
    def best(self) -> float:
        finite = (setting for setting, loss in self.losses.items() if math.isfinite(loss))
        if (best := min(finite, key=self.losses.get, default=None)) is None:
            raise SystemExit(f"Training diverged at each of {[*self.losses]}. Give lower rates.")
        return best

    @torch.no_grad()
    def add(
        self, run: Run, logits: Tensor, before: dict[str, Tensor], after: dict[str, Tensor]
    ) -> None:
        self.runs.append(run)
        self.logits.append(logits)
        for name, weight in before.items():
            self.moves.append(((after[name] - weight).norm() / weight.norm()).item())
            old, new = (torch.linalg.svdvals(each.double()) for each in (weight, after[name]))
            self.shifts.append((new - old).abs() / old[0])

    def hits(self, labels: Tensor) -> Tensor:
        """`(seeds, images)`, 100 for a right answer and 0 for a wrong one."""
        return 100.0 * (torch.stack(self.logits).argmax(-1) == labels)


def mean_and_error(values: Tensor) -> tuple[float, float]:
    return values.mean().item(), values.std().item() / math.sqrt(len(values))


def report(path: Path, results: dict[str, Result], labels: Tensor) -> None:
    rows = []
    for method, result in results.items():
        hits = result.hits(labels)
        lead, error = mean_and_error(hits.mean(0) - results[OURS].hits(labels).mean(0))
        row = {
            "method": method,
            "rate or penalty": result.best,
            "trained numbers": f"{result.runs[0].size:,}",
            "accuracy, %": spread(hits.mean(1).tolist()),
            "lead over the first": "" if method == OURS else f"{lead:+.1f} ({error:.1f})",
            "test loss": spread([cross_entropy(z, labels).item() for z in result.logits], 3),
            "CPU time, s": f"{statistics.mean(run.seconds for run in result.runs):.1f}",
            "weights moved": f"{statistics.mean(result.moves):.1%}",
            "singular values moved": f"{torch.cat(result.shifts).max():.0e}",
        }
        rows.append(row.values())
    save_table(path.with_suffix(".md"), list(row), rows)
    print(f"+/- is over seeds. In brackets is the standard error over {len(labels)} test images.")
    for method, result in results.items():
        if result.best in (min(result.losses), max(result.losses)):
            print(f"The best setting for {method}, {result.best}, is at its grid's edge: widen it.")
    save_figure(path.with_suffix(".png"), plot(results, labels))


def plot(results: dict[str, Result], labels: Tensor) -> Figure:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    by_rate, scores, spectra = figure.subplots(1, 3)
    for index, (method, result) in enumerate(results.items()):
        colour = "grey" if method == HEAD_ALONE else f"C{index}"
        mean, error = mean_and_error(result.hits(labels).mean(0))
        scores.errorbar(method.replace(" ", "\n"), mean, error, fmt="o", color=colour, capsize=4)
        if method == HEAD_ALONE:
            by_rate.axhline(result.losses[result.best], color=colour, linestyle="--", label=method)
            continue
        rates, losses = zip(*sorted(result.losses.items()), strict=True)
        by_rate.loglog(rates, losses, color=colour, marker="osx^v"[index], label=method)
        spectra.semilogy(result.shifts[0], color=colour, linewidth=1)
    by_rate.set(xlabel="learning rate", ylabel="validation loss")
    by_rate.legend()
    scores.set(ylabel="test accuracy, %, and its standard error", xmargin=0.15)
    spectra.set(xlabel="singular values of the first weight", ylabel="change, over the largest")
    return figure
