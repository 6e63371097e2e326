"""Builds the optional compiled core. Without a working compiler, the library installs without it.

TSL_CORE_FLAGS holds further flags for the compiler and the linker, and makes a failure fatal.
TSL_NO_CORE=1 skips the build.
"""

import os
import platform
import shlex
from pathlib import Path

import pybind11
from setuptools import Extension, setup

EXTRA = shlex.split(os.environ.get("TSL_CORE_FLAGS", ""))
FLAGS = ["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-ffp-contract=fast", "-fno-math-errno"]
# The vector type never crosses the library's boundary, so its calling convention is no concern.
FLAGS += ["-Wno-psabi", "-Wno-ignored-attributes", "-isystem", pybind11.get_include()]


def core(suffix: str, *flags: str) -> Extension:
    return Extension(
        f"torch_stiefel_log.solvers._core{suffix}",
        [f"csrc/module{suffix}.cpp"],
        depends=sorted(map(str, Path("csrc").iterdir())),
        extra_compile_args=[*FLAGS, *flags, *EXTRA],
        extra_link_args=["-pthread", *EXTRA],
        optional=not EXTRA,
    )


cores = [core("")]
if platform.machine() == "x86_64":
    cores.append(core("_avx2", "-mavx2", "-mfma"))

setup(
    ext_modules=[] if os.environ.get("TSL_NO_CORE") else cores,
    options={"build_ext": {"parallel": len(cores)}},
)
