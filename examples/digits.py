"""Classify bags of handwritten digits through a Frechet mean of flags.

    python examples/digits.py configs/digits.toml
    torchrun --nproc-per-node 2 examples/digits.py configs/digits.toml

A bag holds a few sets of images of one digit. Each set becomes the flag of its leading
singular vectors, and the bag becomes the mean of those flags, which is compared with a
learned prototype for each digit.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from support.config import Count, Positive, Seed, from_command_line
from support.report import save_figure
from support.training import Batch, accuracy, predict, split_digits, train

import torch_stiefel_log as tsl


@dataclass
class Config:
    seed: Seed
    blocks: tuple[Count, ...]
    alpha: Positive
    dimension: Count
    images_per_set: Count
    sets_per_bag: Count
    batch_size: Count
    steps: Count
    learning_rate: Positive
    test_bags: Count
    output: Path
    validate: bool = False  # score on part of the training data, to choose the settings


def draw_bags(config: Config, data: Batch, count: int) -> Batch:
    """`(count, sets, 64, images)` and the labels."""
    images, labels = data
    digits = torch.randint(10, (count,))
    eligible = (labels == digits.unsqueeze(1)).float()
    rows = torch.multinomial(eligible, config.sets_per_bag * config.images_per_set)
    return images[rows].unflatten(1, (config.sets_per_bag, -1)).mT, digits


def build_model(config: Config) -> torch.nn.Sequential:
    flag, p = tsl.Flag(config.blocks, config.alpha), sum(config.blocks)
    return torch.nn.Sequential(
        tsl.nn.LeadingFrame(p),
        tsl.nn.FrameMap(flag, 64, config.dimension),
        tsl.nn.FrechetMeanPool(flag),
        tsl.nn.PrototypeDistance(flag, config.dimension, p, 10, squared=True),
        torch.nn.Linear(10, 10),
    )


def plot(losses: list[float], predictions: torch.Tensor, labels: torch.Tensor) -> Figure:
    figure = Figure(figsize=(9, 3.6))
    left, right = figure.subplots(1, 2)
    left.semilogy(losses)
    left.set(xlabel="step", ylabel="training loss")
    confusion = torch.bincount(10 * labels + predictions, minlength=100).view(10, 10)
    right.imshow(confusion.numpy(), "Blues")
    right.set(xlabel="predicted", ylabel="true digit", xticks=range(10), yticks=range(10))
    right.set_title(f"held-out accuracy {accuracy(predictions, labels):.1f}%")
    return figure


def main(config: Config) -> None:
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if config.batch_size % ranks:
        raise SystemExit(f"batch_size {config.batch_size} must be a multiple of {ranks} ranks.")
    torch.manual_seed(config.seed)
    training, held_out = split_digits(config.seed, config.validate)
    model = trained = build_model(config)
    with torch.no_grad():  # start by preferring the nearest prototype
        model[-1].weight.copy_(-4 * torch.eye(10))
    if ranks > 1:
        dist.init_process_group("gloo")
        trained = torch.nn.parallel.DistributedDataParallel(model)

    def next_batch() -> Batch:
        """Every rank draws the same batch and keeps its share."""
        bags, labels = draw_bags(config, training, config.batch_size)
        return bags[rank::ranks], labels[rank::ranks]

    progress = "training" if rank == 0 else None
    losses = train(trained, next_batch, config.steps, config.learning_rate, progress)
    if ranks > 1:
        # A wrapper that outlives the group ends Gloo's threads under the GIL, which can deadlock.
        del trained
        dist.destroy_process_group()
    if rank == 0:
        bags, labels = draw_bags(config, held_out, config.test_bags)
        predictions = predict(model, bags)
        print(f"Held-out accuracy: {accuracy(predictions, labels):.1f}% of {len(labels)} bags")
        save_figure(config.output / "digits.png", plot(losses, predictions, labels))
        torch.save(model.state_dict(), config.output / "digits.pt")
        print(f"Saved {config.output / 'digits.pt'}")


if __name__ == "__main__":
    main(from_command_line(Config))
