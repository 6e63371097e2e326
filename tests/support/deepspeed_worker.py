"""Runs DeepSpeed's ZeRO 1 and 2 on each of two ranks, on the CPU."""

import os
import sys

import torch
from torch import nn

import torch_stiefel_log as tsl

from .networks import drift, small_network, warns_once
from .ranks import run_rank


def train(model, stage, rank, follows=False, bf16=False):
    import deepspeed

    # Its shared-memory collectives would be compiled first, and Gloo's do as well.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    optimiser = torch.optim.AdamW(model.parameters(), 0.02)
    if follows:
        tsl.follow_geodesics(optimiser, model)
    config = {"train_batch_size": 4, "zero_optimization": {"stage": stage}}
    engine, *_ = deepspeed.initialize(
        model=model, optimizer=optimiser, config=config | {"bf16": {"enabled": bf16}}
    )
    x, losses = torch.randn(4, 4)[rank::2].to(torch.bfloat16 if bf16 else torch.float32), []
    for _ in range(26):
        losses.append((engine(x) - 1).square().mean())
        engine.backward(losses[-1])
        engine.step()
    assert losses[-1] < losses[0] / 2


def main(rank):
    for stage in (1, 2):
        for bf16, rounding in [(False, 1e-5), (True, 8e-3)]:
            model = nn.Sequential(nn.Linear(4, 7), nn.Tanh(), nn.Linear(7, 3))
            spectrum = torch.linalg.svdvals(model[2].weight.detach())
            tsl.parametrize(model, "0.weight")
            tsl.parametrize(model, "2.weight", spectrum="fixed")
            train(model, stage, rank, bf16=bf16)
            assert drift(tsl.unconstrain(model)[0].weight) < rounding
            assert (torch.linalg.svdvals(model[2].weight.float()) - spectrum).abs().max() < rounding
        with warns_once(r"0\.weight, 2\.weight have left.*parametrize"):
            train(small_network(), stage, rank, follows=True)


if __name__ == "__main__":
    os.environ |= {"DS_ACCELERATOR": "cpu", "WORLD_SIZE": "2"}
    os.environ |= {"RANK": sys.argv[1], "LOCAL_RANK": sys.argv[1]}
    run_rank(main)
