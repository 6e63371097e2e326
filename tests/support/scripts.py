"""Running the project's scripts on small versions of their configs."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def not_on_windows(reason):
    return pytest.mark.skipif(sys.platform == "win32", reason=reason)


needs_inductor = pytest.mark.skipif(
    sys.platform == "win32" and not shutil.which("cl"), reason="on Windows, Inductor needs MSVC"
)


def small_config(name, folder, **changes):
    table = tomllib.loads((ROOT / "configs" / f"{name}.toml").read_text("utf-8")) | changes
    if "output" in table:
        table["output"] = str(folder)
    folder.mkdir(exist_ok=True)
    path = folder / f"{Path(name).name}.toml"
    lines = (f"{key} = {json.dumps(value)}\n" for key, value in table.items())
    path.write_text("".join(lines), "utf-8")
    return path


def run_python(*arguments, env=None, status=0):
    """What it printed, which must be ASCII, since a pipe on Windows may have any code page."""
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "ascii"} | (env or {}),
        capture_output=True,
        encoding="ascii",
        errors="backslashreplace",
        timeout=280,
        check=False,
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr
