"""The model behind the stored fixtures, with every layer. Keep it as it is."""

import torch

import torch_stiefel_log as tsl

import geoopt


def build():
    flag = tsl.Flag((1, 1), 0.7, 2.0, on_failure="warn", options=tsl.SolverOptions(restarts=4))
    return torch.nn.Sequential(
        tsl.nn.LeadingFrame(2),
        tsl.nn.FrameMap(tsl.Stiefel(1.0), 6, 5),
        tsl.nn.FrechetConv2d(flag, 1, 2, (1, 2)),
        torch.nn.Flatten(-4, -3),
        tsl.nn.FrechetConv1d(flag, 2, 2, 2),
        tsl.nn.FrechetMeanPool(flag, weights=[1, 2, 3], learnable=True),
        tsl.nn.FrechetMeanPool(tsl.Grassmann(), weights=[1, 3]),
        tsl.nn.Log(tsl.Grassmann(), 5, 2),
        tsl.nn.Exp(flag, 5, 2),
        tsl.nn.PrototypeDistance(flag, 5, 2, 3),
    ).double()


def inputs():
    return (torch.randn(2, 1, 1, 1, 6, 3) + 0.05 * torch.randn(2, 1, 2, 3, 6, 3)).double()


def optimiser_for(model):
    return geoopt.optim.RiemannianAdam(model.parameters(), lr=0.02)


def train(model, optimiser, x, steps):
    for _ in range(steps):
        optimiser.zero_grad()
        model(x).sum().backward()
        optimiser.step()
