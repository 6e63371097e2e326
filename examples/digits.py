"""Classify bags of handwritten digits through a Frechet mean of flags.

    python examples/digits.py configs/digits.toml
    torchrun --nproc-per-node 2 examples/digits.py configs/digits.toml

A bag holds a few sets of images of one digit. Each set becomes the flag of its leading
singular vectors, and the bag becomes the mean of those flags, whose projector a linear layer
reads. The baseline is logistic regression on the bag's average image.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression
from support.config import Count, Positive, Seed, from_command_line
from support.report import save_figure, to_ascii
from support.training import Batch, accuracy, predict, split_digits, train

import torch_stiefel_log as tsl

READ_OUTS = ["projector", "prototypes"]
ReadOut = Annotated[str, f"one of {READ_OUTS}", READ_OUTS.__contains__]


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
    read_out: ReadOut = "prototypes"  # which weights saved without this key belong to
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
    n = config.dimension
    layers = [tsl.nn.LeadingFrame(p), tsl.nn.FrameMap(flag, 64, n), tsl.nn.FrechetMeanPool(flag)]
    if config.read_out == "projector":
        layers += [tsl.nn.Projector(flag), torch.nn.Flatten(), torch.nn.Linear(n * n, 10)]
    else:
        layers += [tsl.nn.PrototypeDistance(flag, n, p, 10, squared=True), torch.nn.Linear(10, 10)]
        with torch.no_grad():  # start by preferring the nearest prototype
            layers[-1].weight.copy_(-4 * torch.eye(10))
    return torch.nn.Sequential(*layers)


def logistic_baseline(config: Config, training: Batch, bags: torch.Tensor) -> torch.Tensor:
    """Its predictions for `bags`, after as many training bags as the network saw, or 100."""
    seen, labels = draw_bags(config, training, max(config.steps * config.batch_size, 100))
    model = LogisticRegression(max_iter=1000).fit(seen.mean((1, 3)).numpy(), labels.numpy())
    return torch.from_numpy(model.predict(bags.mean((1, 3)).numpy()))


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
        baseline = accuracy(logistic_baseline(config, training, bags), labels)
        print(f"Logistic regression on a bag's average image: {baseline:.1f}%")
        save_figure(config.output / "digits.png", plot(losses, predictions, labels))
        torch.save(model.state_dict(), config.output / "digits.pt")
        print(f"Saved {to_ascii(str(config.output / 'digits.pt'))}")


if __name__ == "__main__":
    main(from_command_line(Config))
