"""Masks, channels, attention and the read-outs, in each of the ways that torch runs a model."""

import copy
import io

import pytest
import torch

import torch_stiefel_log as tsl

import geoopt

from ..support.bag_network import BagNetwork, bags
from ..support.networks import fit
from ..support.samples import C64, C128, F32, F64, close, each_field, frames, leaves
from ..support.scripts import needs_inductor

needs_new_torch = pytest.mark.skipif(torch.__version__ < "2.13", reason="needs a newer torch")


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def results(model, features, samples):
    """The output, every gradient, and the statistics afterwards."""
    (features,) = leaves(features)
    output = model(features, samples)
    named = dict(sorted(model.named_parameters()))
    gradients = torch.autograd.grad(output.sin().sum(), [features, *named.values()])
    return [output, *gradients, *dict(sorted(model.named_buffers())).values()]


def check_same(runner, eager, batch):
    torch.testing.assert_close(results(runner, *batch), results(eager, *batch), atol=1e-7, rtol=0)


@each_field
def test_padding_reaches_no_result_gradient_or_statistic(dtype):
    model, (features, samples) = BagNetwork(dtype), bags(2, dtype)
    other = results(copy.deepcopy(model), features.nan_to_num(7.0), samples)
    torch.testing.assert_close(results(model, features, samples), other, atol=0, rtol=0)
    assert all(each.any() for each in other)


@needs_new_torch
@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "dtype"),
    [("aot_eager", C128), pytest.param("inductor", F64, marks=needs_inductor)],
    ids=str,
)
def test_one_graph_serves_every_batch_and_keeps_the_checks(backend, dtype):
    eager = BagNetwork(dtype)
    compiled = torch.compile(copy.deepcopy(eager), fullgraph=True, backend=backend)
    batch = bags(7, dtype)
    features, samples = leaves(batch[0])[0], batch[1]
    for each in (features, samples):
        torch._dynamo.mark_dynamic(each, 0)
    close(compiled(features, samples), eager(features, samples), 1e-7)
    with torch.compiler.set_stance("fail_on_recompile"):
        check_same(compiled, eager, bags(9, dtype))
        samples[0, 1, 1:] = False
        with (
            pytest.warns(RuntimeWarning, match="fewer than p"),
            pytest.raises(ValueError, match="two points"),
        ):
            compiled(features, samples & (torch.arange(21).view(7, 3, 1) == 1))
    torch.testing.assert_close([*compiled.buffers()], [*eager.buffers()])


@needs_new_torch
def test_a_compiled_frame_map_warns_once():
    layer, x = tsl.nn.FrameMap(tsl.Grassmann(), 4, 2, dtype=F64), frames(4, 2)
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    with pytest.warns(RuntimeWarning, match="same point") as caught:
        close(compiled(x), compiled(x))
    assert len(caught) == 1


@needs_new_torch
@pytest.mark.parametrize(
    ("strict", "dtype"),
    [(False, F64), pytest.param(True, C128, marks=pytest.mark.slow)],
    ids=str,
)
def test_export(strict, dtype):
    model, file = BagNetwork(dtype), io.BytesIO()
    sizes = [{0: torch.export.Dim("batch")}] * 2
    program = torch.export.export(
        copy.deepcopy(model), bags(7, dtype), dynamic_shapes=sizes, strict=strict
    )
    torch.export.save(program, file)
    check_same(torch.export.load(file).module(), model, bags(4, dtype))


def test_it_is_built_on_meta():
    with torch.device("meta"):
        model = BagNetwork()
    assert all(tensor.is_meta for tensor in model.state_dict().values())
    for layer in model.to_empty(device="cpu").children():
        layer.reset_parameters()
    assert all(each.isfinite().all() for each in results(model, *bags(2)))


@pytest.mark.parametrize("dtype", [F32, C64], ids=str)
def test_under_autocast_the_maps_stay_in_single_precision(dtype):
    model, batch = BagNetwork(dtype), bags(4, dtype)
    expected = model(*batch)
    with torch.autocast("cpu", torch.bfloat16):
        output, *gradients = results(model, *batch)
    assert output.dtype == F32
    close(output, expected, 0.03)  # the two linear layers round to 2 ** -8
    assert all(each.isfinite().all() for each in gradients)


def by_following(model):
    return tsl.follow_geodesics(torch.optim.Adam(model.parameters(), 0.02), model)


def by_geoopt(model):
    return geoopt.optim.RiemannianAdam(model.parameters(), 0.02)


def by_parametrizing(model):
    tsl.parametrize(model, ["map.weight", "norm.bias", "distances.prototypes"])
    return torch.optim.Adam(model.parameters(), 0.02)


@each_field
@pytest.mark.parametrize("route", [by_following, by_geoopt, by_parametrizing])
def test_it_trains_by_every_route(route, dtype):
    model, batch = BagNetwork(dtype), bags(2, dtype)
    losses = fit(route(model), lambda: model(*batch)[:, 0].mean(), 4)
    assert losses[-1] < losses[0] - 0.02
    for learned in (model.map.weight, model.norm.bias, model.distances.prototypes):
        close(learned.mH @ learned, torch.eye(learned.shape[-1]), 1e-9)


def test_a_pickle_without_the_newer_attributes_gets_their_defaults():
    flag, x = tsl.Flag((1, 1)), frames(2, 3, 5, 2)
    model = torch.nn.Sequential(
        tsl.nn.FrameMap(flag, 5, 4),
        tsl.nn.BatchNorm(flag, 4, 2),
        tsl.nn.FrechetMeanPool(flag),
        tsl.nn.PrototypeDistance(flag, 4, 2, 2),
    ).double()
    old = copy.deepcopy(model)
    del old[0].channels, old[1].channels, old[2].chordal, old[3].chordal
    assert repr(old) == repr(model)
    close(old(x), model(x), 0)
