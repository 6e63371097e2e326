"""A plain training loop for classifiers."""

from collections.abc import Callable

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor
from tqdm import trange

import torch_stiefel_log as tsl

Batch = tuple[Tensor, Tensor]


def followed_adam(model: torch.nn.Module, learning_rate: float) -> torch.optim.Optimizer:
    return tsl.follow_geodesics(torch.optim.Adam(model.parameters(), learning_rate), model)


def train(
    model: torch.nn.Module,
    next_batch: Callable[[], Batch],
    steps: int,
    learning_rate: float,
    progress: str | None = None,
    optimiser_for: Callable[[torch.nn.Module, float], torch.optim.Optimizer] = followed_adam,
) -> list[float]:
    """Minimise the cross-entropy, with a cosine schedule. Returns each step's loss."""
    optimiser = optimiser_for(model, learning_rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    losses = []
    for _ in (bar := trange(steps, desc=progress, disable=progress is None)):
        inputs, labels = next_batch()
        loss = torch.nn.functional.cross_entropy(model(inputs), labels)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
        bar.set_postfix(loss=f"{losses[-1]:.3f}", refresh=False)
    return losses


def minibatches(inputs: Tensor, labels: Tensor, size: int) -> Callable[[], Batch]:
    def next_batch() -> Batch:
        rows = torch.randint(len(inputs), (size,))
        return inputs[rows], labels[rows]

    return next_batch


@torch.no_grad()
def predict(model: torch.nn.Module, inputs: Tensor) -> Tensor:
    return torch.cat([model(part).argmax(-1) for part in inputs.split(256)])


def accuracy(predictions: Tensor, labels: Tensor) -> float:
    """In percent."""
    return 100 * (predictions == labels).double().mean().item()


def split_digits(seed: int, validate: bool = False) -> tuple[Batch, Batch]:
    """scikit-learn's digits as (images, labels), two thirds to train and one third to test.

    To `validate`, the test part is dropped and the training part is split in the same way.
    """
    images, labels = load_digits(return_X_y=True)
    images = images / 16
    for _ in range(1 + validate):
        images, other_images, labels, other_labels = train_test_split(
            images, labels, test_size=1 / 3, stratify=labels, random_state=seed
        )
    parts = (images, labels), (other_images, other_labels)
    return tuple((torch.tensor(x).float(), torch.tensor(y)) for x, y in parts)
