"""`constrain` on the weights of ordinary networks."""

import copy
import io
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import polar
from torch import nn

import torch_stiefel_log as tsl

import geoopt

from ..support.networks import MODULES, WHOLE_GRAPHS, drift, fit, output, small_network
from ..support.samples import C64, C128, F32, F64, KINDS, close, make


@given(
    shape=st.sampled_from([(6, 2), (2, 6), (4, 4), (4, 2, 3), (12, 1, 2), (2, 1)]),
    heads=st.sampled_from([1, 2]),
    dtype=st.sampled_from([F32, F64, C64, C128]),
    scale=st.sampled_from([1e-30, 1, 1e30]),
)
def test_each_head_goes_to_its_polar_factor(shape, heads, dtype, scale):
    model = nn.ParameterDict({"w": scale * torch.randn(shape, dtype=dtype)})
    before = model["w"].detach().to(C128, copy=True)
    moved = tsl.constrain(model, "w", heads=heads)
    matrices = before.reshape(heads, shape[0] // heads, -1).numpy() / scale
    expected = torch.stack([torch.from_numpy(polar(each)[0]) for each in matrices]).reshape(shape)
    close(model["w"].detach().to(C128), expected, 1e-6)
    assert moved == {"w": pytest.approx(float((expected - before).norm()), rel=1e-5)}
    held = model["w"].detach().clone()
    assert tsl.constrain(model, "w", heads=heads, start="random") == {"w": 0}
    assert torch.equal(model["w"], held)


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "route", ["follow", geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD]
)
def test_weights_train_on_their_manifold_and_load_into_the_plain_model(name, kind, route):
    build, pattern, heads, shape = MODULES[name]
    module, plain, x = build(), build(), torch.randn(shape)
    names = list(tsl.constrain(module, pattern, make(kind), heads=heads))
    if route == "follow":
        optimiser = tsl.follow_geodesics(torch.optim.Adam(module.parameters(), 0.02), module)
    else:
        optimiser = route(module.parameters(), 0.02)
    losses = fit(optimiser, lambda: output(module, x).sin().sum(), 8)
    assert losses[-1] < losses[0]
    assert max(drift(module.get_parameter(each), heads) for each in names) < 1e-5
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    assert b"geoopt" not in file.getvalue()
    assert b"stiefel" not in file.getvalue()
    plain.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    close(output(plain, x), output(module, x), 0)


@pytest.mark.parametrize("sparse", [False, True])
def test_an_embedding_trains(sparse):
    table = nn.Embedding(9, 3, sparse=sparse)
    tsl.constrain(table, "weight")
    optimiser = tsl.follow_geodesics(torch.optim.SGD(table.parameters(), 0.1), table)
    losses = fit(optimiser, lambda: table(torch.tensor([1, 4])).sum(), 5)
    assert losses[-1] < losses[0]
    assert drift(table.weight) < 1e-5


def test_a_tied_weight_matches_by_either_name_and_stays_tied():
    model = nn.Sequential(nn.Embedding(9, 3), nn.Linear(3, 9))
    model[1].weight = model[0].weight
    assert list(tsl.constrain(model, "1.weight")) == ["1.weight"]
    assert list(tsl.constrain(model, "*.weight")) == ["0.weight"]
    assert copy.deepcopy(model)[0].weight.manifold.name == "Stiefel"
    assert model[1].weight is model[0].weight


def loaded_on_meta(model):
    with torch.device("meta"):
        empty = small_network()
    empty.load_state_dict(model.state_dict(), assign=True)
    return empty


def materialised(model):
    with torch.device("meta"):
        empty = small_network()
    empty.to_empty(device="cpu").load_state_dict(model.state_dict())
    return empty


def swapped(model):
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        return model.double().float().float()
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)


COPIES = {
    "deepcopy": copy.deepcopy,
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "to": lambda model: model.double().float().to("cpu"),
    "swapped": swapped,
    "assign": loaded_on_meta,
    "to_empty": materialised,
    "compile": lambda model: torch.compile(model, backend="aot_eager", fullgraph=WHOLE_GRAPHS),
}


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("route", ["follow", "geoopt"])
def test_a_copy_keeps_its_manifolds(how, route):
    model, x = small_network(), torch.randn(5, 4)
    expected = model(x).detach()
    other = COPIES[how](model)
    if route == "follow":
        optimiser = tsl.follow_geodesics(torch.optim.Adam(other.parameters(), 0.1), other)
    else:
        optimiser = geoopt.optim.RiemannianAdam(other.parameters(), 0.1)
    close(other(x), expected, 1e-6)
    fit(optimiser, lambda: other(x).sum(), 3)
    assert (other(x) - expected).abs().max() > 0.01
    assert max(drift(weight) for weight in other.parameters() if weight.ndim > 1) < 1e-5


@pytest.mark.parametrize(
    ("pattern", "options", "message"),
    [
        ("0.wieght", {}, r"matches no parameter.*0\.weight"),
        ("3.w", {}, r"any text: 3\.weight\.$"),
        (["0.weight", "9.*"], {}, "'9.*' matches no parameter"),
        ([], {}, "one or more"),
        ("0.*", {}, r"0\.bias.*vector.*Narrow the pattern"),
        ("[01].weight", {"heads": 2}, r"heads = 2 does not divide the 3 rows of 1\.weight"),
        ("[02].weight", {}, r"2\.weight has dtype torch\.bfloat16.*float32"),
        ("[03].weight", {}, r'3\.weight is zero.*start="random"'),
        ("0.weight", {"manifold": tsl.Flag((1, 1))}, "blocks"),
        ("0.weight", {"start": "zero"}, "start must be one of"),
    ],
)
def test_a_refusal_changes_nothing(pattern, options, message):
    model = nn.Sequential(nn.Linear(3, 8), nn.Linear(8, 3), nn.Linear(3, 3).bfloat16())
    nn.init.zeros_(model.append(nn.Linear(3, 5))[3].weight)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        tsl.constrain(model, pattern, **options)
    assert pickle.dumps(model) == before


def test_a_zero_weight_can_start_at_random():
    layer = nn.Linear(3, 5)
    nn.init.zeros_(layer.weight)
    assert tsl.constrain(layer, "weight", start="random") == {"weight": pytest.approx(3**0.5)}
    assert drift(layer.weight) < 1e-6


@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="torch has dropped TorchScript")
def test_an_unconstrained_copy_can_be_scripted():
    model, x = small_network(), torch.randn(5, 4)
    close(torch.jit.script(tsl.unconstrain(copy.deepcopy(model)))(x), model(x), 1e-6)


@pytest.mark.skipif(not WHOLE_GRAPHS, reason="needs a newer torch")
def test_a_constrained_model_exports():
    model, x = small_network(), torch.randn(5, 4)
    close(torch.export.export(model, (x,)).module()(x), model(x), 1e-6)
