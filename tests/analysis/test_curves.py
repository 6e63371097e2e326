"""`geodesic_flow` and `interpolate`."""

import math

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

import torch_stiefel_log as tsl

import geoopt

from ..support.samples import (
    F32,
    F64,
    check_one_direction,
    close,
    each_backend,
    each_field,
    each_kind,
    frames,
    make,
    other_representative,
    tangents,
)

METHODS = ["geodesic", "spline", "hermite"]


@each_kind
@each_field
@each_backend
@pytest.mark.parametrize("n", [3, 4, 9])
def test_the_flow_is_the_exponential_and_its_derivative(kind, n, backend, dtype):
    manifold = make(kind, options=tsl.SolverOptions(backend=backend))
    x, t = frames(n, 3, dtype=dtype), torch.tensor([-0.7, 0, 1, 9], dtype=F64)
    u = torch.randn_like(x) / 2
    point, velocity = manifold.geodesic_flow(t, x, u)
    before, here, after = (manifold.expmap(x, (t + h).view(-1, 1, 1) * u) for h in (-1e-5, 0, 1e-5))
    close(point, here)
    close(velocity, (after - before) / 2e-5, 1e-7)
    close(velocity[1], manifold.proju(x, u))
    check_one_direction(lambda *z: torch.stack(manifold.geodesic_flow(*z)), t, x, u)


def test_the_flow_on_a_scaled_manifold():
    scaled, (x, y) = geoopt.Scaled(tsl.Stiefel(), 2.0), frames(2, 6, 2)
    u = scaled.logmap(x, y)
    close(scaled.geodesic_flow(1.0, x, u)[0], y, 1e-9)
    close(scaled.geodesic_flow(0.0, x, u)[1], u)
    close(scaled.dist_lower_bound(x, y), 2 * scaled.base.dist_lower_bound(x, y))


def wiggle(n=6, p=3, dtype=F64):
    """A smooth curve of frames that is no geodesic."""
    a, b, c = torch.randn(3, n, p, dtype=dtype)
    start = 3 * frames(n, p, dtype=dtype)

    def curve(t):
        t = t.view(-1, 1, 1)
        return tsl.Stiefel().projx(start + t.sin() * a + (2 * t).cos() * b / 3 + t * t * c / 3)

    return curve


def fit(manifold, curve, times, method):
    points, velocities = torch.func.jvp(curve, (times,), (torch.ones_like(times),))
    turn = points.mH @ other_representative(manifold, points)
    given = velocities @ turn if method == "hermite" else None
    return tsl.interpolate(manifold, times, points @ turn, given, method)


@each_kind
@each_field
@pytest.mark.parametrize(("method", "order"), [("geodesic", 2), ("spline", 4), ("hermite", 4)])
def test_the_order_of_convergence(kind, method, order, dtype):
    manifold, curve, t = make(kind), wiggle(dtype=dtype), torch.linspace(0, 1, 301, dtype=F64)
    errors = []
    for count in (21, 41):
        even = torch.linspace(0, 1, count, dtype=F64)
        times = even + 0.3 * even * (1 - even)
        fitted = fit(manifold, curve, times, method)
        close(manifold.dist(fitted(times), curve(times)), 0, 1e-9)
        errors.append(manifold.dist(fitted(t), curve(t)).max())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.5)


@pytest.mark.parametrize("count", [2, 3, 4, 12])
def test_on_a_circle_the_spline_is_scipys_however_far_it_winds(count):
    times = np.cumsum(np.linspace(1, 2, count))
    angles, t = 1.2 * times + np.sin(times) / 3, np.linspace(times[0], times[-1], 50)

    def on_circle(angles):
        return torch.tensor(np.stack([np.cos(angles), np.sin(angles)], -1)).unsqueeze(-1)

    curve = tsl.interpolate(tsl.Stiefel(), times, on_circle(angles))
    close(curve(t), on_circle(CubicSpline(times, angles)(t)), 1e-8)


