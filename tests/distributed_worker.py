"""Runs on each of two ranks, and compares sharded means with those of one process."""

import copy
import datetime
import math
import os
import sys

import pytest
import torch
import torch.distributed as dist

import torch_stiefel_log as tsl

from .samples import C128, F64, KINDS, close, cluster, frames, leaves, make


def check_against_one_process(manifold, points, edge, rank):
    weights = torch.rand(2, 5, dtype=F64) + 0.1
    weights[0, :2] = 0  # so that this set's representative comes from the second rank
    probes = torch.randn(2, 2, *points.shape[-2:], dtype=points.dtype)
    share = slice(edge) if rank == 0 else slice(edge, None)

    def derivatives(inputs, probe, **group):
        mean = tsl.frechet_mean(manifold, *inputs, **group)
        first = torch.autograd.grad((mean * probe).real.sum(), inputs, create_graph=True)
        second = torch.autograd.grad(sum(g.real.sin().sum() for g in first), inputs)
        return mean, *first, *second

    whole = derivatives(leaves(points, weights), probes.sum(0))
    local = leaves(points[:, share], weights[:, share])
    sharded = derivatives(local, probes[rank], group=dist.group.WORLD)
    close(sharded[0], whole[0], 1e-9)
    for actual, expected in zip(sharded[1:], whole[1:], strict=True):
        close(actual, expected[:, share], 1e-6)


def check_failures(rank):
    def mean(points, manifold=None, **arguments):
        return tsl.frechet_mean(
            manifold or tsl.Stiefel(), points, group=dist.group.WORLD, **arguments
        )

    points, last = cluster(tsl.Stiefel(), 3, 6, 2), rank == 1
    with pytest.raises(ValueError, match="NaN"):
        mean(points * (math.nan if last else 1))
    with pytest.raises(TypeError, match="int64"):
        mean(points.long() if last else points)
    with pytest.raises(ValueError, match="negative"):
        mean(points, weights=[1, 1, -1 if last else 1])
    with pytest.raises(ValueError, match="ranks disagree"):
        mean(points.float() if last else points)
    with pytest.raises(ValueError, match="ranks disagree"):
        mean(points.clone().requires_grad_(last))
    with pytest.raises(ValueError, match="components"):
        mean(torch.eye(3).unsqueeze(0) * (-1 if last else 1))
    with pytest.raises(ValueError, match="no member counts"):
        mean(points[:0])

    starved = tsl.Stiefel(options=tsl.SolverOptions(max_mean_iterations=1))
    far = frames(3, 6, 2)
    with pytest.raises(tsl.ConvergenceError, match="mean"):
        mean(far if last else points, starved)
    (pole,) = leaves(frames(1, 4, 1) * (-1 if last else 1))
    with pytest.raises(tsl.ConvergenceError, match="derivative"):
        (mean(pole).sum() * rank).backward()

    # The ranks are still in step, and one may be fully masked.
    mask = torch.full((3,), last)
    close(
        mean(points * (1 if last else math.nan), mask=mask), tsl.frechet_mean(tsl.Stiefel(), points)
    )


def check_training(wrap, rank):
    """Two ranks with half of the batch each take the steps of one process with all of it."""
    nn, x = torch.nn, torch.randn(4, 5, 3, dtype=F64)
    sides = [(3, 7), (7, 3), (3, 7), (7, 4), (4, 4), (4, 1), (1, 2)]
    model = nn.Sequential(*(nn.Linear(*each) for each in sides), tsl.nn.LeadingFrame(1))
    model.append(tsl.nn.PrototypeDistance(tsl.Grassmann(), 5, 1, 3)).double()
    tsl.constrain(model, "[01245].weight", make("stiefel"))
    tsl.constrain(model, "3.weight", tsl.Flag((1, 1)), heads=2)
    alone = copy.deepcopy(model)
    for network, batch in [(wrap(model), x[rank::2]), (alone, x)]:
        optimiser = tsl.follow_geodesics(torch.optim.AdamW(network.parameters(), 0.1), network)
        for rate in (0.01, 0.1, 3.0, 0.1):
            optimiser.param_groups[0]["lr"] = rate
            optimiser.zero_grad()
            network(batch).sin().mean().backward()
            optimiser.step()
    if wrap is shard:
        assert all(len(w.to_local()) < len(w) for w in model.parameters() if len(w) > 1)
    merged = tsl.average_states(tsl.project_(model), [model.state_dict()] * 2)
    for ours, theirs in zip(merged.values(), alone.state_dict().values(), strict=True):
        close(ours.full_tensor() if wrap is shard else ours, theirs, 1e-6)


def shard(model):
    from torch.distributed.fsdp import fully_shard

    mesh = torch.distributed.device_mesh.init_device_mesh("cpu", (2,))
    fully_shard(model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh)


def main(rank, store):
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{store}", timeout, world_size=2, rank=rank)
    torch.manual_seed(0)
    for kind in KINDS:
        manifold = make(kind)
        for dtype, edge in [(F64, 2), (C128, 0)]:
            check_against_one_process(
                manifold, cluster(manifold, 2, 5, 7, 3, dtype=dtype), edge, rank
            )
    check_against_one_process(make("flag"), frames(2, 5, 4, 3), 3, rank)
    check_failures(rank)
    check_training(torch.nn.parallel.DistributedDataParallel, rank)
    if torch.__version__ >= "2.7":
        check_training(shard, rank)
    dist.destroy_process_group()
    print("agreed", flush=True)
    # FSDP's caches keep Gloo's threads, and a late one aborts an interpreter that is shutting down.
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
