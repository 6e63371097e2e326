"""Values, gradients, layers and training on a device, against the CPU's.

`make check-gpu` sets TSL_TEST_DEVICE. Without it the CPU stands in: it takes the torch path and
an accelerator's factorisations, on fewer cases. tests/integration/test_limited_device.py runs this
file on a mock of Apple's GPU.
"""

import contextlib
import copy
import inspect
import os
from unittest import mock

import pytest
import torch
from torch import nn

import torch_stiefel_log as tsl
from torch_stiefel_log.linalg import factorisations
from torch_stiefel_log.linalg.devices import has_double
from torch_stiefel_log.linalg.matrices import is_double
from torch_stiefel_log.manifolds import shortcut
from torch_stiefel_log.solvers.core import builds

import geoopt

from ..support.bag_network import BagNetwork, bags
from ..support.counting import Count
from ..support.networks import drift, fit
from ..support.public import LAYERS, NAMES, call_of, tensors_of
from ..support.samples import (
    C64,
    F32,
    F64,
    FEATURES,
    KINDS,
    close,
    cluster,
    frames,
    leaves,
    make,
    near,
)
from ..support.scripts import run_python

DEVICE = torch.device(os.environ.get("TSL_TEST_DEVICE", "cpu"))
STANDS_IN = DEVICE.type == "cpu"
HAS_DOUBLE = has_double(torch.empty(0, device=DEVICE))
WIDEST = F64 if HAS_DOUBLE else F32


def each(name, values):
    """The stand-in gets only the first, and a device only the dtypes that it has."""
    values = [value for value in values if HAS_DOUBLE or value != F64]
    return pytest.mark.parametrize(name, values[:1] if STANDS_IN else values, ids=str)


each_kind = each("kind", ["flag", "stiefel", "grassmann"])
each_dtype = each("dtype", [F32, F64, C64])
# With the core, small solves are copied to the host.
each_route = each("route", ["torch", "auto"])


@contextlib.contextmanager
def on_device(route):
    with contextlib.ExitStack() as patches:
        if route == "torch":
            patches.enter_context(mock.patch.object(builds, "load", return_value=None))
            patches.enter_context(mock.patch.object(shortcut, "_kernels", {}))
        if STANDS_IN:
            patches.enter_context(
                mock.patch.object(factorisations, "on_accelerator", return_value=True)
            )
        yield


def moved(z):
    """Where the device has no double precision, times in it stay on the CPU, as a user's would."""
    return z.to(DEVICE) if HAS_DOUBLE or not is_double(z) else z


def with_gradients(function, tensors):
    inputs = leaves(*tensors)
    results = tensors_of(function(*inputs))
    live = [z for z in results if z.requires_grad]
    if isinstance(function, nn.Module):
        inputs = *inputs, *function.parameters()
    probes = [torch.arange(z.numel()).sin().view(z.shape).to(z) for z in live]
    gradients = torch.autograd.grad(live, inputs, probes, materialize_grads=True) if live else ()
    return [z.detach() for z in (*results, *gradients)]


def check_same(actual, expected, dtype):
    assert expected
    for ours, theirs in zip(actual, expected, strict=True):
        assert ours.device.type == moved(theirs).device.type
        # Counts of iterations and the like depend on the route.
        if theirs.is_floating_point() or theirs.is_complex():
            # Solves stop at about 1e-10 and 1e-5, and a gradient may lose two more digits.
            atol = (1e-6 if dtype == F64 else 1e-3) * (1 + float(theirs.abs().max()))
            close(ours.cpu(), theirs, atol)


def check_call(function, tensors, route):
    there = copy.deepcopy(function).to(DEVICE) if isinstance(function, nn.Module) else function
    with on_device(route):
        actual = with_gradients(there, [moved(z) for z in tensors])
    check_same(actual, with_gradients(function, tensors), tensors[-1].dtype)


@each_route
@each_dtype
@each_kind
@pytest.mark.parametrize("name", NAMES)
def test_every_function_and_layer(name, kind, dtype, route):
    call = call_of(name, kind, dtype)
    check_call(call.function, list(call.tensors.values()), route)


@each_route
@each_dtype
@pytest.mark.parametrize(
    "name", [name for name in LAYERS if hasattr(getattr(tsl.nn, name, 0), "fit")]
)
def test_every_fit(name, dtype, route):
    call = call_of(name, "flag", dtype)
    x = (
        call.tensors["vectors"]
        if "vectors" in call.tensors
        else call_of("Log", "flag", dtype).tensors["x"]
    )
    data = [x, torch.arange(len(x)) % 2][: len(inspect.signature(call.function.fit).parameters)]
    with on_device(route):
        there = copy.deepcopy(call.function).to(DEVICE).fit(*map(moved, data))
        actual = there(*map(moved, call.tensors.values()))
    expected = call.function.fit(*data)(*call.tensors.values())
    check_same([actual.detach()], [expected.detach()], dtype)


@each_route
@each_dtype
def test_masks_channels_and_attention(dtype, route):
    check_call(BagNetwork(dtype), [bags(2, dtype)[0]], route)


@each_dtype
@pytest.mark.parametrize("n", [3, 40])
def test_new_frames_and_layers(n, dtype):
    manifold, options = make("flag"), {"dtype": dtype, "device": DEVICE}
    layer = tsl.nn.Log(manifold, n, 3, **options)
    for x in (manifold.random(n, 3, **options), manifold.origin(n, 3, **options), layer.base):
        assert x.device.type == DEVICE.type
        assert drift(x.cpu()) < 1e-5