@each_kind
@pytest.mark.parametrize("method", METHODS)
def test_curves_are_batched_and_differentiable(kind, method):
    manifold, times = make(kind), torch.tensor([0, 0.3, 0.5, 1.0], dtype=F64)
    points = torch.stack([wiggle()(times), wiggle()(times)], 1)
    velocities, t = tangents(manifold, points, 1.0), torch.tensor([0.1, 0.4, 0.9], dtype=F64)

    def evaluate(times, points, velocities, t):
        given = velocities if method == "hermite" else None
        return tsl.interpolate(manifold, times, points, given, method)(t)

    both = evaluate(times, points, velocities, t)
    assert both.shape == (3, 2, 6, 3)
    close(both[:, 1], evaluate(times, points[:, 1], velocities[:, 1], t), 1e-9)
    close(evaluate(times, points, velocities, 0.4), both[1])
    single = evaluate(times + 1e6, points.float(), velocities.float(), t + 1e6)
    assert single.dtype == F32
    close(single, both, 1e-4)
    check_one_direction(evaluate, times, points[:, 0].clone(), velocities[:, 0].clone(), t)


def test_hermite_curves_have_the_given_velocities():
    manifold, times = tsl.Stiefel(2.0), torch.tensor([0, 1.0, 3.0], dtype=F64)
    points = wiggle()(times / 3)
    velocities = tangents(manifold, points, 0.5)
    curve = tsl.interpolate(manifold, times, points, velocities)
    close(torch.func.jvp(curve, (times,), (torch.ones_like(times),))[1], velocities, 1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [0, 1, 1]}, "strictly increasing"),
        ({"times": [0, math.nan, 2]}, "finite"),
        ({"times": [0, 1]}, r"shape \(3,\)"),
        ({"times": [0], "points": torch.eye(4, 2)[None]}, "N >= 2"),
        ({"points": torch.full((3, 4, 2), math.nan)}, r"NaN or inf in points\[0\]"),
        ({"velocities": torch.full((3, 4, 2), math.nan)}, r"NaN or inf in velocities\[0\]"),
        ({"velocities": torch.zeros(4, 2)}, "one shape"),
        ({"method": "hermite"}, "Give velocities"),
        ({"method": "cubic"}, "must be one of"),
        ({"t": [0.5, 2.01]}, "within the times, 0 to 2"),
        ({"t": math.nan}, "NaN"),
    ],
)
def test_bad_input(change, message):
    arguments = {"times": [0, 1, 2], "points": torch.eye(4, 2).expand(3, 4, 2), "t": 1} | change
    t = arguments.pop("t")
    with pytest.raises(ValueError, match=message):
        tsl.interpolate(tsl.Stiefel(), **arguments)(t)


@each_kind
def test_zero_rows_are_padding(kind):
    manifold, points = make(kind), frames(5, 7, 3)
    padded = torch.nn.functional.pad(points, (0, 0, 0, 4))
    log = manifold.logmap(padded[0], padded[1:])
    close(log[:, :7], manifold.logmap(points[0], points[1:]), 1e-8)
    results = log, *manifold.geodesic_flow(0.5, padded[0], log), tsl.frechet_mean(manifold, padded)
    close(torch.stack([result[..., 7:, :].abs().max() for result in results]), 0, 1e-14)


@each_kind
def test_the_flow_matching_package(kind):
    """Its licence is non-commercial, so this runs only where the user has installed it."""
    pytest.importorskip("flow_matching")
    from flow_matching.path import GeodesicProbPath
    from flow_matching.path.scheduler import CondOTScheduler
    from flow_matching.solver import RiemannianODESolver

    manifold, (x, y), t = make(kind), frames(2, 8, 9, 3, dtype=F32), torch.rand(8)
    flat = geoopt.ProductManifold((manifold, (9, 3)))
    sample = GeodesicProbPath(CondOTScheduler(), flat).sample(x.flatten(1), y.flatten(1), t)
    point, velocity = manifold.geodesic_flow(t, x, manifold.logmap(x, y))
    close(sample.x_t, point.flatten(1), 1e-5)
    close(sample.dx_t, velocity.flatten(1), 1e-4)

    def towards_y(x, t):
        return flat.logmap(x, y.flatten(1)) / (1 - t)

    end = RiemannianODESolver(flat, towards_y).sample(x.flatten(1), step_size=0.01)
    assert manifold.dist(end.view_as(y), y).max() < 0.01
