"""First derivatives of raw tensors, against finite differences."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck

import torch_stiefel_log as tsl
from torch_stiefel_log.geometry.geodesic import exp

from ..support.samples import (
    C64,
    C128,
    F32,
    F64,
    KINDS,
    check_one_direction,
    close,
    cluster,
    each_field,
    each_kind,
    each_shape,
    frames,
    leaves,
    make,
    near,
    tangents,
)


def drifted(x):
    return x + 5e-4 * torch.randn_like(x)


def check(function, *inputs, **options):
    """Finite differences along random directions, in both modes."""
    options = {"fast_mode": True, "check_forward_ad": True, "rtol": 1e-5, **options}
    assert gradcheck(function, leaves(*inputs), **options)


@each_kind
@each_shape
@each_field
def test_every_map(kind, n, p, dtype):
    manifold, x = make(kind, p), frames(2, n, p, dtype=dtype)
    y, u, v = drifted(near(manifold, x, 0.9)), 0.4 * torch.randn_like(x), torch.randn_like(x)
    x = drifted(x)
    check(manifold.expmap, x, u)
    check(manifold.expmap, x, 8 * u)
    check(manifold.logmap, x, y)
    check(manifold.dist2, x, y)
    check(manifold.parallel_transport, x, u, v)
    check(manifold.inner, x, u, v)
    check(manifold.egrad2rgrad, x, u)
    check(manifold.projx, v)


def special_pair(manifold, name):
    basis = frames(7, 6)
    x, outward = basis[:, :3], basis[:, 3:]
    angles = {"equal": [0, 0, 0], "repeated": [0.5, 0.5, 0.5], "low rank": [0.7, 0, 0]}.get(name)
    if angles is None:
        return x, near(manifold, x, 1.0)
    return x, manifold.expmap(x, outward * torch.tensor(angles, dtype=F64))


@each_kind
@pytest.mark.parametrize("solver", ["auto", "scipy"])
@pytest.mark.parametrize("name", ["generic", "equal", "repeated", "low rank"])
def test_gradcheck_as_typed(kind, solver, name):
    manifold = make(kind, solver=solver)
    pair = leaves(*special_pair(manifold, name))
    assert gradcheck(manifold.logmap, pair)
    assert gradcheck(manifold.dist2, pair)


@pytest.mark.usefixtures("both_paths")
@each_kind
@each_field
@pytest.mark.parametrize(("n", "alpha"), [(4, 0.5), (4, 2.0), (8, 0.1), (8, 2.0)])
def test_far_pairs(kind, n, alpha, dtype):
    manifold, (x, y) = make(kind, 3, alpha), frames(2, 4, n, 3, dtype=dtype)
    check_one_direction(manifold.logmap, x, y)
    check_one_direction(manifold.dist, x, y)


@each_kind
@pytest.mark.parametrize(("batch", "n", "p"), [(250, 7, 3), (2, 60, 20)])
def test_large_batches_and_wide_frames(kind, batch, n, p):
    manifold = make(kind, p)
    points = cluster(manifold, batch, 2, n, p)
    check_one_direction(manifold.logmap, *points.unbind(1))
    check_one_direction(lambda z: tsl.frechet_mean(manifold, z), points)


@pytest.mark.usefixtures("both_paths")
@each_kind
def test_broadcast_inputs_and_each_end_alone(kind):
    manifold = make(kind)
    x, y = cluster(manifold, 5, 7, 3).split([2, 3])
    for function in (manifold.logmap, manifold.dist2):
        check(function, x.unsqueeze(1), y)
        check(lambda x, function=function: function(x, y), x[0])
        check(lambda y, function=function: function(x[0], y), y)


@pytest.mark.usefixtures("both_paths")
@each_kind
@each_shape
@each_field
def test_mean_in_points_and_weights(kind, n, p, dtype):
    manifold = make(kind, p)
    points, weights = drifted(cluster(manifold, 2, 3, n, p, dtype=dtype)), torch.rand(2, 3) + 0.3
    check_one_direction(lambda *z: tsl.frechet_mean(manifold, *z), points, weights.double())


@each_kind
@pytest.mark.parametrize("solver", ["auto", "scipy"])
@pytest.mark.parametrize("name", ["generic", "equal", "repeated", "low rank"])
def test_mean_of_special_points(kind, solver, name):
    manifold = make(kind, solver=solver)
    inputs = leaves(torch.stack(special_pair(manifold, name)), torch.tensor([1.0, 2.0], dtype=F64))
    assert gradcheck(lambda *z: tsl.frechet_mean(manifold, *z), inputs, fast_mode=solver == "scipy")


@pytest.mark.usefixtures("both_paths")
@each_kind
def test_mean_of_widely_spread_points(kind):
    manifold = make(kind)
    check_one_direction(lambda points: tsl.frechet_mean(manifold, points), frames(5, 7, 3))


@pytest.mark.usefixtures("both_paths")
@each_kind
def test_single_precision_gradients_follow_double(kind):
    manifold = make(kind)
    points, probe = cluster(manifold, 4, 12, 3), torch.randn(12, 3)

    def gradient(dtype):
        (z,) = leaves(points.to(dtype))
        outputs = manifold.logmap(z[0], z[1]) + tsl.frechet_mean(manifold, z)
        return torch.autograd.grad((outputs * probe).sum() + manifold.dist(z[2], z[3]), z)[0]

    close(gradient(F32), gradient(F64), 2e-4)


def test_the_distance_gradient_is_the_log_at_each_end():
    manifold, (x, y) = tsl.Stiefel(0.3, alpha0=2.0), leaves(*frames(2, 30, 5, 3))
    manifold.dist2(x, y).sum().backward()
    close(manifold.egrad2rgrad(x, x.grad), -2 * manifold.logmap(x, y), 1e-7)
    close(manifold.egrad2rgrad(y, y.grad), -2 * manifold.logmap(y, x), 1e-7)


def test_what_backward_keeps_does_not_depend_on_the_iterations():
    manifold, x = tsl.Stiefel(), frames(4, 20, 4)

    def saved_entries(length):
        sizes, y = [], manifold.expmap(x, tangents(manifold, x, length))
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), id):
            iterations = manifold.solve_log(*leaves(x, y)).iterations.sum()
        return sum(sizes), iterations

    (few_saved, few), (many_saved, many) = saved_entries(0.1), saved_entries(3.0)
    assert many > 2 * few
    assert few_saved == many_saved


def exp_gradients_by_formula(manifold, x, u, b):
    """Autograd through the forward's own code, which shares nothing with the direct backward."""
    pair = leaves(x, u)
    return torch.autograd.grad(exp(manifold._geometry(x), *pair, 1), pair, b)


