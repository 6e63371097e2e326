"""Name the exercise in a smartwatch's recording, for new people, however the watch is worn.

    python examples/wrist.py configs/wrist.toml
    python examples/wrist.py configs/wrist_comparison.toml

Every model trains on right arms. It is tested on other people: on their right arms, on their left
arms, and with the watch turned at random. The network is `flag_network` in support/wrist_models.py.

The recordings ship with seglearn, and are by David Burns, Nathan Leung, Michael Hardisty, Cari
Whyne, Patrick Henry and Stewart McLachlin: "Shoulder Physiotherapy Exercise Recognition: Machine
Learning the Inertial Signals from a Smartwatch", arXiv:1802.01489, 2018.
"""

import statistics
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from support.config import ConfigError, Count, Positive, Seed, from_command_line
from support.report import save_figure, save_table, spread
from support.training import Batch, accuracy, minibatches, predict, train
from support.wrist_data import (
    RATE,
    WINDOW,
    DataError,
    Recording,
    load_file,
    load_seglearn,
    turn,
    windows,
)
from support.wrist_models import MODELS

TRAINING_HOP, TEST_HOP = 5, WINDOW // 2
RIGHT, LEFT, TURNED = "right arm", "left arm", "watch turned"

Model = Annotated[str, f"one of {list(MODELS)}", MODELS.__contains__]
AtLeastTwo = Annotated[int, "at least 2", lambda value: value >= 2]


@dataclass
class Config:
    seed: Seed
    models: tuple[Model, ...]
    folds: AtLeastTwo
    tested_folds: Count
    filters: Count
    blocks: tuple[Count, ...]
    batch_size: AtLeastTwo
    steps: Count
    learning_rates: tuple[Positive, ...]
    output: Path
    name: str = "wrist"  # of the table and the picture
    recordings: str = ""  # an .npz file, in place of seglearn's


class Split(NamedTuple):
    training: Batch
    tests: dict[str, Batch]
    classes: int


class Result(NamedTuple):
    accuracies: dict[str, float]
    rate: float
    step_seconds: float


def check(config: Config) -> None:
    if config.tested_folds > config.folds:
        raise ConfigError(f"'tested_folds' must be at most 'folds', which is {config.folds}.")
    if len(config.learning_rates) > 1 and config.folds < 3:
        raise ConfigError("Choosing a rate takes a third fold. Raise 'folds', or give one rate.")
    if sum(config.blocks) > min(config.filters - 1, 24):  # a part of a window has 24 samples
        raise ConfigError("The sum of 'blocks' must be less than 'filters', and at most 24.")


def divide_people(recordings: list[Recording], count: int) -> list[list[Recording]]:
    """The recordings of `count` groups of people."""
    people = sorted({each.person for each in recordings})
    if len(people) < count:
        raise DataError(f"{len(people)} people cannot fill {count} folds. Lower 'folds'.")
    folds = []
    for group in np.array_split(people, count):
        folds.append([each for each in recordings if each.person in group])
        for left in {False} | {each.left for each in recordings}:
            if not any(each.left == left for each in folds[-1]):
                raise DataError(
                    f"the fold of the people {group.tolist()!a} has no {LEFT if left else RIGHT} "
                    f"recorded for {WINDOW / RATE} s. Lower 'folds', or drop the key 'left'."
                )
    return folds


def make_split(folds: list[list[Recording]], tested: int, unused: int | None = None) -> Split:
    """Train on the right arms of all folds but those two."""
    others = [fold for index, fold in enumerate(folds) if index not in (tested, unused)]
    x, labels = windows([each for fold in others for each in fold if not each.left], TRAINING_HOP)
    scale = x.square().mean((0, 2, 3), keepdim=True).sqrt()  # of a sensor, so alike on its axes
    tests = {}
    for name, left in {RIGHT: False, LEFT: True}.items():
        if arm := [each for each in folds[tested] if each.left == left]:
            test_x, test_labels = windows(arm, TEST_HOP)
            tests[name] = test_x / scale, test_labels
    generator = torch.Generator().manual_seed(0)
    tests[TURNED] = turn(tests[RIGHT][0], generator=generator), tests[RIGHT][1]
    classes = 1 + max(each.label for fold in folds for each in fold)
    return Split((x / scale, labels), tests, classes)


