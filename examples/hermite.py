"""Interpolate a curve of singular vectors from six samples, on the manifold and in flat space.

    python examples/hermite.py configs/hermite.toml

The benchmark is that of R. Zimmermann, arXiv 1908.05875: the left singular vectors of snapshots
s^t sin(pi mu s / 2), as mu varies. It has no setting to choose but the metric, which is his.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from matplotlib.figure import Figure
from scipy import interpolate as flat
from support.config import Count, Positive, from_command_line
from support.report import save_figure, save_table
from torch import Tensor
from tqdm import tqdm

import torch_stiefel_log as tsl

FIRST, LAST = 1.7, 2.3
POWERS = torch.linspace(1, 4, 6, dtype=torch.float64)


@dataclass
class Config:
    alpha: Positive
    rows: Count
    nodes: Count
    checks: Count
    output: Path


def singular_vectors(mu: Tensor, rows: int) -> Tensor:
    """`(len(mu), rows, 6)`, with the signs of those at the first mu of the range."""
    s = torch.linspace(0, 1, rows, dtype=torch.float64).unsqueeze(1)
    mu = torch.cat([torch.tensor([FIRST], dtype=mu.dtype), mu]).view(-1, 1, 1)
    snapshots = s**POWERS * torch.sin(math.pi / 2 * mu * s)
    frames = tsl.nn.LeadingFrame(len(POWERS))(snapshots / snapshots.norm(dim=1, keepdim=True))
    return frames[1:] * (frames[1:] * frames[0]).sum(1, keepdim=True).sign()


def errors(config: Config) -> tuple[Tensor, dict[tuple[str, str], Tensor]]:
    """The values of mu, and |error| / |frame| there for each space and method."""
    angles = math.pi * (torch.arange(config.nodes, dtype=torch.float64) + 0.5) / config.nodes
    nodes = (FIRST + LAST) / 2 - (LAST - FIRST) / 2 * angles.cos()
    points, velocities = torch.func.jvp(
        lambda mu: singular_vectors(mu, config.rows), (nodes,), (torch.ones_like(nodes),)
    )
    mu, manifold = (
        torch.linspace(nodes[0], nodes[-1], config.checks, dtype=nodes.dtype),
        tsl.Stiefel(config.alpha),
    )
    truth, arrays = singular_vectors(mu, config.rows), (nodes.numpy(), points.numpy())
    flat_curves = {
        "geodesic": flat.make_interp_spline(*arrays, k=1),
        "spline": flat.CubicSpline(*arrays),
        "hermite": flat.CubicHermiteSpline(*arrays, velocities.numpy()),
    }
    results = {}
    for method, flat_curve in tqdm(flat_curves.items(), "curves"):
        curve = tsl.interpolate(
            manifold, nodes, points, velocities if method == "hermite" else None, method
        )
        results["on the manifold", method] = curve(mu)
        results["flat, then polar", method] = manifold.projx(
            torch.from_numpy(flat_curve(mu.numpy()))
        )
    return mu, {
        key: (z - truth).norm(dim=(1, 2)) / len(POWERS) ** 0.5 for key, z in results.items()
    }


def main(config: Config) -> None:
    mu, results = errors(config)
    spaces, methods = (list(dict.fromkeys(names)) for names in zip(*results, strict=True))
    rows = [[space, *(f"{results[space, m].max():.3f}" for m in methods)] for space in spaces]
    save_table(config.output / "hermite.md", ["worst error", *methods], rows)
    figure = Figure(figsize=(8, 3))
    axes = figure.subplots()
    for (space, method), error in results.items():
        style = {"color": f"C{methods.index(method)}", "linestyle": "-:"[spaces.index(space)]}
        axes.plot(mu.numpy(), error.numpy(), label=f"{method}, {space}", **style)
    axes.set(xlabel="mu", ylabel="relative error", title="Singular vectors between six samples")
    axes.legend(fontsize=8)
    save_figure(config.output / "hermite.png", figure)


if __name__ == "__main__":
    main(from_command_line(Config))
