"""The core without AVX2 beside the torch path, at the edges of where "auto" picks the core."""

import math
from collections.abc import Iterator
from functools import partial
from unittest import mock

import torch
from measure import Work, around, frames, ratio, with_backward

import torch_stiefel_log as tsl
from torch_stiefel_log.solvers.core import builds

# The batch, n, p and the dtype.
CASES = [
    (128, 150, 1, torch.float32),
    (4096, 16, 1, torch.float32),
    (256, 5, 5, torch.complex128),
    (256, 16, 4, torch.float32),
    (256, 40, 8, torch.float32),
    (256, 18, 12, torch.float32),
    (256, 10, 4, torch.complex128),
    (16, 20, 5, torch.complex64),
    (4, 680, 4, torch.float32),
    (4, 40, 32, torch.float32),
    (64, 256, 16, torch.float32),
]
OPERATIONS = ["exp", "project", "log with backward", "transport", "mean"]


def _works(backend: str, x: torch.Tensor, y: torch.Tensor) -> list[Work]:
    manifold = tsl.Stiefel(options=tsl.SolverOptions(backend=backend))
    return [
        partial(manifold.expmap, x, y - x),
        partial(manifold.proju, x, y),
        with_backward(manifold.logmap, x, y),
        partial(manifold.parallel_transport, x, y - x, y),
        partial(tsl.frechet_mean, manifold, y.unflatten(0, (-1, 4))),
    ]


def rows() -> Iterator[list[str]]:
    """How many times as fast as torch "auto" is. About one means that it picks torch."""
    with mock.patch.object(builds, "instruction_sets", return_value=["baseline"]):
        builds.load.cache_clear()
        for batch, n, p, dtype in CASES if tsl.has_core() else []:
            x = frames(n, p, dtype=dtype).repeat(batch, 1, 1)
            y = around(tsl.Stiefel(), x, math.pi / 4)
            pairs = zip(_works("torch", x, y), _works("auto", x, y), strict=True)
            name = f"{batch} x St({n},{p}), {str(dtype).removeprefix('torch.')}"
            yield [name, *(f"{ratio(*pair, 7):.1f}" for pair in pairs)]
    builds.load.cache_clear()