def fit(config: Config, name: str, rate: float, split: Split, progress: str) -> Result:
    torch.manual_seed(config.seed)
    model = MODELS[name](config.filters, config.blocks, split.classes)
    batches = minibatches(*split.training, config.batch_size)
    start = time.process_time()
    train(model, batches, config.steps, rate, progress)
    step_seconds = (time.process_time() - start) / config.steps
    model.eval()
    scores = {key: accuracy(predict(model, x), labels) for key, (x, labels) in split.tests.items()}
    return Result(scores, rate, step_seconds)


def evaluate(config: Config, name: str, folds: list[list[Recording]], tested: int) -> Result:
    """Choose the rate on the next fold's right arms, then train on all but the tested fold."""
    rate, title = config.learning_rates[0], f"{name}, fold {tested + 1}"
    if len(config.learning_rates) > 1:
        split = make_split(folds, (tested + 1) % len(folds), unused=tested)
        trials = [fit(config, name, r, split, f"{title}, rate {r}") for r in config.learning_rates]
        rate = max(trials, key=lambda trial: trial.accuracies[RIGHT]).rate
    return fit(config, name, rate, make_split(folds, tested), title)


def tabulate(results: dict[str, list[Result]], tests: list[str]) -> tuple[list[str], list[list]]:
    header = ["model", *(f"{test}, %" for test in tests), "step, ms", "rate"]
    rows = [
        [
            name,
            *(spread([fold.accuracies[test] for fold in folds]) for test in tests),
            f"{1000 * statistics.median(fold.step_seconds for fold in folds):.0f}",
            " ".join(f"{fold.rate:g}" for fold in folds),
        ]
        for name, folds in results.items()
    ]
    return header, rows


def plot(results: dict[str, list[Result]], split: Split) -> Figure:
    """For each test, one of its windows, above the accuracies with a dot for each fold."""
    heights = [1.3, 0.3 + 0.35 * len(results)]
    figure = Figure(figsize=(10, sum(heights) + 1.3), layout="constrained")
    panels = figure.subplots(2, len(split.tests), sharey="row", height_ratios=heights)
    colours = ["tab:purple" if name.startswith("flags") else "darkgrey" for name in results]
    for (top, bottom), (test, (x, labels)) in zip(panels.T, split.tests.items(), strict=True):
        one_exercise = x[labels == labels.min()]
        top.plot(np.arange(WINDOW) / RATE, one_exercise[len(one_exercise) // 2, 0].T.numpy())
        top.set(title=test, xlabel="seconds")
        scores = np.array([[fold.accuracies[test] for fold in folds] for folds in results.values()])
        bars = bottom.barh(list(results), scores.mean(1), color=colours)
        bottom.bar_label(bars, fmt="%.0f", label_type="center", color="white", weight="bold")
        if scores.shape[1] > 1:
            bottom.plot(scores, range(len(scores)), "k.", markersize=4)
        bottom.set(xlim=(0, 100), xlabel="accuracy on new people, %")
    panels[0, 0].set_ylabel("accelerometer")
    panels[1, 0].invert_yaxis()
    return figure


def main(config: Config) -> None:
    try:
        check(config)
        recordings = load_file(config.recordings) if config.recordings else load_seglearn()
        folds = divide_people(recordings, config.folds)
    except ConfigError as error:
        sys.exit(str(error))
    except DataError as error:
        sys.exit(f"{config.recordings or 'seglearn'}: {error}")
    split = make_split(folds, 0)
    people = [len({each.person for each in fold}) for fold in folds]
    print(
        f"{split.classes} exercises, chance {100 / split.classes:.0f}%. Fold 1 trains on the right "
        f"arms of {sum(people[1:])} people, and tests on {people[0]} others."
    )
    results = {
        name: [evaluate(config, name, folds, tested) for tested in range(config.tested_folds)]
        for name in config.models
    }
    save_table(config.output / f"{config.name}.md", *tabulate(results, list(split.tests)))
    save_figure(config.output / f"{config.name}.png", plot(results, split))


if __name__ == "__main__":
    torch.set_num_threads(1)  # the tensors are small, so further threads only wait for each other
    main(from_command_line(Config))
