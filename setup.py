"""Builds the optional compiled core. Without a working compiler, the library installs without it.

TSL_PORTABLE=1 builds for every instruction set of the target, and not only for this machine's.
TSL_CORE_FLAGS holds further flags for the compiler and the linker.
Either makes a failure fatal. TSL_NO_CORE=1 skips the build.
"""

import contextlib
import copy
import os
import platform
import runpy
import shlex
import subprocess
import sys
import sysconfig
import warnings
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

EXTRA = shlex.split(os.environ.get("TSL_CORE_FLAGS", ""))
PORTABLE = bool(os.environ.get("TSL_PORTABLE"))
FLAGS = ["-std=c++17", "-O2", "-g0", "-fvisibility=hidden", "-ffp-contract=fast", "-fno-math-errno"]
# The vector type never crosses the library's boundary, so its calling convention is no concern.
FLAGS += ["-Wno-psabi", "-Wno-ignored-attributes", "-isystem", pybind11.get_include()]
# Aligned allocation needs this version.
MACOS = ["-mmacosx-version-min=10.14"] * (sys.platform == "darwin")
INSTRUCTIONS = {"baseline": [], "avx2": ["-mavx2", "-mfma"]}
SCALARS = {"real": "double", "complex": "Complex"}
WINDOWS = sys.platform == "win32"
TERMINAL = "CONOUT$" if WINDOWS else "/dev/tty"
NOT_BUILT = (
    "torch_stiefel_log: The core was not built, so small frames will be slower. Everything works "
    "without it. `pip install -v` shows the compiler's messages."
)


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


def for_this_machine(command: list[str]) -> list[str]:
    """Of several `-arch`, only the host's. A universal Python on macOS compiles for two."""
    places = [index for index, word in enumerate(command) if word == "-arch"]
    if len({command[index + 1] for index in places}) < 2:
        return command
    others = [word for i, word in enumerate(command) if i not in places and i - 1 not in places]
    return [*others, "-arch", platform.machine()]


def announce(message: str) -> None:
    """On the terminal too, since most releases of pip hide what a successful build prints."""
    warnings.warn(message, stacklevel=1)
    if not sys.stderr.isatty():
        with contextlib.suppress(OSError), open(TERMINAL, "w", encoding="ascii") as terminal:
            terminal.write(f"\n{message}\n")


class BuildCore(build_ext):
    """With the GCC or Clang that Python was configured for."""

    def compile_command(self) -> list[str]:
        return self.compiler.compiler_so

    def defines(self, macro: str, *flags: str) -> bool:
        """Asks the compiler, which knows the target even when that is not this machine."""
        empty = Path(self.build_temp, "empty.cpp")
        empty.touch()
        command = [*self.compile_command(), *flags, *EXTRA, "-dM", "-E", str(empty)]
        try:
            macros = subprocess.run(command, capture_output=True).stdout
        except OSError:  # no compiler
            return False
        return f"#define {macro} ".encode() in macros

    def instruction_sets(self) -> list[str]:
        if not self.defines("__GNUC__"):
            if EXTRA or PORTABLE:
                sys.exit("The core needs GCC, Clang or, on Windows, ziglang, and none would run.")
            return []
        if not self.defines("__x86_64__"):
            return ["baseline"]
        if PORTABLE:
            return list(INSTRUCTIONS)
        has_avx2 = all(self.defines(each, "-march=native") for each in ("__AVX2__", "__FMA__"))
        return ["avx2" if has_avx2 else "baseline"]

    def build_extensions(self) -> None:
        for name in self.compiler.executables:
            if command := getattr(self.compiler, name, None):
                setattr(self.compiler, name, for_this_machine(command))
        runpy.run_path("csrc/write_tuning.py")["write_header"](Path(self.build_temp))
        self.compiler.add_include_dir(self.build_temp)
        wanted = tuple(self.instruction_sets())
        self.extensions = [each for each in self.extensions if each.name.endswith(wanted)]
        super().build_extensions()
        built = [Path(self.get_ext_fullpath(each.name)).exists() for each in self.extensions]
        if not built or not all(built):
            announce(NOT_BUILT)

    def build_extension(self, extension: Extension) -> None:
        """Each in a folder of its own, since they share their source file."""
        apart = copy.copy(self)
        apart.build_temp = os.path.join(self.build_temp, extension.name)
        apart.build_one(extension)

    def build_one(self, extension: Extension) -> None:
        super().build_extension(extension)


class BuildCoreWithZig(BuildCore):
    """On Windows. MSVC lacks the vector types, and MinGW's GCC misaligns the stack for AVX."""

    def compile_command(self) -> list[str]:
        processor = "aarch64" if sysconfig.get_platform() == "win-arm64" else "x86_64"
        return [sys.executable, "-m", "ziglang", "c++", "-target", f"{processor}-windows-gnu"]

    def build_one(self, extension: Extension) -> None:
        target = Path(self.get_ext_fullpath(extension.name))
        # zig writes further files beside its output, which must not be installed.
        output = Path(self.build_temp, target.name)
        self.mkpath(self.build_temp)
        self.mkpath(str(target.parent))
        command = [*self.compile_command(), "-shared", *extension.extra_compile_args]
        command += [f"-D{name}={value}" for name, value in extension.define_macros]
        command += [f"-I{each}" for each in extension.include_dirs + self.compiler.include_dirs]
        python = f"python{sysconfig.get_config_var('py_version_nodot_plat')}.lib"
        command += [*extension.sources, str(Path(sys.base_prefix, "libs", python))]
        if subprocess.run([*command, "-o", str(output)]).returncode:
            raise CompileError("zig could not build it")
        self.copy_file(str(output), str(target))


cores = [core(scalar, instructions) for instructions in INSTRUCTIONS for scalar in SCALARS]
setup(
    ext_modules=[] if os.environ.get("TSL_NO_CORE") else cores,
    cmdclass={"build_ext": BuildCoreWithZig if WINDOWS else BuildCore},
    options={"build_ext": {"parallel": os.cpu_count()}},
)
