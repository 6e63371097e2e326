"""How time and memory grow. Each size runs in a fresh process, whose peak is its own."""

import math
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from measure import around, frames, seconds, with_backward

import torch_stiefel_log as tsl

# What is computed, the batch, n, p and the dtype.
CASES = [
    ("log", 64, 1000, 16, torch.float64),
    ("log", 64, 10000, 16, torch.float64),
    ("log", 640, 1000, 16, torch.float64),
    ("log", 1, 30000, 50, torch.float32),
    ("dist2 to 100 prototypes", 100, 2000, 4, torch.float64),
    ("dist2 to 100 prototypes", 100, 20000, 4, torch.float64),
]


def mebibytes(field: str) -> float:
    """From Linux's account of the process; NaN on other systems."""
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else math.nan


def _run(task: str, batch: int, n: int, p: int, dtype: torch.dtype) -> tuple[float, float, float]:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    manifold, at_import = tsl.Stiefel(), mebibytes("VmRSS")
    if task == "log":
        x = frames(batch, n, p, dtype=dtype)
        work = with_backward(manifold.logmap, x, around(manifold, x, math.pi / 2))
    else:
        points = around(manifold, frames(n, p, dtype=dtype).repeat(batch + 100, 1, 1), 0.8)
        work = with_backward(manifold.dist2, points[:batch, None], points[batch:])
    time = sorted(seconds(work) for _ in range(3))[1]
    return time, mebibytes("VmHWM") - at_import, mebibytes("VmHWM")


def rows() -> list[list[str]]:
    table = []
    for task, batch, n, p, dtype in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            time, growth, peak = process.submit(_run, task, batch, n, p, dtype).result()
        name = f"{task}, {batch} x St({n},{p}), {str(dtype).removeprefix('torch.')}"
        table.append([name, f"{time:.2f}", f"{growth:.0f}", f"{peak:.0f}"])
    return table
