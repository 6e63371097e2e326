"""Stands for `python -m ziglang` under Wine, and gives its arguments to Linux's zig.

Windows' zig cannot lock its cache under Wine 8, whose NtLockFile lacks a parameter. Wine starts a
Linux program but cannot wait for it, so the output and the status come back in files.
"""

import os
import re
import shlex
import sys
import tempfile
import time
from pathlib import Path


def for_linux(word: object) -> str:
    drives = os.environ["TSL_WINE_DRIVES"]
    word = re.sub(r"([A-Za-z]):[\\/]", lambda found: f"{drives}/{found[1].lower()}:/", str(word))
    return shlex.quote(word.replace("\\", "/"))


with tempfile.TemporaryDirectory() as folder:
    script, out, err, status = (Path(folder, name) for name in ("run", "out", "err", "status"))
    zig = " ".join(map(for_linux, [os.environ["TSL_LINUX_ZIG"], *sys.argv[1:]]))
    line = f"cd {for_linux(Path.cwd())} && {zig} > {for_linux(out)} 2> {for_linux(err)}"
    script.write_bytes(f"{line}\necho $? > {for_linux(status)}\n".encode())
    os.spawnv(os.P_NOWAIT, "Z:/bin/sh", ["sh", *shlex.split(for_linux(script))])
    while not (status.exists() and (code := status.read_bytes())):
        time.sleep(0.2)
    sys.stdout.buffer.write(out.read_bytes())
    sys.stderr.buffer.write(err.read_bytes())
sys.exit(int(code))
