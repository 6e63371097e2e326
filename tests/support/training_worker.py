"""Runs on each of two ranks, and compares training under DDP and FSDP with one process."""

import copy
import sys
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.nn.parallel import DistributedDataParallel

import torch_stiefel_log as tsl

from .networks import drift, fit, small_network, warns_once
from .ranks import run_rank
from .samples import F64, close, cluster, make


def shard(model, **options):
    from torch.distributed.fsdp import fully_shard

    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model[0], mesh=mesh, **options)
    return fully_shard(model, mesh=mesh, **options)


def flatten(model, use_orig_params=False):
    return FullyShardedDataParallel(
        model, device_id=torch.device("cpu"), use_orig_params=use_orig_params
    )


def flatten_with_names(model):
    return flatten(model, True)


def whole_state(network):
    state = network.state_dict().items()
    return {
        key.removeprefix("module."): value.full_tensor() if hasattr(value, "placements") else value
        for key, value in state
    }


def check_following(wrap, rank):
    """Two ranks with half of the batch each take the steps of one process with all of it."""
    x = torch.randn(4, 5, 3, dtype=F64)
    sides = [(3, 7), (7, 3), (3, 7), (7, 4), (4, 4), (4, 1), (1, 2)]
    model = nn.Sequential(*(nn.Linear(*each) for each in sides), tsl.nn.LeadingFrame(1))
    model.append(tsl.nn.FrameMap(tsl.Grassmann(), 5, 5))
    model.append(tsl.nn.PrototypeDistance(tsl.Grassmann(), 5, 1, 3)).double()
    tsl.constrain(model, "[0245].weight", make("stiefel"))
    tsl.constrain(model, "1.weight", transposed=True)
    tsl.constrain(model, "3.weight", tsl.Flag((1, 1)), heads=2)
    alone = copy.deepcopy(model)
    for network, batch in [(wrap(model), x[rank::2]), (alone, x)]:
        optimiser = tsl.follow_geodesics(torch.optim.AdamW(network.parameters(), 0.1), network)
        for rate in (0.01, 0.1, 3.0, 0.1):
            optimiser.param_groups[0]["lr"] = rate
            optimiser.zero_grad()
            network(batch).sin().mean().backward()
            with torch.no_grad():
                network(batch)  # which leaves FSDP2's root unsharded
            optimiser.step()
    if wrap is shard:
        assert all(len(w.to_local()) < len(w) for w in model.parameters() if len(w) > 1)
    merged = tsl.average_states(tsl.project_(model), [model.state_dict()] * 2)
    for ours, theirs in zip(merged.values(), alone.state_dict().values(), strict=True):
        close(ours.full_tensor() if wrap is shard else ours, theirs, 1e-6)


def check_parametrized(wrap, rank):
    model, x = nn.Sequential(*(nn.Linear(*s) for s in [(3, 7), (7, 4), (4, 4)])), torch.randn(4, 3)
    spectrum = torch.linalg.svdvals(model[1].weight.detach())
    tsl.parametrize(model, "0.weight")
    tsl.parametrize(model, "1.weight", spectrum="fixed")
    tsl.parametrize(model, "2.weight", gain=True)
    alone, gathered = copy.deepcopy(model), copy.deepcopy(model)
    for network, batch in [(alone, x), (wrap(model), x[rank::2])]:
        losses = fit(
            torch.optim.AdamW(network.parameters(), 0.02),
            lambda f=network, z=batch: (f(z).square() + f(2 * z).square()).mean(),
            6,
        )
        assert losses[-1] < losses[0]
    gathered.load_state_dict(whole_state(network))
    torch.testing.assert_close(gathered.state_dict(), alone.state_dict(), atol=1e-4, rtol=0)
    assert drift(tsl.unconstrain(gathered)[0].weight) < 1e-5
    close(torch.linalg.svdvals(gathered[1].weight), spectrum, 1e-5)
    if wrap is not DistributedDataParallel:
        try:
            tsl.unconstrain(network)
        except ValueError as error:
            assert "Gather the full state_dict" in str(error)  # noqa: PT017
        else:
            raise AssertionError("a sharded model was unconstrained")


