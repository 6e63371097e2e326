"""Builds the optional compiled core. Without a working compiler, the library installs without it.

TSL_PORTABLE=1 builds for every instruction set of the target, and not only for this machine's.
TSL_CORE_FLAGS holds further flags for the compiler and the linker.
Either makes a failure fatal. TSL_NO_CORE=1 skips the build.
"""

import copy
import os
import runpy
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

EXTRA = shlex.split(os.environ.get("TSL_CORE_FLAGS", ""))
PORTABLE = bool(os.environ.get("TSL_PORTABLE"))
FLAGS = ["-std=c++17", "-O2", "-g0", "-fvisibility=hidden", "-ffp-contract=fast", "-fno-math-errno"]
# The vector type never crosses the library's boundary, so its calling convention is no concern.
FLAGS += ["-Wno-psabi", "-Wno-ignored-attributes", "-isystem", pybind11.get_include()]
# Aligned allocation needs this version.
MACOS = ["-mmacosx-version-min=10.14"] * (sys.platform == "darwin")
INSTRUCTIONS = {"baseline": [], "avx2": ["-mavx2", "-mfma"]}
SCALARS = {"real": "double", "complex": "Complex"}


def core(scalar: str, instructions: str) -> Extension:
    name = f"_{scalar}_{instructions}"
    return Extension(
        f"torch_stiefel_log.solvers.core.{name}",
        ["csrc/binding/module.cpp"],
        include_dirs=["csrc"],
        define_macros=[("CORE_NAME", name), ("CORE_SCALAR", SCALARS[scalar])],
        depends=[*sorted(map(str, Path("csrc").rglob("*.hpp"))), "torch_stiefel_log/tuning.py"],
        extra_compile_args=[*FLAGS, *MACOS, *INSTRUCTIONS[instructions], *EXTRA],
        extra_link_args=["-pthread", *MACOS, *EXTRA],
        optional=not (EXTRA or PORTABLE),
    )


class BuildCore(build_ext):
    def defines(self, macro: str, *flags: str) -> bool:
        """Asks the compiler, which knows the target even when that is not this machine."""
        try:
            command = [*self.compiler.compiler_so, *flags, *EXTRA, "-dM", "-E", "-xc++", os.devnull]
            return (
                f"#define {macro} "
                in subprocess.run(command, capture_output=True, text=True).stdout
            )
        except (OSError, AttributeError):  # no compiler, or MSVC
            return False

    def instruction_sets(self) -> list[str]:
        if not self.defines("__GNUC__"):
            if EXTRA or PORTABLE:
                sys.exit("The core needs GCC or Clang, and neither was found.")
            return []
        if not self.defines("__x86_64__"):
            return ["baseline"]
        if PORTABLE:
            return list(INSTRUCTIONS)
        has_avx2 = all(self.defines(each, "-march=native") for each in ("__AVX2__", "__FMA__"))
        return ["avx2" if has_avx2 else "baseline"]

    def build_extensions(self) -> None:
        runpy.run_path("csrc/write_tuning.py")["write_header"](Path(self.build_temp))
        self.compiler.add_include_dir(self.build_temp)
        wanted = tuple(self.instruction_sets())
        self.extensions = [each for each in self.extensions if each.name.endswith(wanted)]
        super().build_extensions()
        built = [Path(self.get_ext_fullpath(each.name)).exists() for each in self.extensions]
        if not built or not all(built):
            warnings.warn("The core was not built, so small frames will be slower.", stacklevel=1)

    def build_extension(self, extension: Extension) -> None:
        """Each in a folder of its own, since they share their source file."""
        apart = copy.copy(self)
        apart.build_temp = os.path.join(self.build_temp, extension.name)
        build_ext.build_extension(apart, extension)


cores = [core(scalar, instructions) for instructions in INSTRUCTIONS for scalar in SCALARS]
setup(
    ext_modules=[] if os.environ.get("TSL_NO_CORE") else cores,
    cmdclass={"build_ext": BuildCore},
    options={"build_ext": {"parallel": os.cpu_count()}},
)
