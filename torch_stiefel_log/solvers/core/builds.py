"""Finds the build of the core that this processor can run."""

import functools
import importlib
from typing import Any

import torch

from ... import tuning
from ...linalg.lobatto import interpolation, lobatto
from ...linalg.noise import GAUSSIANS


def instruction_sets() -> list[str]:
    """The fastest first. Loading a build for another could crash, so torch is asked instead."""
    has_avx2 = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    return ["avx2"] * has_avx2 + ["baseline"]


@functools.cache
def load(is_complex: bool) -> Any:
    """The module for real or for complex numbers, or None."""
    for instructions in instruction_sets():
        name = f"._{'complex' if is_complex else 'real'}_{instructions}"
        try:
            build: Any = importlib.import_module(name, __package__)
        except ImportError:
            continue
        degrees = range(1, tuning.LARGEST_CORE_RULE + 1)
        rules = [[table.ravel().tolist() for table in lobatto(degree)] for degree in degrees]
        steps = (2, tuning.COARSE), (tuning.COARSE, tuning.FINE)
        resamplings = {old: interpolation(old, new).ravel().tolist() for old, new in steps}
        build.set_tables(GAUSSIANS.tolist(), rules, resamplings)
        build.has_avx2 = instructions == "avx2"
        build.use_avx512(build.has_avx2 and torch.backends.cpu.get_cpu_capability() == "AVX512")
        return build
    return None


def has_core() -> bool:
    """Whether this installation has a compiled core that this processor can run.

    The core only adds speed. Installing compiles it with GCC or Clang, or on Windows with the
    ``ziglang`` that pip brings. If that fails, the install goes on without it, and
    ``pip install -v`` shows the compiler's messages.

    Returns
    -------
    bool
        If false, everything runs in torch, and ``backend="native"`` raises.

    Examples
    --------
    >>> options = tsl.SolverOptions(backend="native" if tsl.has_core() else "torch")
    >>> manifold = tsl.Stiefel(options=options)
    >>> manifold.logmap(*manifold.random(2, 8, 3)).shape
    torch.Size([8, 3])
    """
    return load(False) is not None and load(True) is not None


def require_core() -> None:
    if not has_core():
        raise RuntimeError(
            'backend="native" needs the compiled core, which this installation lacks. Install '
            "GCC or Clang with C++17 (Windows needs neither), and reinstall with `pip install -v "
            "--force-reinstall --no-deps --no-cache-dir`, which shows the compiler's messages. "
            'Or use "auto".'
        )
