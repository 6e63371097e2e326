"""Networks that take windows `(B, 2 sensors, 3 axes, times)` to logits."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import torch_stiefel_log as tsl

from .wrist_data import turn

TAPS, STRIDE, PARTS, WIDTH = 19, 3, 3, 32


class Filters(nn.Module):
    """Learned features `(B, 2 sensors, PARTS, n, samples)`, whose samples are axes and times.

    A sensor's three axes pass through the same n filters, so each output is a vector in space. It
    is scaled by a gain that is learned from the lengths of all such vectors. Turning or mirroring
    the watch therefore only mixes the samples orthogonally, which leaves their flag as it was.
    """

    def __init__(self, n: int) -> None:
        super().__init__()
        self.bank = nn.Conv1d(2, 2 * n, TAPS, STRIDE, groups=2, bias=False)
        self.gain = nn.Sequential(
            nn.BatchNorm1d(2 * n),
            nn.Conv1d(2 * n, WIDTH, 3, padding=1),
            nn.ReLU(),
            nn.Conv1d(WIDTH, 2 * n, 3, padding=1),
        )

    def forward(self, x: Tensor) -> Tensor:
        vectors = self.bank(x.transpose(1, 2).flatten(0, 1)).unflatten(0, (-1, 3))
        lengths = (vectors.square().sum(1) + 1e-3).sqrt()  # smooth at zero
        vectors = vectors * self.gain(lengths).unsqueeze(1)
        # (B, axis, sensor, n, part, time) to (B, sensor, part, n, axis * time)
        vectors = vectors.unflatten(2, (2, -1)).unflatten(-1, (PARTS, -1))
        return vectors.permute(0, 2, 4, 3, 1, 5).flatten(-2)


def head(n: int, classes: int) -> nn.Module:
    """Reads an n x n matrix for each sensor."""
    return nn.Sequential(
        nn.Flatten(),
        nn.BatchNorm1d(2 * n * n),
        nn.Linear(2 * n * n, 2 * WIDTH),
        nn.ReLU(),
        nn.Linear(2 * WIDTH, classes),
    )


def flag_network(n: int, blocks: tuple[int, ...], classes: int, chordal: bool = False) -> nn.Module:
    flags = tsl.Flag(blocks)
    return nn.Sequential(
        Filters(n),
        tsl.nn.LeadingFrame(sum(blocks)),  # a flag for each sensor and part of the window
        tsl.nn.FrechetMeanPool(flags, chordal=chordal),  # one for each sensor
        tsl.nn.Projector(flags),
        head(n, classes),
    )


# The rest are the models to compare it with.


class Apply(nn.Module):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


class RandomTurn(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return turn(x, mirror=True) if self.training else x


def averaged_projectors(n: int, blocks: tuple[int, ...], classes: int) -> nn.Module:
    return nn.Sequential(
        Filters(n),
        tsl.nn.LeadingFrame(sum(blocks)),
        tsl.nn.Projector(tsl.Flag(blocks)),
        Apply(lambda projectors: projectors.mean(-3)),
        head(n, classes),
    )


def log_covariance(features: Tensor) -> Tensor:
    """Of each sensor's features over the whole window, uncentred as for the flags."""
    covariance = (features @ features.mT).mean(-3).double() / features.shape[-1]
    # Unequal entries, since eigh has no gradient at the tied eigenvalues of a silent sensor.
    ridge = torch.linspace(1e-3, 2e-3, features.shape[-2]).diag()
    values, vectors = torch.linalg.eigh(covariance + ridge)
    return (vectors * values.clamp(min=1e-3).log().unsqueeze(-2) @ vectors.mT).float()


def invariants(x: Tensor) -> Tensor:
    """Eight signals `(B, 8, times)` that no turn or mirror image of the watch changes."""
    acceleration, spin = x.unbind(1)
    up = nn.functional.normalize(acceleration.mean(-1, keepdim=True), dim=1).expand_as(spin)
    signals = [
        acceleration.norm(dim=1),
        spin.norm(dim=1),
        (acceleration * up).sum(1),
        (spin * up).sum(1).abs(),
        acceleration.cross(up, dim=1).norm(dim=1),
        spin.cross(up, dim=1).norm(dim=1),
        (acceleration * spin).sum(1).abs(),
        (acceleration.cross(spin, dim=1) * up).sum(1),
    ]
    return torch.stack(signals, 1)


def cnn(channels: int, classes: int) -> nn.Module:
    layers = [nn.Flatten(1, -2)]
    for inputs, taps in [(channels, 7), (WIDTH, 5), (WIDTH, 5)]:
        layers += [nn.Conv1d(inputs, WIDTH, taps, stride=2), nn.BatchNorm1d(WIDTH), nn.ReLU()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(WIDTH, classes))


# Each takes the number of filters, the flag's blocks and the number of classes.
MODELS: dict[str, Callable[[int, tuple[int, ...], int], nn.Module]] = {
    "flags, Frechet mean": flag_network,
    "flags, chordal mean": lambda n, blocks, k: flag_network(n, blocks, k, chordal=True),
    "flags, averaged projectors": averaged_projectors,
    "log-covariances": lambda n, _, k: nn.Sequential(Filters(n), Apply(log_covariance), head(n, k)),
    "CNN": lambda n, _, k: cnn(6, k),
    "CNN, augmented": lambda n, _, k: nn.Sequential(RandomTurn(), cnn(6, k)),
    "CNN on invariants": lambda n, _, k: nn.Sequential(Apply(invariants), cnn(8, k)),
}