def check_guard(wrap, rank, follows):
    """One rank takes a state and the other does not, which must not hang."""
    network, x = wrap(small_network()), torch.randn(4, 4)
    optimiser = torch.optim.Adam(network.parameters(), 0.05)
    if follows:
        tsl.follow_geodesics(optimiser, network)
    with warns_once(r"0\.weight.* left.*parametrize") if wrap is not shard else warns_twice():
        for _ in range(2):
            fit(optimiser, lambda: network(x).sin().sum(), 13)
            if rank == 0 and wrap is shard:
                network.state_dict()
    return network, x


def warns_twice():
    """Each of the two shards sees only its own weight."""
    return warns_once(r"[02]\.weight has left.*follow_geodesics", count=2)


def check_repair(rank):
    network, x = check_guard(shard, rank, follows=False)
    with torch.no_grad():
        network.eval()(x)
    state = whole_state(tsl.project_(network))
    assert max(drift(state[key]) for key in ("0.weight", "2.weight")) < 1e-5
    network(x)


def check_half_precision_is_quiet():
    from torch.distributed.fsdp import MixedPrecisionPolicy

    network = shard(small_network(), mp_policy=MixedPrecisionPolicy(torch.bfloat16))
    optimiser = tsl.follow_geodesics(torch.optim.Adam(network.parameters(), 0.05), network)
    losses = fit(optimiser, lambda: network(torch.ones(2, 4)).sum(), 26)
    assert losses[-1] < losses[0]


def check_resuming(folder):
    def start(device):
        with torch.device(device):
            model = small_network()
        shard(model).to_empty(device="cpu") if device == "meta" else shard(model)
        return model, tsl.follow_geodesics(torch.optim.Adam(model.parameters(), 0.05), model)

    def run(model, optimiser):
        fit(optimiser, lambda: model(x).sin().sum(), 3)
        return whole_state(model)

    x, first, resumed = torch.randn(4, 4), start("cpu"), start("meta")
    run(*first)
    dcp.save(dict(enumerate(get_state_dict(*first))), checkpoint_id=folder)
    states = dict(enumerate(get_state_dict(*resumed)))
    dcp.load(states, checkpoint_id=folder)
    set_state_dict(*resumed, model_state_dict=states[0], optim_state_dict=states[1])
    torch.testing.assert_close(run(*resumed), run(*first), atol=0, rtol=0)


def check_scales():
    """The recipe of docs/training.md for layers with a scalar, from a state with a scalar."""
    flag = tsl.Flag((1, 1))
    for layer, x in [
        (tsl.nn.BatchNorm(flag, 6, 2), cluster(flag, 4, 6, 2, dtype=torch.float32)),
        (tsl.nn.SubspaceClassifier(flag, 6, 2, 4), torch.randn(3, 6)),
    ]:
        alone = nn.Sequential(copy.deepcopy(layer))
        layer.log_scale = nn.Parameter(layer.log_scale.detach().reshape(1))
        (model := nn.Sequential(layer)).load_state_dict(alone.state_dict())
        for each in (shard(model), alone):
            optimiser = tsl.follow_geodesics(torch.optim.SGD(each.parameters(), 0.05), each)
            fit(optimiser, lambda each=each, x=x: each(x).sin().sum(), 2)
        expected = alone(x)
        alone.load_state_dict(whole_state(model))
        close(alone(x), expected, 1e-4)


def check_tensor_parallel():
    from torch.distributed.tensor import parallel

    plan = {"0": parallel.ColwiseParallel(), "2": parallel.RowwiseParallel()}
    model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3))
    tsl.constrain(model, "0.weight")
    parallel.parallelize_module(model, init_device_mesh("cpu", (2,)), plan)
    with warns_once(r"0\.weight has left"):
        fit(torch.optim.SGD(model.parameters(), 0.1), lambda: model(torch.ones(2, 4)).sum(), 24)


def main(rank):
    check_following(DistributedDataParallel, rank)
    check_parametrized(DistributedDataParallel, rank)
    if torch.__version__ < "2.7":  # which cannot shard on the CPU
        return
    check_following(shard, rank)
    for wrap in (shard, flatten, flatten_with_names):
        check_parametrized(wrap, rank)
    for wrap in (flatten, flatten_with_names):
        check_guard(wrap, rank, follows=True)
    check_repair(rank)
    check_half_precision_is_quiet()
    check_resuming(Path(sys.argv[2]).parent / "checkpoint")
    check_scales()
    check_tensor_parallel()
    dist.barrier()


if __name__ == "__main__":
    run_rank(main)