@settings(max_examples=120)
@given(
    kind=st.sampled_from(KINDS),
    p=st.sampled_from([1, 2, 3, 5, 9]),
    spare=st.sampled_from([0, 1, 2, 12]),
    alpha=st.sampled_from([0.05, 0.5, 1.0, 2.5]),
    dtype=st.sampled_from([F32, F64, C64, C128]),
    length=st.sampled_from([0, 1e-4, 0.7, 2.5, 6, 40]),
    rank=st.sampled_from([1, 9]),
    drift=st.sampled_from([0, 0, 1e-3]),
    batches=st.sampled_from([((), ()), ((2,), (2,)), ((1,), (3,)), ((2, 1), (1, 3))]),
    seed=st.integers(0, 2**31),
)
@pytest.mark.usefixtures("both_paths")
def test_the_direct_backward_of_exp_is_that_of_its_formula(
    kind, p, spare, alpha, dtype, length, rank, drift, batches, seed
):
    torch.manual_seed(seed)
    manifold, x = make(kind, p, alpha), frames(*batches[0], p + spare, p, dtype=dtype)
    x = x + drift * torch.randn_like(x)
    u = torch.randn(*batches[1], p + spare, rank, dtype=dtype) @ torch.randn(rank, p, dtype=dtype)
    u = u * (length / torch.linalg.matrix_norm(u, keepdim=True))
    b = torch.randn(torch.broadcast_shapes(x.shape, u.shape), dtype=dtype)
    double = (z.to(C128 if dtype.is_complex else F64) for z in (x, u, b))
    expected = exp_gradients_by_formula(manifold, *double)
    atol = 100 * torch.finfo(dtype).eps * (1 + max(1, alpha) * length) ** 2
    for varied in ([0], [1], [0, 1]):
        pair = [z.clone().requires_grad_(index in varied) for index, z in enumerate((x, u))]
        gradients = torch.autograd.grad(manifold.expmap(*pair), [pair[i] for i in varied], b)
        for index, gradient in zip(varied, gradients, strict=True):
            close(gradient, expected[index], atol)


@each_kind
@pytest.mark.parametrize(("n", "p"), [(70, 70), (90, 70), (200, 40)])
@pytest.mark.parametrize("angle", [0.4, 3.0])
@pytest.mark.usefixtures("both_paths")
def test_the_backward_of_a_wide_exp_agrees_with_finite_differences(kind, n, p, angle):
    u = torch.randn(n, p, dtype=F64) * angle / (n**0.5 + p**0.5)
    check_one_direction(make(kind, p).expmap, frames(n, p), u)


@pytest.mark.parametrize("n", [4, 9])
@pytest.mark.usefixtures("both_paths")
def test_the_backward_of_a_short_exp_records_no_graph(n, monkeypatch):
    pair = leaves(frames(n, 4), 0.2 * torch.randn(n, 4, dtype=F64))
    end = tsl.Stiefel().expmap(*pair)
    monkeypatch.setattr(torch.autograd, "grad", None)
    end.sum().backward()
    assert all(z.grad.any() for z in pair)
