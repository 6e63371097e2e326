"""Running the project's scripts on small versions of their configs."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]


def small_config(name, folder, **changes):
    table = tomllib.loads((ROOT / "configs" / f"{name}.toml").read_text()) | changes
    if "output" in table:
        table["output"] = str(folder)
    folder.mkdir(exist_ok=True)
    path = folder / f"{Path(name).name}.toml"
    path.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items()))
    return path


def run_python(*arguments, env=None, status=0):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | (env or {}),
        capture_output=True,
        text=True,
        timeout=280,
        check=False,
    )
    assert result.returncode == status, result.stderr
    return result.stdout + result.stderr
