"""Classify land cover in Indian Pines from images of flags, by Frechet convolution.

    python examples/indian_pines.py configs/indian_pines.toml

The scene and its labels are by M. F. Baumgardner, L. L. Biehl and D. A. Landgrebe (2015),
doi:10.4231/R7RX991C, under CC BY 3.0, and ship with tensorly.

A sample is a 7 x 7 window around a labelled pixel: a 3 x 3 image of overlapping 3 x 3 patches,
each taken as the flag of its leading spectra.
"""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import torch
from matplotlib.figure import Figure
from support.config import Count, Positive, Seed, from_command_line
from support.report import save_figure, save_table, spread, to_ascii
from support.training import accuracy, minibatches, predict, train
from tensorly.datasets import load_indian_pines
from torch import Tensor

import torch_stiefel_log as tsl

import geoopt

REACH, CLASSES = 3, 16
READ_OUTS = ["log", "projector"]
ReadOut = Annotated[str, f"one of {READ_OUTS}", READ_OUTS.__contains__]


@dataclass
class Config:
    seeds: tuple[Seed, ...]
    tile: Count
    blocks: tuple[Count, ...]
    alpha: Positive
    dimension: Count
    channels: Count
    batch_size: Count
    steps: Count
    learning_rate: Positive
    linear_steps: Count
    linear_learning_rate: Positive
    output: Path
    read_out: ReadOut = "log"
    validate: bool = False  # score on part of the training data, to choose the settings


class ChordalConv2d(tsl.nn.FrechetConv2d):
    def forward(self, x: Tensor) -> Tensor:
        return tsl.chordal_mean(self.manifold, *self._windows(x))


def riemannian_adam(model: torch.nn.Module, learning_rate: float) -> torch.optim.Optimizer:
    """The rates are tuned for this: at the same rate, follow_geodesics makes the log unstable."""
    return geoopt.optim.RiemannianAdam(model.parameters(), lr=learning_rate)


def split_by_region(
    labels: Tensor, tile: int, validate: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """A checkerboard's training tiles, and the centres whose windows lie in one kind of tile.

    To `validate`, the test tiles are dropped, and every other row of training tiles stands in.
    """
    index = torch.arange(len(labels))
    training = (index.unsqueeze(1) // tile + index // tile) % 2 == 0
    inner = (index % tile >= REACH) & (index % tile < tile - REACH) & (index < len(index) - REACH)
    usable = (labels > 0) & inner & inner.unsqueeze(1)
    if validate:
        usable, training = usable & training, training & (index.unsqueeze(1) // tile % 2 == 0)
    return training, (usable & training).nonzero(), (usable & ~training).nonzero()


def windows(scene: Tensor, centres: Tensor) -> Tensor:
    """`(samples, bands, 7, 7)`."""
    size = 2 * REACH + 1
    return scene.unfold(0, size, 1).unfold(1, size, 1)[(centres - REACH).unbind(1)]


def flags(samples: Tensor, p: int) -> Tensor:
    """`(samples, 1, 3, 3, bands, p)`."""
    patches = samples.unfold(2, 3, 2).unfold(3, 3, 2).flatten(-2).movedim(1, -2)
    return tsl.nn.LeadingFrame(p)(patches).unsqueeze(1)


def flag_network(config: Config, convolution: type, inputs: Tensor) -> torch.nn.Sequential:
    flag, n, p = tsl.Flag(config.blocks, config.alpha), config.dimension, sum(config.blocks)
    by_log = config.read_out == "log"
    features = config.channels * n * (p if by_log else n)
    model = torch.nn.Sequential(
        tsl.nn.FrameMap(flag, inputs.shape[-2], config.dimension),
        convolution(flag, 1, config.channels, kernel_size=3),
        tsl.nn.Log(flag, n, p) if by_log else tsl.nn.Projector(flag),
        torch.nn.Flatten(),
        torch.nn.BatchNorm1d(features),
        torch.nn.Linear(features, CLASSES),
    )
    with torch.no_grad():  # start from the data's principal axes, and from its middle
        some = inputs[torch.randint(len(inputs), (64,))]
        spectra = some.movedim(-2, 0).flatten(1)
        model[0].weight.copy_(tsl.nn.LeadingFrame(config.dimension)(spectra))
        if by_log:
            model[2].fit(model[0](some[:, 0, 1, 1]))
    return model


def plot(labels: Tensor, centres: Tensor, predictions: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(3.2 * (len(predictions) + 1), 3.4))
    truth, *panels = figure.subplots(1, len(predictions) + 1)
    style = {"cmap": "tab20", "vmin": 0, "vmax": 20, "interpolation": "nearest"}
    truth.imshow(labels.where(labels > 0, torch.nan).numpy(), **style)
    truth.set(title="labels", xticks=[], yticks=[])
    for panel, (name, predicted) in zip(panels, predictions.items(), strict=True):
        image = torch.full(labels.shape, torch.nan).index_put(centres.unbind(1), predicted + 1.0)
        panel.imshow(image.numpy(), **style)
        panel.set(title=name, xticks=[], yticks=[])
    return figure


def main(config: Config) -> None:
    data = load_indian_pines()
    scene, labels = torch.tensor(data.tensor).float(), torch.tensor(data.ticks[0].astype(int))
    training, *centres = split_by_region(labels, config.tile, config.validate)
    scene = (scene - scene[training].mean(0)) / scene[training].std(0)
    # A constant band lets a flag tell a spectrum from its multiples and its negative.
    scene = torch.nn.functional.pad(scene, (0, 1), value=scene.shape[-1] ** 0.5)
    train_labels, test_labels = (labels[part.unbind(1)] - 1 for part in centres)
    print(f"{len(train_labels)} training and {len(test_labels)} test windows")
    points = [flags(windows(scene, part), sum(config.blocks)) for part in centres]
    spectra = [windows(scene, part)[:, :-1].mean((2, 3)) for part in centres]

    contenders = {
        "Fréchet mean": (points, lambda: flag_network(config, tsl.nn.FrechetConv2d, points[0])),
        "chordal mean": (points, lambda: flag_network(config, ChordalConv2d, points[0])),
        "linear": (spectra, lambda: torch.nn.Linear(spectra[0].shape[1], CLASSES)),
    }
    rows, predictions = [], {}
    for name, ((train_inputs, test_inputs), build) in contenders.items():
        scores, seconds = [], []
        budget = config.steps, config.learning_rate
        if name == "linear":
            budget = config.linear_steps, config.linear_learning_rate
        for seed in config.seeds:
            torch.manual_seed(seed)
            model, batches = build(), minibatches(train_inputs, train_labels, config.batch_size)
            start = time.process_time()
            train(model, batches, *budget, to_ascii(f"{name}, seed {seed}"), riemannian_adam)
            seconds.append(time.process_time() - start)
            predictions[name] = predict(model.eval(), test_inputs)
            scores.append(accuracy(predictions[name], test_labels))
        rows.append([name, spread(scores), spread(seconds)])
    save_table(config.output / "indian_pines.md", ["model", "accuracy, %", "training, s"], rows)
    save_figure(config.output / "indian_pines.png", plot(labels, centres[1], predictions))


if __name__ == "__main__":
    main(from_command_line(Config))
