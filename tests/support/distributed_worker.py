"""Runs on each of two ranks, and compares sharded means and layers with those of one process."""

import copy
import math

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import torch_stiefel_log as tsl

from .bag_network import BagNetwork, bags
from .ranks import run_rank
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


def check_layers_under_ddp(rank):
    """Each rank normalises its own batch, so one process that takes them in turn is the same."""
    model, batches = BagNetwork(), [bags(3), bags(4)]
    alone = copy.deepcopy(model)
    for network, own in [(DistributedDataParallel(model), [batches[rank]]), (alone, batches)]:
        optimiser = tsl.follow_geodesics(torch.optim.SGD(network.parameters(), 0.05), network)
        for _ in range(2):
            optimiser.zero_grad()
            for batch in own:
                (network(*batch).sin().mean() / len(own)).backward()
            optimiser.step()
    for ours, theirs in zip(model.parameters(), alone.parameters(), strict=True):
        close(ours, theirs, 1e-7)


def main(rank):
    for kind in KINDS:
        manifold = make(kind)
        for dtype, edge in [(F64, 2), (C128, 0)]:
            check_against_one_process(
                manifold, cluster(manifold, 2, 5, 7, 3, dtype=dtype), edge, rank
            )
    check_against_one_process(make("flag"), frames(2, 5, 4, 3), 3, rank)
    check_failures(rank)
    check_layers_under_ddp(rank)


if __name__ == "__main__":
    run_rank(main)
