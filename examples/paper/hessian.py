"""Where the objective's Hessian first degenerates, and its spectrum along one geodesic."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from support.config import Count, Positive, Seed
from support.report import save_figure, save_table
from torch import Tensor

import torch_stiefel_log as tsl
from torch_stiefel_log.geometry.jacobian import Jacobian
from torch_stiefel_log.geometry.metric import Geometry
from torch_stiefel_log.solvers.trust_region.objective import Objective

from .common import percent, tangents


@dataclass
class Config:
    experiment: str
    seed: Seed
    p: Count
    directions: Count
    alphas: tuple[Positive, ...]
    cutoff: Positive
    times: Count
    spectrum_alpha: Positive


def jacobians(alpha: float, velocities: Tensor) -> Tensor:
    """Of the end point, in orthonormal coordinates. At a solution the Hessian is J^T J."""
    geometry, p = Geometry(alpha), velocities.shape[-1]
    coordinates = Objective(geometry, np.eye(2 * p, p))
    size = p * (p - 1) // 2 + p * p
    basis = torch.tensor(np.array([coordinates.velocity(unit) for unit in np.eye(size)]))
    jacobian = Jacobian(geometry, velocities, 1e-12)
    images = torch.stack([jacobian(change.expand_as(velocities)) for change in basis], -1)
    return basis.flatten(1) @ images.flatten(1, 2)


def cut_values(alpha: float, directions: Tensor, times: Tensor) -> Tensor:
    """The first zero of det J along each direction, interpolated; the last time if it has none."""
    values = torch.stack([jacobians(alpha, math.pi * t * directions).det() for t in times], 1)
    crossed = values <= 0
    after = crossed.int().argmax(1, keepdim=True).clamp_min(1)
    high, low = values.gather(1, after - 1), values.gather(1, after)
    zero = times[after - 1] + (times[1] - times[0]) * high / (high - low)
    return torch.where(crossed.any(1), zero.squeeze(1), times[-1])


def run(config: Config, output: Path) -> None:
    torch.manual_seed(config.seed)
    times = torch.linspace(0, config.cutoff, config.times, dtype=torch.float64)
    start = torch.eye(2 * config.p, config.p, dtype=torch.float64).repeat(config.directions, 1, 1)
    cuts = torch.stack(
        [cut_values(a, tangents(tsl.Stiefel(a), start, 1.0), times) for a in config.alphas]
    )
    rows = [
        [alpha, f"{cut.min():.2f}", f"{cut.max():.2f}", percent(cut < config.cutoff)]
        for alpha, cut in zip(config.alphas, cuts, strict=True)
    ]
    header = ["alpha", "least / π", "greatest / π", "degenerate before the cutoff, %"]
    save_table(output.with_suffix(".md"), header, rows)

    direction = tangents(tsl.Stiefel(config.spectrum_alpha), start[:1], math.pi)
    spectra = torch.linalg.svdvals(
        jacobians(config.spectrum_alpha, times.view(-1, 1, 1) * direction)
    )
    figure = Figure(figsize=(10, 3.6))
    left, right = figure.subplots(1, 2)
    left.plot(config.alphas, cuts.amax(1), "o-", label="greatest")
    left.plot(config.alphas, cuts.amin(1), "s-", label="least")
    left.set(
        xlabel="alpha", ylabel="approximate cut value / π", title=f"St({2 * config.p},{config.p})"
    )
    right.semilogy(times, spectra[:, 0] ** 2, label="largest")
    right.semilogy(times, spectra[:, -1] ** 2, label="smallest")
    right.set(xlabel="distance / π", ylabel="eigenvalue of the Hessian")
    right.set_title(f"one direction, alpha {config.spectrum_alpha}")
    left.legend()
    right.legend()
    save_figure(output.with_suffix(".png"), figure)