@each_dtype
def test_late_times_keep_their_digits(dtype):
    manifold, times = make("flag"), 1.7e9 + torch.tensor([0, 1, 3, 4], dtype=F64)

    def between(points):
        return tsl.interpolate(manifold, times, points)(times[:-1] + 0.3)

    check_call(between, [cluster(manifold, 4, 6, 3, dtype=dtype)], "auto")


@each_route
@each_dtype
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "p"), [(64, 8), (50, 34)] + [(768, 128)] * (not STANDS_IN))
def test_frames_that_are_too_large_for_batched_svds(n, p, kind, dtype, route):
    manifold = make(kind, p)

    def everything(points, u):
        x, y = points[:, 0], points[:, 1]
        return (
            manifold.expmap(x, u),
            manifold.logmap(x, y),
            manifold.projx(x + u),
            manifold.dist_lower_bound(x, y),
            tsl.frechet_mean(manifold, points),
        )

    points = cluster(manifold, 2, 3, n, p, dtype=dtype)
    check_call(everything, [points, torch.randn_like(points[:, 0]) / n], route)


@each_route
@each_dtype
@pytest.mark.parametrize("kind", KINDS)
def test_far_pairs_are_as_far_apart(kind, dtype, route):
    check_call(make(kind).dist, frames(2, 6, 7, 3, dtype=dtype).unbind(), route)


@each_route
@each_kind
def test_forward_mode_and_second_derivatives(kind, route):
    manifold, x = make(kind), frames(3, 40, 3, dtype=WIDEST)

    def slopes(x, y, v):
        return torch.func.jvp(lambda z: manifold.logmap(x, z), (y,), (v,))[1]

    check_call(slopes, [x, near(manifold, x, 0.8), torch.randn_like(x)], route)


def classifier(manifold):
    return nn.Sequential(
        tsl.nn.LeadingFrame(3),
        tsl.nn.FrameMap(manifold, 64, 40),
        tsl.nn.FrechetMeanPool(manifold),
        tsl.nn.PrototypeDistance(manifold, 40, 3, 2),
    )


@pytest.mark.skipif(not HAS_DOUBLE, reason="this device leaves factorisations to the CPU")
def test_a_classifier_factorises_whole_batches():
    model, features = classifier(make("flag")), torch.randn(4, 1, 64, 8) * torch.arange(8).exp2()
    features = features + 0.1 * torch.randn(4, 5, 64, 8)
    check_call(model, [features], "auto")
    with on_device("auto"), Count() as count:
        with_gradients(model.to(DEVICE), [features.to(DEVICE)])
    assert count.operations > 0
    assert count.looped == 0


@each_dtype
@pytest.mark.parametrize("degenerate", FEATURES, ids=range(len(FEATURES)))
def test_degenerate_features_give_frames_that_span_them(degenerate, dtype):
    features = degenerate(torch.randn(2, 4, 40, 6)).to(dtype)
    for frame_of in (tsl.nn.LeadingFrame(6), tsl.Stiefel().projx):
        with on_device("torch"):
            frame, gradient = (z.cpu() for z in with_gradients(frame_of, [features.to(DEVICE)]))
        close(frame.mH @ frame, torch.eye(6), 1e-5)
        close(frame @ (frame.mH @ features), features, 1e-4)
        assert gradient.isfinite().all() or features.abs().max() < 1e-38


def by_following(model):
    tsl.constrain(model, "*.weight")
    return tsl.follow_geodesics(torch.optim.SGD(model.parameters(), 0.1, momentum=0.9), model)


def by_parametrizing(model):
    tsl.parametrize(model, "*.weight")
    return torch.optim.SGD(model.parameters(), 0.1, momentum=0.9)


def with_a_spectrum_and_a_gain(model):
    tsl.parametrize(model, "0.weight", spectrum="fixed")
    tsl.parametrize(model, "2.weight", gain=True)
    return torch.optim.SGD(model.parameters(), 0.1, momentum=0.9)


def by_geoopt(model):
    tsl.constrain(model, "*.weight")
    return geoopt.optim.RiemannianSGD(model.parameters(), 0.1, momentum=0.9)


@each_route
@each_dtype
@pytest.mark.parametrize(
    "prepare", [by_following, by_parametrizing, with_a_spectrum_and_a_gain, by_geoopt]
)
def test_the_training_tools_give_the_same_weights(prepare, dtype, route):
    start = nn.Sequential(nn.Linear(8, 64, dtype=dtype), nn.Tanh(), nn.Linear(64, 40, dtype=dtype))
    data = torch.randn(32, 8, dtype=dtype), torch.randn(32, 40, dtype=dtype)

    def trained(device):
        model, (x, y) = copy.deepcopy(start).to(device), (z.to(device) for z in data)
        optimiser, states = prepare(model), []
        for _ in range(2):
            losses = fit(optimiser, lambda: (model(x / 4) - y).abs().square().mean(), 3)
            assert losses[-1] < losses[0]
            states.append({key: z.clone() for key, z in model.state_dict().items()})
        model.load_state_dict(tsl.average_states(model, states, [1, 2]))
        return [layer.weight.detach() for layer in tsl.unconstrain(tsl.project_(model))[::2]]

    with on_device(route):
        weights = trained(DEVICE)
    check_same(weights, trained("cpu"), dtype)
    if prepare is not with_a_spectrum_and_a_gain:
        assert max(drift(weight.cpu()) for weight in weights) < 1e-5


def test_the_timings_run():
    table = run_python("benchmarks/devices.py", DEVICE, "--shrink=4096", "--rounds=1")
    rows = [line.split(" | ") for line in table.splitlines() if line.count(" | ") == 3][1:]
    assert len(rows) == 9
    assert all(float(cell) > 0 for row in rows for cell in row[1:])
