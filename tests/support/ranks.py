"""Running a module on two Gloo ranks, on loopback."""

import datetime
import os
import subprocess
import sys
import warnings

import torch
import torch.distributed as dist

from .scripts import ROOT, not_on_windows

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
needs_loopback = not_on_windows("Gloo is held to the loopback interface by its Unix name")


def run_two_ranks(module, folder):
    logs = [folder / f"{rank}.log" for rank in range(2)]
    ranks = []
    for rank, log in enumerate(logs):
        with log.open("wb") as file:
            command = [sys.executable, "-Xfaulthandler", "-m", module, str(rank), folder / "store"]
            env = os.environ | LOOPBACK
            ranks.append(subprocess.Popen(command, cwd=ROOT, env=env, stdout=file, stderr=file))
    try:
        codes = [rank.wait(timeout=280) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    outputs = [log.read_text("utf-8", "replace") for log in logs]
    assert all("agreed" in output for output in outputs), "\n".join(outputs)
    assert codes == [0, 0]


def run_rank(main):
    rank, store, timeout = int(sys.argv[1]), sys.argv[2], datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{store}", timeout, world_size=2, rank=rank)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    warnings.filterwarnings("error", category=RuntimeWarning)
    main(rank)
    dist.destroy_process_group()
    print("agreed", flush=True)
    # FSDP's caches keep Gloo's threads, and a late one aborts an interpreter that is shutting down.
    os._exit(0)
