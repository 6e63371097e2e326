"""setup.py with compilers that this machine need not have. Nothing is compiled."""

import os
import platform
import re
import shutil
import subprocess
import sys

from ..support.scripts import ROOT, not_on_windows

# It writes its arguments where the output should be. Like Clang, it preprocesses for only one arch.
COMPILER = """
import os, sys
words = sys.argv[1:]
if "-E" in words:
    if words.count("-arch") > 1:
        sys.exit("error: cannot use 'c++-cpp-output' output with multiple -arch options")
    print("#define __GNUC__ 4 ")
elif os.environ.get("BROKEN"):
    sys.exit("error: it does not compile")
else:
    with open(words[words.index("-o") + 1], "w", encoding="utf-8") as output:
        output.write(" ".join(words))
"""
AS_ON_WINDOWS = """
import runpy, sys, setuptools.command.build_ext
sys.platform, sys.argv[0] = "win32", "setup.py"
runpy.run_path("setup.py")
"""
UNIVERSAL = "-arch arm64 -arch x86_64"

pytestmark = not_on_windows("the mock compiler stands for Unix's")


def build(folder, *program, **env):
    """What it printed, and the commands that made each file of the core."""
    shutil.copytree(ROOT / "csrc", folder / "csrc")
    shutil.copy(ROOT / "setup.py", folder)
    (folder / "torch_stiefel_log").mkdir()
    shutil.copy(ROOT / "torch_stiefel_log/tuning.py", folder / "torch_stiefel_log")
    (folder / "ziglang.py").write_text(COMPILER, "utf-8")
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("TSL_")}
    result = subprocess.run(
        [sys.executable, *program, "build_ext", "--build-lib=out"],
        cwd=folder,
        env=inherited | env,
        capture_output=True,
        text=True,
        errors="replace",
        start_new_session=True,  # with no terminal to write to
    )
    assert result.returncode == 0, result.stderr
    return result.stderr, [path.read_text("utf-8") for path in folder.glob("out/**/_*")]


def test_a_universal_python_builds_for_this_machine(tmp_path):
    compiler = f"{sys.executable} ziglang.py"
    flags = dict.fromkeys(["CFLAGS", "CXXFLAGS", "LDFLAGS"], UNIVERSAL)
    said, links = build(tmp_path, "setup.py", CC=compiler, CXX=compiler, **flags)
    compilations = [path.read_text("utf-8") for path in tmp_path.rglob("*.o")]
    assert len(links) == len(compilations) == 2
    for command in links + compilations:
        assert set(re.findall(r"-arch (\w+)", command)) == {platform.machine()}
    assert "not built" not in said


def test_windows_builds_both_cores_with_zig(tmp_path):
    said, commands = build(tmp_path, "-c", AS_ON_WINDOWS)
    assert sorted("-DCORE_SCALAR=double" in command for command in commands) == [False, True]
    assert all(command.startswith("c++ -target x86_64-windows-gnu -shared") for command in commands)
    assert "not built" not in said


def test_a_build_that_fails_goes_on_and_says_so(tmp_path):
    said, commands = build(tmp_path, "-c", AS_ON_WINDOWS, BROKEN="1")
    assert commands == []
    assert "The core was not built" in said
