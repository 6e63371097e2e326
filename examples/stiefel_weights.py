"""Train an orthogonal layer at several alphas, and merge fine-tuned copies by their mean.

    python examples/stiefel_weights.py configs/stiefel_weights.toml

An ordinary network is constrained, and trained with Adam. Each copy is fine-tuned on its own share
of the training digits. The copies are merged by `average_states`, or averaged and then projected.
"""

import copy
import statistics
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import torch
from matplotlib.figure import Figure
from support.config import Count, Positive, Seed, from_command_line
from support.report import save_figure, save_table, spread
from support.training import accuracy, minibatches, predict, split_digits, train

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


def merge_by_projection(model: torch.nn.Module, states: list[dict]) -> None:
    model.load_state_dict({key: sum(s[key] for s in states) / len(states) for key in states[0]})
    tsl.project_(model)


def merge_by_geodesics(model: torch.nn.Module, states: list[dict]) -> None:
    model.load_state_dict(tsl.average_states(model, states))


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
    layers = torch.nn.Linear(64, config.width), torch.nn.ReLU(), torch.nn.Linear(config.width, 10)
    base = torch.nn.Sequential(*layers)
    tsl.constrain(base, "0.weight", manifold)
    fit(base, slice(None), config.steps)
    results["training, s"], results["trained"] = time.perf_counter() - start, score(base)
    shares = [slice(index, None, config.copies) for index in range(config.copies)]
    copies = [fit(copy.deepcopy(base), share, config.fine_tuning_steps) for share in shares]
    results["one copy"] = statistics.mean(map(score, copies))
    states = [each.state_dict() for each in copies]
    for name, merge in {"chordal": merge_by_projection, "Fréchet": merge_by_geodesics}.items():
        start = time.perf_counter()
        merge(base, states)
        results[f"{name}, ms"] = 1000 * (time.perf_counter() - start)
        results[f"{name} merge"] = score(base)
    distances = [base[0].weight.manifold.dist(base[0].weight, s["0.weight"]) for s in states]
    results["distance to the mean"] = torch.stack(distances).mean().item()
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
