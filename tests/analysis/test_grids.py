"""Grids, extrapolation, signed weights, long splines, and neighbours that are too far apart."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, make_interp_spline

import torch_stiefel_log as tsl

from ..support.lines import LINES, lines
from ..support.samples import (
    F32,
    F64,
    check_one_direction,
    close,
    cluster,
    each_field,
    each_kind,
    frames,
    leaves,
    make,
    other_representative,
    tangents,
)

FLAT = {"spline": CubicSpline, "geodesic": lambda *data: make_interp_spline(*data, k=1)}


@settings(max_examples=20)
@given(
    sizes=st.lists(st.integers(2, 5), min_size=1, max_size=3),
    method=st.sampled_from(list(FLAT)),
    extrapolate=st.booleans(),
)
def test_on_lines_in_a_plane_a_grid_is_scipys_spline_of_the_angle(sizes, method, extrapolate):
    random = np.random.default_rng(sizes)
    axes = [np.cumsum(random.uniform(0.5, 1, size)) for size in sizes]
    angles = 0.9 * sum(np.meshgrid(*axes, indexing="ij")) + random.uniform(0, 0.1, sizes)
    margin = 0.2 * extrapolate
    queries = np.stack([random.uniform(a[0] - margin, a[-1] + margin, 8) for a in axes], 1)

    def flat(query):
        values = angles
        for axis, t in zip(axes, query, strict=True):
            values = FLAT[method](axis, values)(t)
        return float(values)

    surface = tsl.interpolate_grid(LINES, axes, lines(angles), method, extrapolate)
    close(LINES.dist(surface(queries), lines([flat(query) for query in queries])), 0, 1e-8)


@each_kind
@each_field
def test_a_grid_is_curves_along_each_axis_in_turn(kind, dtype):
    manifold, axes = make(kind), (torch.tensor([0, 1, 3, 4.0]).double(), torch.arange(3.0).double())
    points = cluster(manifold, 24, 6, 3, radius=0.3, dtype=dtype).view(4, 3, 2, 6, 3)
    surface = tsl.interpolate_grid(manifold, axes, other_representative(manifold, points))
    queries = torch.tensor([[0.4, 1.7], [3.5, 0.2]], dtype=F64)
    for (s, t), found in zip(queries, surface(queries), strict=True):
        row = tsl.interpolate(manifold, axes[0], points)(s)
        close(manifold.dist(found, tsl.interpolate(manifold, axes[1], row)(t)), 0, 1e-8)
    close(manifold.dist(surface(torch.cartesian_prod(*axes).view(4, 3, 2)), points), 0, 1e-8)
    assert surface([1, 1]).shape == (2, 6, 3)
    assert surface(queries[:0]).shape == (0, 2, 6, 3)


def test_a_grid_is_differentiable():
    manifold, axis = make("flag"), torch.tensor([0, 1, 3.0], dtype=F64)
    points = cluster(manifold, 9, 4, 3, radius=0.3).view(3, 3, 4, 3)
    queries = torch.tensor([[0.4, 1.7], [2.5, 0.2]], dtype=F64)

    def evaluate(first, second, points, queries):
        return tsl.interpolate_grid(manifold, [first, second], points)(queries)

    check_one_direction(evaluate, axis, axis.clone(), points, queries)
    single = evaluate(axis, axis, points.float(), queries)
    assert single.dtype == F32
    close(single, evaluate(axis, axis, points, queries), 1e-4)


def test_a_grids_work_does_not_grow_with_its_queries(monkeypatch):
    surface = tsl.interpolate_grid(LINES, [range(4), range(5)], lines(torch.rand(4, 5)))
    calls, expmap = [], LINES.expmap
    monkeypatch.setattr(LINES, "expmap", lambda *z: calls.append(None) or expmap(*z))
    surface(torch.rand(1, 2))
    for_one = len(calls)
    surface(torch.rand(50, 2))
    assert len(calls) == 2 * for_one > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"axes": [[0, 1, 2], [1, 1]]}, r"axes\[1\] must be finite and strictly increasing"),
        ({"axes": [[2, 1, 0], [0, 1]]}, r"axes\[0\] must be finite and strictly increasing"),
        ({"axes": [[0, 1], [0, 1, 2]]}, r"shape \(2, 3, ..., n, p\).*not \(3, 2, 4, 2\)"),
        ({"axes": [[0, 1, 2], [0, 1], range(4)]}, r"shape \(3, 2, 4, ..., n, p\)"),
        ({"axes": [0, 1, 2]}, "even one axis in a list"),
        ({"axes": []}, "one or more axes"),
        ({"axes": [[0, 1, 2], [0]]}, "at least two values"),
        ({"axes": 3}, "sequence of axes"),
        ({"points": torch.ones(3, 2, 4, 2)}, r"points\[0, 0\].*off the manifold"),
        ({"method": "hermite"}, "must be one of"),
        ({"queries": [[1, 1.5]]}, r"within axes\[1\], 0 to 1, but holds 1.5.*extrapolate=True"),
        ({"queries": [[1], [1]]}, r"shape \(Q, 2\)"),
        ({"queries": [[math.inf, 0]], "extrapolate": True}, r"NaN or inf in queries\[..., 0\]"),
    ],
)
def test_bad_grids(change, message):
    good = {"axes": [[0, 1, 2], [0, 1]], "points": torch.eye(4, 2).expand(3, 2, 4, 2)}
    arguments = good | change
    queries = arguments.pop("queries", [[1, 1]])
    with pytest.raises((ValueError, TypeError), match=message):
        tsl.interpolate_grid(tsl.Stiefel(), **arguments)(queries)


@each_kind
@each_field
def test_on_one_geodesic_extrapolation_and_signed_weights_are_exact(kind, dtype):
    manifold, x = make(kind), frames(7, 3, dtype=dtype)
    u, times = tangents(manifold, x, 0.3), torch.tensor([0, 1, 2.5, 3], dtype=F64)
    points, velocities = manifold.geodesic_flow(times, x, u)
    outside = torch.tensor([-2, 5.0], dtype=F64)

    def check(found, t):
        close(manifold.dist(found, manifold.geodesic_flow(t, x, u)[0]), 0, 1e-7)

    check(tsl.interpolate(manifold, times, points, velocities, extrapolate=True)(outside), outside)
    points = other_representative(manifold, points)
    for method in FLAT:
        check(tsl.interpolate(manifold, times, points, None, method, True)(outside), outside)
    weights = torch.tensor([[-1, 0.5, 0, 3], [2, -3, -1, 0.5]], dtype=F64)
    for base in (None, manifold.expmap(x, -u)):
        check(
            tsl.tangent_mean(manifold, points, weights, base=base), weights @ times / weights.sum(1)
        )


@each_kind
@each_field
def test_the_tangent_mean_starts_from_each_sets_heaviest_member(kind, dtype):
    manifold = make(kind)
    points = cluster(manifold, 2, 4, 6, 3, dtype=dtype)
    weights = torch.tensor([[-3, 1, 2, 1.5], [4, -1, 0, 1]], dtype=F64)
    means = tsl.tangent_mean(manifold, points.transpose(0, 1), weights.T, dim=0)
    for mean, members, w, heaviest in zip(means, points, weights, (2, 0), strict=True):
        logs = manifold.logmap(members[heaviest], members)
        close(mean, manifold.expmap(members[heaviest], (w.view(4, 1, 1) * logs).sum(0) / w.sum()))
    others = other_representative(manifold, points)
    close(manifold.dist(tsl.tangent_mean(manifold, others, weights), means), 0, 1e-8)
    centre = tsl.frechet_mean(manifold, points, weights.abs())
    close(tsl.tangent_mean(manifold, points, weights.abs(), base=centre), centre, 1e-8)
    check_one_direction(lambda *z: tsl.tangent_mean(manifold, *z), points, weights)
    check_one_direction(lambda b: tsl.tangent_mean(manifold, points, weights, base=b), centre)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [1, -1, 0]}, "sum to zero"),
        ({"weights": torch.tensor([[1, 1, 1], [0.1, 0.2, -0.3]])}, r"set\[1\]: .* sum to zero"),
        ({"weights": [0, 0, 0]}, "sum to zero"),
        ({"weights": [1, math.nan, 0]}, "NaN or inf in the weights"),
        ({"weights": [1, 2]}, "3 members"),
        ({"points": torch.ones(3, 4, 2)}, r"points\[0\].*off the manifold"),
        ({"base": torch.ones(4, 2, dtype=F64)}, "base: off the manifold"),
        ({"base": torch.eye(5, 2, dtype=F64)}, "one frame for each mean"),
        ({"base": torch.eye(4, 2)}, "float64 and base has torch.float32"),
    ],
)
def test_bad_tangent_means(change, message):
    good = {"points": torch.eye(4, 2, dtype=F64).expand(3, 4, 2), "weights": [1, 1, -1]}
    with pytest.raises((ValueError, TypeError), match=message):
        tsl.tangent_mean(tsl.Stiefel(), **good | change)


@pytest.mark.parametrize("count", [64, 65, 96, 97, 300])
@pytest.mark.parametrize("spacing", ["even", "random", "growing"])
def test_a_long_spline_is_scipys(count, spacing):
    random, growth = np.random.default_rng(count), 1.1 ** np.arange(count)
    steps = {"even": np.ones(count), "random": 0.03 ** random.random(count), "growing": growth}
    times, angles = np.cumsum(steps[spacing]), np.cumsum(random.uniform(-0.5, 1, count))
    t = times[:-1] + 0.3 * np.diff(times)
    curve = tsl.interpolate(LINES, times, lines(angles))
    close(LINES.dist(curve(t), lines(CubicSpline(times, angles)(t))), 0, 1e-9)


@each_kind
def test_a_long_spline_follows_a_smooth_curve_across_its_windows(kind):
    manifold, (a, b) = make(kind), torch.randn(2, 6, 3, dtype=F64)
    start, times = 4 * frames(6, 3), torch.linspace(0, 2, 100, dtype=F64)

    def truth(t):
        return manifold.projx(start + t.view(-1, 1, 1).sin() * a + t.view(-1, 1, 1).cos() * b)

    points, t = other_representative(manifold, truth(times)), times[:-1] + 0.006
    close(manifold.dist(tsl.interpolate(manifold, times, points)(t), truth(t)), 0, 1e-6)


def test_a_long_spline_is_differentiable_and_takes_no_more_calls(monkeypatch):
    times, points = torch.arange(70.0, dtype=F64), lines(torch.rand(70))
    check_one_direction(lambda *z: tsl.interpolate(LINES, *z)([3.5, 63.2, 68.7]), times, points)
    calls, carry = [], LINES.parallel_transport
    monkeypatch.setattr(LINES, "parallel_transport", lambda *z: calls.append(None) or carry(*z))
    tsl.interpolate(LINES, times, points)
    for_seventy = len(calls)
    tsl.interpolate(LINES, range(700), lines(torch.rand(700)))
    assert len(calls) == 2 * for_seventy > 0


@pytest.mark.slow
@each_kind
def test_a_spline_has_second_derivatives(kind):
    manifold = make(kind)
    inputs = leaves(cluster(manifold, 3, 4, 3, radius=0.3))

    def evaluate(points):
        return tsl.interpolate(manifold, [0, 1, 3], points)(0.4)

    assert torch.autograd.gradgradcheck(evaluate, inputs, atol=1e-4, fast_mode=True)


def test_far_neighbours_are_named_and_the_remedies_work():
    with pytest.warns(RuntimeWarning, match=r"^points\[1\] and points\[2\]: .* too far apart"):
        tsl.interpolate(LINES, range(3), lines([0, 0.1, 0.1 + math.pi / 2]))
    tsl.interpolate(LINES, range(4), lines([0, 0.1, 0.9, 0.1 + math.pi / 2]))

    flipped = frames(6, 3).repeat(2, 3, 1, 1)
    flipped[:, 2, :, 0] *= -1
    both = r"^points\[0, 1\] and points\[0, 2\]; points\[1, 1\] and points\[1, 2\]: .*use a Flag"
    with pytest.warns(RuntimeWarning, match=both):
        tsl.interpolate_grid(tsl.Stiefel(), [range(2), range(3)], flipped)
    tsl.interpolate_grid(tsl.Flag((1, 1, 1)), [range(2), range(3)], flipped)

    swapped = torch.stack([flipped[0, 0], flipped[0, 0][:, [0, 2, 1]]])
    with pytest.warns(RuntimeWarning, match="put them in one block"):
        tsl.interpolate(tsl.Flag((1, 1, 1)), range(2), swapped)
    tsl.interpolate(tsl.Flag((1, 2)), range(2), swapped)


def test_neighbours_with_no_log_are_named():
    starved = tsl.Stiefel(options=tsl.SolverOptions(max_iterations=1, restarts=0))
    points = frames(2, 8, 3)[[0, 0, 1]]
    with pytest.raises(tsl.ConvergenceError, match=r"^points\[1\] and points\[2\]: no geo") as info:
        tsl.interpolate(starved, range(3), points)
    assert info.value.items == [(1,)]


def test_vmap_passes_the_checks():
    points, weights = lines(torch.rand(2, 4)), torch.randn(2, 4, dtype=F64)

    def both(points, weights):
        return tsl.interpolate(LINES, range(4), points)(1.5), tsl.tangent_mean(
            LINES, points, weights
        )

    for mapped, single in zip(
        torch.func.vmap(both)(points, weights), both(points[1], weights[1]), strict=True
    ):
        close(mapped[1], single)
