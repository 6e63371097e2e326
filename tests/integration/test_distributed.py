"""Two gloo ranks on loopback, against one process."""

import socket
import weakref

import digits
import torch
import torch.distributed as dist
from support.config import load

from ..support.ranks import LOOPBACK, needs_loopback, run_two_ranks
from ..support.samples import close
from ..support.scripts import run_python, small_config


@needs_loopback
def test_a_sharded_mean_matches_and_fails_on_every_rank(tmp_path):
    run_two_ranks("tests.support.distributed_worker", tmp_path)


@needs_loopback
def test_frames_train_under_ddp_and_fsdp(tmp_path):
    run_two_ranks("tests.support.training_worker", tmp_path)


@needs_loopback
def test_the_demo_under_torchrun_trains_the_same_model(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port"
    states = []
    for name, launcher in {"one": [], "two": [*torchrun.split(), port]}.items():
        config = small_config("digits", tmp_path / name, steps=4, test_bags=10, learning_rate=0.02)
        run_python(*launcher, "examples/digits.py", config, env=LOOPBACK)
        states.append(torch.load(tmp_path / name / "digits.pt", weights_only=True))
    assert states[0].keys() == states[1].keys()
    for key in states[0]:
        close(states[1][key], states[0][key], 1e-3)


def test_the_demo_drops_its_wrapper_before_the_group(tmp_path, monkeypatch):
    """The other order deadlocks only when one of Gloo's threads is late."""
    wrappers, left_at_the_end = weakref.WeakSet(), []

    def wrap(model):
        wrappers.add(wrapper := torch.nn.Sequential(model))
        return wrapper

    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(torch.nn.parallel, "DistributedDataParallel", wrap)
    monkeypatch.setattr(dist, "init_process_group", lambda backend: None)
    monkeypatch.setattr(
        dist, "destroy_process_group", lambda: left_at_the_end.append(len(wrappers))
    )
    digits.main(load(small_config("digits", tmp_path, steps=1, test_bags=10), digits.Config))
    assert left_at_the_end == [0]
