"""Layers on zero, sparse, tied and low-rank features."""

import math
import warnings

import pytest
import torch

import torch_stiefel_log as tsl

from ..support.samples import (
    F32,
    F64,
    FEATURES,
    KINDS,
    close,
    cluster,
    each_kind,
    frames,
    leaves,
    make,
)

LAYERS = {
    "pool": lambda m: tsl.nn.FrechetMeanPool(m),
    "conv1d": lambda m: torch.nn.Sequential(
        torch.nn.Unflatten(1, (1, 4)), tsl.nn.FrechetConv1d(m, 1, 1, 3)
    ),
    "conv2d": lambda m: torch.nn.Sequential(
        torch.nn.Unflatten(1, (1, 2, 2)), tsl.nn.FrechetConv2d(m, 1, 1, 2)
    ),
    "norm": lambda m: tsl.nn.BatchNorm(m, 10, 3),
}
OTHERS = {
    "log": lambda m: tsl.nn.Log(m, 10, 3),
    "map": lambda m: tsl.nn.FrameMap(m, 10, 4),
    "distance": lambda m: tsl.nn.PrototypeDistance(m, 10, 3, 2),
}


def train_on_degenerate_features(build, kind, steps):
    assert steps >= len(FEATURES)
    model = torch.nn.Sequential(tsl.nn.LeadingFrame(3), build(make(kind, 3, 0.5)))
    model.unused = torch.nn.Parameter(torch.zeros(1))
    optimiser = tsl.follow_geodesics(torch.optim.Adam(model.parameters()), model)
    for step in range(steps):
        (features,) = leaves(FEATURES[step % len(FEATURES)](torch.randn(2, 4, 10, 6)))
        optimiser.zero_grad()
        output = model(features)
        (output * torch.randn_like(output)).sum().backward()
        optimiser.step()
        assert output.isfinite().all()
        assert features.grad.isfinite().all()
    assert all(value.isfinite().all() for value in model.state_dict().values())


@each_kind
@pytest.mark.parametrize("name", LAYERS | OTHERS)
@pytest.mark.filterwarnings("ignore::torch_stiefel_log.ConvergenceWarning")
def test_layers_go_on(name, kind):
    train_on_degenerate_features((LAYERS | OTHERS)[name], kind, 14 if tsl.has_core() else 7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.filterwarnings("ignore::torch_stiefel_log.ConvergenceWarning")
def test_soak(name, kind):
    train_on_degenerate_features(LAYERS[name], kind, 10_000)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_flat_direction_gets_no_gradient_and_the_others_keep_theirs(dtype):
    """The mean of the poles may be anywhere on the equator, and the weights set its height."""
    pole, manifold = torch.eye(3, dtype=dtype)[:, 2:], tsl.Stiefel()
    ordinary = cluster(manifold, 2, 3, 1, dtype=dtype)
    (points,) = leaves(torch.stack([torch.stack([pole, -pole]), ordinary]))
    pool = tsl.nn.FrechetMeanPool(manifold, weights=[1, 1], learnable=True, dtype=dtype)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mean = pool(points)
        (at_logits,) = torch.autograd.grad(mean[0].sum(), pool.logits, retain_graph=True)
    assert [each.message.items for each in caught] == [[(0,)]]
    close(at_logits, [math.pi / 4, -math.pi / 4], 1e-4)
    with pytest.warns(tsl.ConvergenceWarning, match="not isolated"):
        mean.sum().backward()
    (alone,) = leaves(ordinary)
    tsl.frechet_mean(manifold, alone).sum().backward()
    close(points.grad[1], alone.grad, 1e-4)
    assert points.grad[0].abs().max() < 2
    with pytest.raises(tsl.ConvergenceError, match="derivative"):
        tsl.frechet_mean(manifold, points).sum().backward()


def test_the_solves_noise_makes_no_spike():
    """A large gradient in single precision is a true one, which double precision confirms."""
    features = (torch.randn(1200 if tsl.has_core() else 40, 4, 10, 6) - 1.28).relu()
    probe, sizes = torch.randn(10, 10), []
    for dtype in (F32, F64):
        (points,) = leaves(tsl.nn.LeadingFrame(3)(features).to(dtype))
        with warnings.catch_warnings(action="ignore", category=tsl.ConvergenceWarning):
            mean = tsl.frechet_mean(tsl.Grassmann(on_failure="warn"), points)
            (mean @ mean.mT * probe).sum().backward()
        sizes.append(points.grad.flatten(1).norm(dim=1))
    large = sizes[0] > 20 * sizes[0].median()
    close(sizes[0][large] / sizes[1][large], 1, 0.05)


def test_a_layer_raises_at_limits_that_the_user_set():
    starved = tsl.Stiefel(options=tsl.SolverOptions(max_mean_iterations=1))
    with pytest.raises(tsl.ConvergenceError, match="mean"):
        tsl.nn.FrechetMeanPool(starved)(frames(5, 6, 2))


@each_kind
def test_the_median_of_two_has_the_midpoints_gradient(kind):
    manifold, mask = make(kind), torch.arange(4) < torch.tensor([[4], [2]])
    (points,), probe = leaves(cluster(manifold, 2, 4, 7, 3)), torch.randn(7, 3, dtype=F64)
    median, mean = (
        torch.autograd.grad((average(manifold, points, mask=mask) * probe).sum(), points)[0]
        for average in (tsl.frechet_median, tsl.frechet_mean)
    )
    close(median[1], mean[1], 1e-7)
