"""Run the named benchmarks, or all, and write their tables and plots to outputs/bench.

PYTHONPATH=examples python benchmarks/run.py [NAME ...]
"""

import sys
from pathlib import Path

import baseline_build
import costs
import layers
import logs
import parametrized
import scaling
import span
import steps
import torch
import widths
from matplotlib.figure import Figure
from support.report import save_figure, save_table
from threadpoolctl import threadpool_limits
from tqdm import tqdm

ALPHAS = (0.5, 1.0)
OUTPUT = Path("outputs/bench")


def plot(rows: list[logs.Row]) -> Figure:
    figure = Figure(figsize=(7.5, 4.2))
    axes = figure.subplots()
    rows = [row for row in reversed(rows) if row.alpha == 0.5]
    for name, marker in zip(logs.CONTENDERS, "dos^", strict=True):
        speed_ups = [row.speed_ups.get(name, float("nan")) for row in rows]
        axes.semilogx(speed_ups, [row.name for row in rows], marker, label=name)
    axes.axvline(1, color="grey")
    axes.set_xlabel("its time for a pair over ours, alpha 0.5, one thread")
    axes.grid(axis="y", alpha=0.3)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _figure(value: float) -> str:
    """Two digits, which is more than the noise leaves."""
    return f"{float(f'{value:.2g}'):g}"


def compare_logs() -> None:
    cases = [(*case, alpha) for case in logs.CASES for alpha in ALPHAS]
    rows = [logs.compare(*case) for case in tqdm(cases, "logs")]
    table = []
    for row in rows:
        others = [
            f"{_figure(row.speed_ups[name])}x{'' if row.misses[name] < 1e-7 else ', misses'}"
            if name in row.misses
            else ""
            for name in logs.CONTENDERS
        ]
        table.append(
            [row.name, row.alpha, _figure(row.microseconds), f"{row.misses['ours']:.0e}", *others]
        )
    header = ["pairs", "alpha", "µs a pair", "worst miss", *logs.CONTENDERS]
    save_table(OUTPUT / "logs.md", header, table)
    save_figure(OUTPUT / "logs.png", plot(rows))


def compare_costs() -> None:
    table = []
    for section in tqdm(costs.SECTIONS, "costs"):
        for lines in zip(*(list(section(alpha)) for alpha in ALPHAS), strict=True):
            table.append([*lines[0][:2], *(f"{line[2]:.2f}" for line in lines)])
    save_table(OUTPUT / "costs.md", ["work", "unit", *(f"alpha {a}" for a in ALPHAS)], table)


def compare_layers() -> None:
    save_table(OUTPUT / "layers.md", layers.COLUMNS, layers.rows())


def compare_steps() -> None:
    save_table(OUTPUT / "steps.md", ["weights", *steps.OPTIMISERS], steps.rows())


def compare_parametrizations() -> None:
    save_table(OUTPUT / "exp.md", parametrized.EXP_COLUMNS, parametrized.exp_rows())
    header = ["weight", "ms a step", *parametrized.PEERS]
    save_table(OUTPUT / "parametrized.md", header, parametrized.step_rows())


def measure_scaling() -> None:
    header = ["with backward", "seconds", "MiB above the imports", "MiB in all"]
    save_table(OUTPUT / "scaling.md", header, scaling.rows())


def measure_span() -> None:
    save_table(OUTPUT / "span.md", span.HEADER, span.rows())


def sweep_widths() -> None:
    times = widths.sweep()
    header = [
        "with backward",
        "manifold",
        "widest p",
        "seconds",
        "steepest step",
        "float32 / float64",
    ]
    save_table(OUTPUT / "widths.md", header, widths.rows(times))
    save_figure(OUTPUT / "widths.png", widths.plot(times))


def compare_baseline_build() -> None:
    save_table(OUTPUT / "baseline.md", ["", *baseline_build.OPERATIONS], baseline_build.rows())


BENCHMARKS = {
    "layers": compare_layers,
    "logs": compare_logs,
    "costs": compare_costs,
    "steps": compare_steps,
    "parametrized": compare_parametrizations,
    "widths": sweep_widths,
    "baseline": compare_baseline_build,
    "scaling": measure_scaling,
    "span": measure_span,
}

if __name__ == "__main__":
    if not BENCHMARKS.keys() >= set(sys.argv[1:]):
        sys.exit(f"The benchmarks are {', '.join(BENCHMARKS)}.")
    torch.set_num_threads(1)
    with threadpool_limits(1, "blas"):
        for name in sys.argv[1:] or BENCHMARKS:
            torch.manual_seed(0)
            BENCHMARKS[name]()
