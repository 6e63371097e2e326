"""Trainers that `follow_geodesics` cannot see through: the guard warns, and `parametrize` holds."""

import copy

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torch_stiefel_log as tsl

from ..support.networks import drift, fit, small_network, warns_once
from ..support.samples import close

if torch.__version__ < "2.8":
    pytest.skip("the extra `peers` needs a later torch", allow_module_level=True)

import pytorch_optimizer
import schedulefree

X = torch.randn(16, 4, generator=torch.Generator().manual_seed(0))
STEPS = 26


def loss(model):
    dtype = next(model.parameters()).dtype
    return (model(X.to(dtype)).float() - X[:, :3].sin()).square().mean()


def with_master_copies(model, prepare):
    weights = list(model.bfloat16().parameters())
    masters = [nn.Parameter(each.detach().float()) for each in weights]
    optimiser = prepare(torch.optim.AdamW(masters, 0.02))
    for _ in range(STEPS):
        for master, gradient in zip(
            masters, torch.autograd.grad(loss(model), weights), strict=True
        ):
            master.grad = gradient.float()
        optimiser.step()
        for weight, master in zip(weights, masters, strict=True):
            weight.data.copy_(master)
    return model


def schedule_free(model, prepare):
    optimiser = prepare(schedulefree.AdamWScheduleFree(model.parameters(), 0.05))
    for _ in range(2):
        optimiser.train()
        fit(optimiser, lambda: loss(model.train()), STEPS // 2)
        optimiser.eval()
        loss(model.eval())
    return model


def lookahead(model, prepare):
    optimiser = pytorch_optimizer.Lookahead(torch.optim.Adam(model.parameters(), 0.05))
    fit(prepare(optimiser), lambda: loss(model), STEPS)
    return model


def sharpness_aware(model, prepare):
    optimiser = prepare(pytorch_optimizer.SAM(model.parameters(), torch.optim.Adam, lr=0.02))
    for _ in range(STEPS):
        loss(model).backward()
        optimiser.first_step(zero_grad=True)
        loss(model).backward()
        optimiser.second_step(zero_grad=True)
    return model


def with_ema(model, prepare):
    optimiser = prepare(torch.optim.Adam(model.parameters(), 0.05))
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.8), use_buffers=True)
    for _ in range(STEPS):
        fit(optimiser, lambda: loss(model), 1)
        average.update_parameters(model)
    return average.module


def lbfgs(model, _):
    def closure():
        optimiser.zero_grad()
        (value := loss(model)).backward()
        return value

    optimiser = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe")
    optimiser.step(closure)
    return model


TRAINERS = [with_master_copies, schedule_free, lookahead, sharpness_aware, with_ema]


@pytest.mark.parametrize("train", [*TRAINERS, lbfgs])
def test_a_parametrized_weight_stays_on_its_manifold(train):
    model = nn.Sequential(nn.Linear(4, 7), nn.Tanh(), nn.Linear(7, 3))
    spectrum = torch.linalg.svdvals(model[2].weight.detach())
    tsl.parametrize(model, "0.weight")
    tsl.parametrize(model, "2.weight", spectrum="fixed")
    before = loss(model)
    model = train(model, lambda optimiser: optimiser)
    assert loss(model) < before / 2
    rounding = 8e-3 if train is with_master_copies else 1e-5
    assert drift(model[0].weight) < rounding
    close(torch.linalg.svdvals(model[2].weight.float()), spectrum, rounding)


@pytest.mark.parametrize("train", TRAINERS)
def test_a_constrained_weight_gets_one_warning(train):
    model = nn.Sequential(nn.Linear(4, 7), nn.Tanh(), nn.Linear(7, 3))
    tsl.constrain(model, "0.weight")
    with warns_once(r"^0\.weight has left.*drift of.*parametrize") as caught:
        trained = train(model, lambda optimiser: tsl.follow_geodesics(optimiser, model))
        loss(trained.eval())
        trained.state_dict()
    # It does not advise what the user has done. An EMA is a copy that no optimiser holds.
    assert ("Call follow_geodesics" in str(caught[0].message)) == (train is with_ema)


@pytest.mark.parametrize("name", ["Lion", "Prodigy", "SOAP", "Shampoo", "GaLore", "AdaBelief"])
def test_other_libraries_optimisers_can_be_followed(name):
    model = small_network()
    start, rate = copy.deepcopy(model), 1.0 if name == "Prodigy" else 0.02
    optimiser = getattr(pytorch_optimizer, name)(model.parameters(), rate, weight_decay=0.01)
    losses = fit(tsl.follow_geodesics(optimiser, model), lambda: loss(model), STEPS)
    assert losses[-1] < losses[0]
    assert drift(model[0].weight) < 1e-5 < (model[0].weight - start[0].weight).norm()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_eight_bit_adam_can_be_followed():
    from torchao.optim import Adam8bit

    layer, x = nn.Linear(64, 128), torch.randn(8, 64)
    tsl.constrain(layer, "weight")
    optimiser = tsl.follow_geodesics(Adam8bit(layer.parameters(), 0.01), layer)
    losses = fit(optimiser, lambda: layer(x).sin().sum(), 5)
    assert losses[-1] < losses[0]
    assert drift(layer.weight) < 1e-5
