"""Draw the heavy atoms of C7H10O2 isomers from their moments, by flow matching on St(9,3).

    pip install qm9pack
    python examples/molecules.py configs/molecules.toml

A centred structure in its principal axes, divided by the roots of its moments, is a frame. The
same network learns three paths from noise to frames: the geodesic, the chord with a polar
factor, and a straight line that ignores the constraint.
"""

import itertools
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from support import chemistry
from support.atom_network import AtomNetwork
from support.config import Count, Positive, Seed, from_command_line
from support.report import save_figure, save_table
from torch import Tensor
from tqdm import trange

import torch_stiefel_log as tsl

SIGNS = torch.tensor(list(itertools.product((1.0, -1.0), repeat=3))).unsqueeze(1)


@dataclass
class Config:
    seed: Seed
    paths: tuple[str, ...]
    alpha: Positive
    width: Count
    rounds: Count
    batch_size: Count
    steps: Count
    learning_rate: Positive
    sampling_steps: Count
    gains: tuple[Positive, ...]
    draws: Count
    output: Path
    validate: bool = False  # score on the validation part, to choose the settings


class Flat:
    def __init__(self, manifold: tsl.Stiefel) -> None:
        self.manifold = manifold

    def noise(self, like: Tensor) -> Tensor:
        gaussian = torch.randn_like(like) / (chemistry.ATOMS - 1) ** 0.5
        return gaussian - gaussian.mean(1, keepdim=True)

    def flow(self, t: Tensor, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        return torch.lerp(start, end, t), end - start

    def tangent(self, x: Tensor, v: Tensor, extents: Tensor) -> Tensor:
        return v

    def step(self, x: Tensor, v: Tensor) -> Tensor:
        return x + v


class Chord(Flat):
    def noise(self, like: Tensor) -> Tensor:
        return self.manifold.projx(super().noise(like))

    def flow(self, t: Tensor, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        return torch.func.jvp(self.manifold.projx, *zip(super().flow(t, start, end)))

    def tangent(self, x: Tensor, v: Tensor, extents: Tensor) -> Tensor:
        """The nearest tangent in angstrom, so that a thin axis does not disturb a long one."""
        along, moments = x.mT @ v, extents.square() + 0.01
        return v - x @ ((along + along.mT) * moments.mT / (moments + moments.mT))

    def step(self, x: Tensor, v: Tensor) -> Tensor:
        return self.manifold.projx(x + v)


class Geodesic(Chord):
    def flow(self, t: Tensor, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        return self.manifold.geodesic_flow(t, start, self.manifold.logmap(start, end))

    def step(self, x: Tensor, v: Tensor) -> Tensor:
        return self.manifold.expmap(x, v)


PATHS = {"geodesic": Geodesic, "chord": Chord, "flat": Flat}


def relabel(noise: Tensor, frames: Tensor, extents: Tensor) -> Tensor:
    """The noise, mirrored and with like atoms swapped, so that it lies nearest to the frames."""
    mirrored = noise.unsqueeze(1) * SIGNS
    unlike = chemistry.IS_OXYGEN.unsqueeze(1) != chemistry.IS_OXYGEN
    costs = 1e4 * unlike - (frames * extents.square()).unsqueeze(1) @ mirrored.mT
    orders = np.stack([linear_sum_assignment(cost)[1] for cost in costs.flatten(0, 1).numpy()])
    orders = torch.from_numpy(orders).view(*costs.shape[:-1], 1)
    best = costs.take_along_dim(orders, 3).sum((2, 3)).argmin(1)
    return mirrored.take_along_dim(orders, 2)[torch.arange(len(best)), best]


def train(config: Config, path: Flat, frames: Tensor, extents: Tensor) -> AtomNetwork:
    network = AtomNetwork(config.width, config.rounds)
    optimiser = torch.optim.Adam(network.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser,
        config.learning_rate,
        config.steps,
        pct_start=0.05,
        anneal_strategy="linear",
        cycle_momentum=False,
    )
    for _ in trange(config.steps, desc=type(path).__name__, mininterval=1):
        rows = torch.randint(len(frames), (config.batch_size,))
        end, extent = frames[rows], extents[rows]
        t = torch.rand(len(rows), 1, 1).sqrt()  # bond lengths are settled late
        x, velocity = path.flow(t, relabel(path.noise(end), end, extent), end)
        guess = path.tangent(x, network(x, extent, t), extent)
        loss = ((guess - velocity) * extent).square().mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.5)
        optimiser.step()
        schedule.step()
    return network


@torch.no_grad()
def sample(path: Flat, network: AtomNetwork, extents: Tensor, steps: int, gain: float) -> Tensor:
    """A `gain` over one settles structures early, which trades variety for validity."""
    x = path.noise(extents.expand(-1, chemistry.ATOMS, -1).clone())
    for step in range(steps):
        t = torch.full((len(x), 1, 1), step / steps)
        x = path.step(x, path.tangent(x, network(x, extents, t), extents) * (gain / steps))
    return x * extents


def plot(samples: dict[str, Tensor], count: int = 6) -> Figure:
    figure = Figure(figsize=(1.5 * count, 1.4 * len(samples)))
    grid = figure.subplots(len(samples), count, squeeze=False)
    for panels, (name, structures) in zip(grid, samples.items(), strict=True):
        for panel, positions in zip(panels, structures, strict=False):
            for i, j in (orders := chemistry.bond_orders(positions)[0]).triu().nonzero().tolist():
                panel.plot(
                    *positions[[i, j], :2].T.numpy(), "grey", linewidth=float(orders[i, j]) ** 1.5
                )
            colours = np.where(chemistry.IS_OXYGEN.numpy(), "red", "black")
            panel.scatter(*positions[:, :2].T.numpy(), s=20, c=colours, zorder=2)
            panel.set(xticks=[], yticks=[], xlim=(-4, 4), ylim=(-3.4, 3.4))
            panel.set_facecolor("white" if chemistry.judge(positions)[0] else "mistyrose")
        panels[0].set_ylabel(name)
    return figure


def percent(verdicts: Tensor) -> str:
    """With the standard error."""
    share = verdicts.double().mean().item()
    return f"{100 * share:.1f} ± {100 * (share * (1 - share) / len(verdicts)) ** 0.5:.1f}"


def scores(structures: Tensor, extents: Tensor) -> list[str]:
    """Valid; so when given exactly the asked moments; with ten hydrogens too; and distinct."""
    fitted = tsl.Stiefel().projx(structures * extents) * extents
    valid, saturated = chemistry.judge(fitted)
    distinct = f"{100 * chemistry.count_distinct(fitted[valid]) / len(fitted):.1f}"
    return [*map(percent, (chemistry.judge(structures)[0], valid, saturated)), distinct]


def main(config: Config) -> None:
    if unknown := set(config.paths) - set(PATHS):
        raise SystemExit(f"'paths' may hold {', '.join(PATHS)}, not {', '.join(unknown)}.")
    torch.manual_seed(config.seed)
    frames, extents = chemistry.principal_frames(chemistry.load_isomers())
    tenth = len(frames) // 10
    validation, test, training = torch.randperm(len(frames)).tensor_split([tenth, 2 * tenth])
    held_out = validation if config.validate else test
    asked = extents[held_out].repeat(config.draws, 1, 1)
    samples = {"data": (frames * extents)[held_out]}
    rows = [["data", "", *scores(samples["data"], extents[held_out]), ""]]
    for name in config.paths:
        torch.manual_seed(config.seed)
        path, start = PATHS[name](tsl.Stiefel(config.alpha)), time.perf_counter()
        network = train(config, path, frames[training], extents[training])
        seconds = f"{time.perf_counter() - start:.0f}"
        for gain in config.gains:
            samples[name] = sample(path, network, asked, config.sampling_steps, gain)
            rows.append([name, gain, *scores(samples[name], asked), seconds])
    header = ["path", "gain", "valid", "at the moments", "and ten H", "distinct", "training, s"]
    save_table(config.output / "molecules.md", header, rows)
    save_figure(config.output / "molecules.png", plot(samples))


if __name__ == "__main__":
    main(from_command_line(Config))
