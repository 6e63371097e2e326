"""A parameter never loses its manifold, or leaves it, in silence."""

import contextlib
import copy

import pytest
import torch

import torch_stiefel_log as tsl

import geoopt

from ..support.samples import F64, close, cluster, frames
from ..support.stored_model import build, inputs

FLAG = tsl.Flag((1, 1))
LAYERS = {
    "weight": lambda **factory: tsl.nn.FrameMap(FLAG, 6, 4, **factory),
    "base": lambda **factory: tsl.nn.Log(FLAG, 6, 2, **factory),
    "bias": lambda **factory: tsl.nn.BatchNorm(FLAG, 6, 2, **factory),
    "prototypes": lambda **factory: tsl.nn.PrototypeDistance(FLAG, 6, 2, 3, **factory),
}
each_layer = pytest.mark.parametrize("name", LAYERS)


@contextlib.contextmanager
def conversion(mode):
    setter = getattr(torch.__future__, f"set_{mode}_module_params_on_conversion", bool)
    setter(True)
    try:
        yield
    finally:
        setter(False)


def check_trains_on_its_manifold(layer, name):
    parameter = getattr(layer, name)
    assert isinstance(parameter, geoopt.ManifoldParameter)
    assert parameter.manifold.name == ("Stiefel" if name == "weight" else "Flag")
    before, optimiser = parameter.detach().clone(), geoopt.optim.RiemannianAdam([parameter], 0.1)
    layer(frames(3, 6, 2, dtype=parameter.dtype)).sin().sum().backward()
    optimiser.step()
    assert (parameter - before).norm() > 0.01
    close(parameter.mH @ parameter, torch.eye(parameter.shape[-1]), 1e-5)


@each_layer
@pytest.mark.parametrize("mode", ["default", "overwrite", "swap"])
@pytest.mark.parametrize("route", ["assign", "load", "double", "to_empty", "meta and assign"])
def test_the_manifold_survives(name, mode, route):
    state = LAYERS[name]().state_dict()
    layer = LAYERS[name](device="meta" if route in ("to_empty", "meta and assign") else None)
    with conversion(mode):
        if route == "double":
            layer.double()
        elif route == "to_empty":
            copy.deepcopy(layer).to("meta")
            layer.to_empty(device="cpu").reset_parameters()
        else:
            layer.load_state_dict(state, assign=route != "load")
    check_trains_on_its_manifold(layer, name)


def test_a_model_of_every_layer_is_built_on_meta():
    with torch.device("meta"):
        model = build()
    assert all(tensor.is_meta for tensor in model.state_dict().values())
    for layer in model.to_empty(device="cpu"):
        if not isinstance(layer, torch.nn.Flatten):
            layer.reset_parameters()
    close(model[5].logits.exp(), [1, 2, 3], 1e-6)
    close(model[6].weights, [1, 3])
    assert model(inputs()).isfinite().all()


def test_factory_arguments():
    pool = tsl.nn.FrechetMeanPool(FLAG, weights=[1, 2], learnable=True, device="meta", dtype=F64)
    assert (pool.logits.device.type, pool.logits.dtype) == ("meta", F64)
    assert tsl.nn.LeadingFrame(2, device="cpu", dtype=F64).p == 2


@each_layer
def test_drift_is_reported_by_name(name):
    layer, x = LAYERS[name](dtype=F64), cluster(FLAG, 3, 6, 2)
    expected = layer(x)
    getattr(layer, name).data.mul_(1.5)
    pattern = rf"{type(layer).__name__}\.{name} has left .*follow_geodesics.*project_"
    if name == "weight":
        with pytest.warns(RuntimeWarning, match=pattern):
            close(layer(x), expected)
    else:
        with pytest.raises(ValueError, match=pattern):
            layer(x)
    getattr(layer, name).data[..., 0, 0] = torch.nan
    with pytest.raises(ValueError, match=rf"NaN or inf in \w+\.{name}"):
        layer(x)


@each_layer
def test_a_plain_parameter_gets_its_manifold_back(name):
    layer = LAYERS[name](dtype=F64)
    setattr(layer, name, torch.nn.Parameter(getattr(layer, name).data))
    layer(frames(3, 6, 2))
    check_trains_on_its_manifold(layer, name)


def test_an_assigned_manifold_is_kept():
    layer, manifold = LAYERS["weight"](), tsl.Stiefel(2.0)
    layer.weight = geoopt.ManifoldParameter(layer.weight.data, manifold)
    assert layer.to("meta").weight.manifold is manifold
