"""Gaussian numbers that are the same in every call and on both back ends."""

import numpy as np
import torch
from torch import Tensor

# Its length is a prime, so that no stride through it repeats early.
GAUSSIANS = np.random.default_rng(0).standard_normal(4099)


def fixed_noise(shape: tuple[int, ...], like: Tensor, seed: int = 0) -> Tensor:
    """A matrix of unit variance. An entry depends on its place and the seed, not on the shape."""
    size = len(GAUSSIANS)
    i, j = np.arange(shape[0])[:, None] % size, np.arange(shape[1]) % size
    places = ((i + j) * (i + j + 1) // 2 + j + (seed % size) * (i * i + j + 1) ** 2) % size
    noise = GAUSSIANS[places]
    if like.is_complex():
        noise = (noise + 1j * GAUSSIANS[size - 1 - places]) / 2**0.5
    return torch.from_numpy(noise).to(like.dtype).to(like.device)
