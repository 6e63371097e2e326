"""Nodes that would put a curve or a surface far off. An unexpected warning is an error."""

import re
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import torch_stiefel_log as tsl

from ..support.lines import LINES, lines
from ..support.samples import F32, F64, close, cluster, each_kind, make

JUMPS = [[0, 0.75], [-0.8, 1.55]]  # all neighbours are 0.8 apart, the last pair the other way round


@pytest.mark.parametrize("method", ["spline", "geodesic"])
def test_a_jump_inside_a_cell_is_named_and_a_further_node_mends_it(method):
    named = r"^points\[0, 0\] and points\[0, 1\]: .* of axes\[0\].* to axes\[1\]"
    with pytest.warns(RuntimeWarning, match=named):
        surface = tsl.interpolate_grid(LINES, [[0, 1], [0, 1]], lines(JUMPS), method)
    with pytest.warns(RuntimeWarning, match=r"^queries\[1\]: .* along axes\[1\]"):
        surface([[0.1, 0.5], [0.51, 0.5]])
    finer = lines([[0, 0.375, 0.75], [-0.8, 0.375, 1.55]])
    surface = tsl.interpolate_grid(LINES, [[0, 1], [0, 0.5, 1]], finer, method)
    close(LINES.dist(surface([[s / 20, 0.5] for s in range(21)]), lines(0.375)), 0, 1e-8)


@pytest.mark.parametrize(("along", "across"), [(0, 1), (0, 2), (1, 2)])
def test_a_jump_is_found_between_any_two_axes_and_in_a_batch(along, across):
    angles = torch.zeros(2, 2, 2, 2, dtype=F64)
    angles.movedim((along, across), (0, 1))[:, :, 0, 1] = torch.tensor(JUMPS)
    named = rf"^points\[0, 0, 0, 1\] and [^;]* of axes\[{along}\].* to axes\[{across}\]"
    with pytest.warns(RuntimeWarning) as caught:
        tsl.interpolate_grid(LINES, [[0, 1]] * 3, lines(angles))
    assert any(re.match(named, str(each.message)) for each in caught)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_the_warning_comes_where_scipys_spline_of_the_angle_passes_the_limit(seed):
    """A spline may also overshoot the limit, and come back, between two nodes."""
    random = np.random.default_rng(seed)
    gaps = np.cumsum([random.uniform(0.5, 1.5), *random.uniform(-0.7, 0.7, 3)])
    widest = np.abs(CubicSpline(range(4), gaps)(np.linspace(0, 3, 301))).max()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tsl.interpolate_grid(LINES, [range(4), [0, 1]], lines(np.outer(gaps, [-0.3, 0.7])))
    assert bool(caught) == (widest > 1.56) or 1.55 < widest < 1.57


@each_kind
def test_columns_that_turn_half_way_round_a_cell_are_found(kind):
    manifold, turn = make(kind), 2 if kind == "stiefel" else 1
    points = torch.eye(6, 3, dtype=F64).repeat(2, 2, 1, 1)
    angles = turn * torch.tensor(JUMPS, dtype=F64)
    points[..., 0, 0], points[..., 5, 0] = angles.cos(), angles.sin()
    with pytest.warns(RuntimeWarning, match="may jump inside that cell"):
        tsl.interpolate_grid(manifold, [[0, 1], [0, 1]], points)


def test_a_surface_still_passes_vmap():
    points = lines(torch.rand(2, 3, 3))

    def middle(points):
        return tsl.interpolate_grid(LINES, [range(3)] * 2, points)([0.5, 1.5])

    close(torch.func.vmap(middle)(points)[1], middle(points[1]))


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("twin", [0.3, float(np.float32(0.3))])
def test_times_a_rounding_apart_are_named_and_dropping_one_mends_it(twin, dtype):
    times = np.union1d(np.linspace(0, 1, 11), [twin])
    points = lines(np.sin(times)).to(dtype)
    with pytest.warns(RuntimeWarning, match=r"^times\[3\] and times\[4\]: .* so close"):
        tsl.interpolate(LINES, times, points)
    with pytest.warns(RuntimeWarning, match=r"^axes\[1\]\[3\] and axes\[1\]\[4\]: "):
        tsl.interpolate_grid(LINES, [[0, 1], times], points.expand(2, -1, -1, -1))
    kept, t = np.arange(12) != 3, np.linspace(0, 1, 41)
    curve = tsl.interpolate(LINES, times[kept], points[kept])
    close(LINES.dist(curve(t), lines(np.sin(t)).to(dtype)), 0, 1e-4)


def test_close_times_are_quiet_where_their_slope_is_not_used():
    times, points = [0, 1, 1 + 1e-12, 2], lines([0, 0.5, 0.5, 1])
    tsl.interpolate(LINES, times, points, method="geodesic", extrapolate=True)
    tsl.interpolate(LINES, times, points, torch.zeros_like(points))
    tsl.interpolate(LINES, [1e-12, 1e-8, 1e-4, 1], points)
    with pytest.warns(RuntimeWarning, match=r"^times\[1\] and times\[2\]"):
        tsl.interpolate(LINES, times[:3], points[:3], method="geodesic", extrapolate=True)


@each_kind
def test_the_tangent_mean_ignores_the_sign_of_the_weights(kind):
    manifold, weights = make(kind), torch.tensor([0.7, 0.7, -0.9, 0.01, 0], dtype=F64)
    points = cluster(manifold, 5, 6, 3)
    means = (tsl.tangent_mean(manifold, points, sign * weights) for sign in (1, -1))
    close(*means)
