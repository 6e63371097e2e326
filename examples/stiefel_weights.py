"""Train an orthogonal layer at several alphas, and merge fine-tuned copies by their mean.

    python examples/stiefel_weights.py configs/stiefel_weights.toml

Each copy is fine-tuned on its own share of the training digits. The layer's weight is merged
by the Frechet mean, or by the chordal mean; the other parameters are averaged.
"""

import copy
import statistics
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import geoopt
import torch
from matplotlib.figure import Figure
from support.config import Count, Positive, Seed, from_command_line
from support.report import save_figure, save_table, spread
from support.training import accuracy, minibatches, predict, split_digits, train
from torch import Tensor

import torch_stiefel_log as tsl


@dataclass
class Config:
    seeds: tuple[Seed, ...]
    alphas: tuple[Positive, ...]
    width: Count
    copies: Count
    batch_size: Count
    steps: Count
    fine_tuning_steps: Count
    learning_rate: Positive
    output: Path
    validate: bool = False  # score on part of the training data, to choose the settings


class Network(torch.nn.Module):
    def __init__(self, manifold: tsl.Stiefel, width: int) -> None:
        super().__init__()
        self.weight = geoopt.ManifoldParameter(manifold.random(64, width))
        self.bias = torch.nn.Parameter(torch.zeros(width))
        self.head = torch.nn.Linear(width, 10)

    def forward(self, images: Tensor) -> Tensor:
        return self.head((images @ self.weight + self.bias).relu())


def run(config: Config, alpha: float, seed: int) -> dict[str, float]:
    torch.manual_seed(seed)
    (images, labels), (test_images, test_labels) = split_digits(seed, config.validate)
    manifold, results = tsl.Stiefel(alpha), {}

    def fit(model: torch.nn.Module, rows: slice, steps: int) -> torch.nn.Module:
        batches = minibatches(images[rows], labels[rows], config.batch_size)
        train(model, batches, steps, config.learning_rate)
        return model

    def score(model: torch.nn.Module) -> float:
        return accuracy(predict(model, test_images), test_labels)

    start = time.perf_counter()
    base = fit(Network(manifold, config.width), slice(None), config.steps)
    results["training, s"], results["trained"] = time.perf_counter() - start, score(base)
    shares = [slice(index, None, config.copies) for index in range(config.copies)]
    copies = [fit(copy.deepcopy(base), share, config.fine_tuning_steps) for share in shares]
    results["one copy"] = statistics.mean(map(score, copies))
    stacked = {
        name: torch.stack([c.state_dict()[name] for c in copies]) for name in base.state_dict()
    }
    means = {
        "Fréchet": lambda weights: tsl.frechet_mean(manifold, weights),
        "chordal": lambda weights: tsl.chordal_mean(manifold, weights),
    }
    for name, mean in means.items():
        start = time.perf_counter()
        weight = mean(stacked["weight"])
        results[f"{name}, ms"] = 1000 * (time.perf_counter() - start)
        base.load_state_dict(
            {key: value.mean(0) for key, value in stacked.items()} | {"weight": weight}
        )
        results[f"{name} merge"] = score(base)
    results["distance to the mean"] = manifold.dist(weight, stacked["weight"]).mean().item()
    start, steps = time.perf_counter(), config.steps + config.fine_tuning_steps
    results["linear"] = score(fit(torch.nn.Linear(64, 10), slice(None), steps))
    results["linear, s"] = time.perf_counter() - start
    return results


ACCURACIES = ["trained", "one copy", "Fréchet merge", "chordal merge", "linear"]


def main(config: Config) -> None:
    results = defaultdict(lambda: defaultdict(list))
    for alpha in config.alphas:
        for seed in config.seeds:
            print(f"alpha {alpha}, seed {seed}", flush=True)
            for name, value in run(config, alpha, seed).items():
                results[name][alpha].append(value)
    names = ACCURACIES + [name for name in results if name not in ACCURACIES]
    rows = [[name, *map(spread, results[name].values())] for name in names]
    header = ["", *(f"alpha {alpha}" for alpha in config.alphas)]
    save_table(config.output / "stiefel_weights.md", header, rows)

    figure = Figure(figsize=(6, 3.6))
    axes = figure.subplots()
    for name, marker in zip(ACCURACIES, "osx+^", strict=True):
        means = [statistics.mean(scores) for scores in results[name].values()]
        axes.plot(list(map(str, config.alphas)), means, marker=marker, label=name)
    axes.set(xlabel="alpha", ylabel="held-out accuracy, %")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    save_figure(config.output / "stiefel_weights.png", figure)


if __name__ == "__main__":
    main(from_command_line(Config))
