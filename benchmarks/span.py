"""A grid of tall bases, interpolated directly and in their joint span.

Each row runs in a fresh process, whose peak is its own. The largest needs 7 GB.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from scaling import mebibytes
from scipy import sparse
from torch import Tensor

import torch_stiefel_log as tsl

FLAGS, RANK = tsl.Flag((2, 2, 2)), 6
AXES = [torch.linspace(0, 1, size, dtype=torch.float64) for size in (5, 4)]
DIRECT, SPAN, MASS = "direct", "JointSpan", "JointSpan with a sparse mass matrix"
CASES = [(DIRECT, 200_000), (SPAN, 200_000), (MASS, 200_000), (MASS, 600_000), (MASS, 2_000_000)]
HEADER = ["route", "rows", "seconds", "MiB above the imports"]


def _bases(n: int) -> Tensor:
    """Cosine modes on a line that the two parameters stretch."""
    place = (torch.arange(n, dtype=torch.float64) + 0.5) / n
    bases = place.new_empty(*map(len, AXES), n, RANK)
    for i, j in np.ndindex(bases.shape[:2]):
        stretched = place + (0.3 * AXES[0][i] + 0.3 * AXES[1][j] * place) * place * (1 - place)
        torch.outer(stretched, torch.pi * torch.arange(1, RANK + 1), out=bases[i, j]).cos_()
    return bases


def _mass_matrix(n: int) -> sparse.spmatrix:
    """Of linear elements, whose sizes span six orders of magnitude."""
    sizes = np.logspace(-6, 0, n + 1)
    return sparse.diags([sizes[1:-1], 2 * (sizes[:-1] + sizes[1:]), sizes[1:-1]], [-1, 0, 1]) / 6


def _run(route: str, n: int) -> tuple[float, float, np.ndarray]:
    """The time, the memory, and some rows of the results' projectors."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    at_import, queries = mebibytes("VmRSS"), torch.rand(8, 2)
    bases, mass = _bases(n), _mass_matrix(n) if route == MASS else None
    if mass is None:
        bases = torch.linalg.qr(bases).Q.contiguous()
    start = time.process_time()
    if route == DIRECT:
        found = tsl.interpolate_grid(FLAGS, AXES, bases)(queries)
    else:
        span = tsl.JointSpan(bases, mass)
        bases = FLAGS.orthonormalise(span.encode(bases))
        found = span.decode(tsl.interpolate_grid(FLAGS, AXES, bases)(queries))
    seconds, some = time.process_time() - start, found[:, :: n // 20]
    return seconds, mebibytes("VmHWM") - at_import, (n * some @ some.mT).numpy()


def rows() -> list[list[str]]:
    table, results = [], {}
    for route, n in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, memory, results[route] = process.submit(_run, route, n).result()
        table.append([route, f"{n:,}", f"{seconds:.1f}", f"{memory:.0f}"])
    np.testing.assert_allclose(results[SPAN], results[DIRECT], rtol=0, atol=1e-6)
    return table
