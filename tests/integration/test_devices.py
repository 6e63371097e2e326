"""Values, gradients, layers and training on a device, against the CPU's.

`make check-gpu` sets TSL_TEST_DEVICE. Without it the CPU stands in: it takes the torch path and
an accelerator's factorisations, on fewer cases.
"""

import contextlib
import copy
import os
from unittest import mock

import pytest
import torch
from torch import nn

import torch_stiefel_log as tsl
from torch_stiefel_log.linalg import factorisations
from torch_stiefel_log.solvers.core import builds

from ..support.counting import Count
from ..support.networks import drift, fit
from ..support.public import NAMES, call_of, tensors_of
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


def each(name, values):
    """The stand-in gets only the first."""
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
        if STANDS_IN:
            patches.enter_context(
                mock.patch.object(factorisations, "on_accelerator", return_value=True)
            )
        yield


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
        assert ours.device.type == DEVICE.type
        # Counts of iterations and the like depend on the route.
        if theirs.is_floating_point() or theirs.is_complex():
            atol = (1e-6 if dtype == F64 else 1e-3) * (1 + float(theirs.abs().max()))
            close(ours.cpu(), theirs, atol)


def check_call(function, tensors, route):
    moved = copy.deepcopy(function).to(DEVICE) if isinstance(function, nn.Module) else function
    with on_device(route):
        actual = with_gradients(moved, [z.to(DEVICE) for z in tensors])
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
    manifold, x = make(kind), frames(3, 40, 3)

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


@each("dtype", [F32, F64])
@pytest.mark.parametrize("prepare", [by_following, by_parametrizing])
def test_training_takes_the_same_steps(prepare, dtype):
    start = nn.Sequential(nn.Linear(8, 64), nn.Tanh(), nn.Linear(64, 40)).to(dtype)
    data = torch.randn(32, 8, dtype=dtype), torch.randn(32, 40, dtype=dtype)

    def trained(device):
        model, (x, y) = copy.deepcopy(start).to(device), (z.to(device) for z in data)
        losses = fit(prepare(model), lambda: (model(x) - y).square().mean(), 10)
        assert losses[-1] < 0.95 * losses[0]
        return [layer.weight.detach() for layer in model[::2]]

    with on_device("torch"):
        weights = trained(DEVICE)
    check_same(weights, trained("cpu"), dtype)
    assert max(drift(weight.cpu()) for weight in weights) < 1e-5


def test_the_timings_run():
    table = run_python("benchmarks/devices.py", DEVICE, "--shrink=4096", "--rounds=1")
    rows = [line.split(" | ") for line in table.splitlines() if line.count(" | ") == 3][1:]
    assert len(rows) == 9
    assert all(float(cell) > 0 for row in rows for cell in row[1:])
