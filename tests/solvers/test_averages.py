"""The Frechet mean and the chordal mean, on the core beside the torch path."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_stiefel_log as tsl
from torch_stiefel_log.autograd.maps import average as shared

from ..support.samples import (
    C64,
    C128,
    F32,
    F64,
    KINDS,
    NATIVE,
    TORCH,
    close,
    cluster,
    each_kind,
    frames,
    leaves,
    make,
    needs_core,
)

pytestmark = needs_core

AVERAGES = [tsl.frechet_mean, tsl.chordal_mean]
each_average = pytest.mark.parametrize("average", AVERAGES)
each_side = pytest.mark.parametrize("options", [NATIVE, TORCH], ids=["core", "torch"])


def with_gradients(average, manifold, points, weights, **keywords):
    inputs = leaves(points, weights)
    mean = average(manifold, *inputs, **keywords)
    return mean.detach(), *torch.autograd.grad((mean + 0.3).abs().square().sin().sum(), inputs)


def assert_sides_agree(average, kind, points, weights, alpha=0.8, **keywords):
    """The bounds are a few times the derivative's goal, which is 5e-9 or 1e-5."""
    manifolds = (make(kind, points.shape[-1], alpha, options=each) for each in (NATIVE, TORCH))
    sides = [with_gradients(average, each, points, weights, **keywords) for each in manifolds]
    for ours, theirs in zip(*sides, strict=True):
        assert ours.dtype == theirs.dtype
        size = 1 + float(theirs.to(C128).norm())
        close(ours, theirs, size * (1e-7 if points.dtype in (F64, C128) else 1e-4))


@settings(max_examples=25)
@given(
    average=st.sampled_from(AVERAGES),
    kind=st.sampled_from([*KINDS, "full flag"]),
    p=st.sampled_from([1, 2, 3, 4, 5, 9]),
    spare=st.sampled_from([0, 1, 2, 5, 20]),
    alpha=st.sampled_from([0.3, 0.5, 1.0, 1.8]),
    dtype=st.sampled_from([F32, F64, C64, C128]),
    members=st.integers(1, 6),
    dim=st.sampled_from([0, 1, 2]),
    scale=st.sampled_from([1e-20, 1, 1e20]),
    drift=st.sampled_from([0, 1e-4]),
    seed=st.integers(0, 10**6),
)
def test_values_and_gradients_agree(
    average, kind, p, spare, alpha, dtype, members, dim, scale, drift, seed
):
    """Two sets of weights share each set of points. Some weights are zero, and some masked."""
    torch.manual_seed(seed)
    points = cluster(make(kind, p, alpha), 3, 1, members, p + spare, p, radius=0.5, dtype=dtype)
    points += drift * torch.randn_like(points)
    weights = torch.rand(3, 2, members, dtype=dtype.to_real()) + 0.1
    weights[..., :-1] *= torch.rand(3, 2, members - 1) < 0.8
    mask = torch.rand(3, 1, members) < 0.8
    mask[..., -1] = True
    points[~mask] = math.nan
    points, weights, mask = (z.movedim(2, dim) for z in (points, weights, mask))

    def scaled(manifold, points, weights):
        return average(manifold, points, scale * weights, dim=dim, mask=mask)

    assert_sides_agree(scaled, kind, points, weights, alpha)


@each_average
@each_kind
def test_spread_sets_reach_the_same_local_minimum(average, kind):
    assert_sides_agree(average, kind, frames(3, 5, 9, 3), torch.rand(3, 5, dtype=F64) + 0.1, 0.5)


@each_average
@each_kind
@pytest.mark.parametrize("n", [3, 9])
@pytest.mark.parametrize("members", [1, 2, 5])
def test_the_core_takes_ordinary_sets_whole(average, kind, n, members, monkeypatch):
    for name in ("checked_sets", "arrange"):
        monkeypatch.setattr(shared, name, lambda *_, **__: pytest.fail("torch was asked"))
    manifold = make(kind, options=NATIVE)
    points = cluster(manifold, 4, members, n, 3, dtype=F32)
    _, at_points, _ = with_gradients(average, manifold, points, torch.rand(members) + 0.1)
    assert at_points.any()


@each_average
@each_kind
def test_a_set_that_the_core_declines_keeps_its_place(average, kind):
    """In single precision the first share is zero, so the second member is the anchor."""
    points, weights = cluster(make(kind), 2, 3, 4, 8, 3, dtype=F32), torch.rand(2, 3, 4) + 0.1
    weights[1, 1] = torch.tensor([1e-44, 1e3, 2e3, 1e3])
    assert_sides_agree(average, kind, points, weights)


@each_average
@each_kind
@each_side
def test_rows_of_padding_stay_zero(average, kind, options):
    points = torch.nn.functional.pad(frames(4, 5, 7, 3), (0, 0, 0, 2))
    close(average(make(kind, alpha=0.5, options=options), points)[:, 7:], 0, 1e-12)


@each_side
def test_a_member_of_no_weight_may_lie_at_a_right_angle(options):
    manifold = tsl.Grassmann(options=options)
    points = torch.nn.functional.pad(cluster(manifold, 4, 5, 2), (0, 0, 0, 2))
    points[3, :, 1] = torch.eye(7, dtype=F64)[6]
    weights = torch.tensor([1.0, 2, 3, 0], dtype=F64)
    found = with_gradients(tsl.frechet_mean, manifold, points, weights)
    alone = with_gradients(tsl.frechet_mean, manifold, points[:3], weights[:3])
    close(found[1][:3], alone[1], 1e-7)
    assert found[2].isfinite().all()


@each_average
@each_side
def test_errors_name_items_by_the_callers_dimensions(average, options):
    manifold = tsl.Grassmann(options=options)
    points, weights = cluster(manifold, 2, 3, 6, 2).transpose(0, 1), torch.ones(3, 2)
    weights[2, 1] = -1
    with pytest.raises(ValueError, match=r"weights\[2, 1\]: negative"):
        average(manifold, points, weights, dim=0)
    weights[:, 1] = 0
    with pytest.raises(ValueError, match=r"set\[1\]: no member counts"):
        average(manifold, points, weights, dim=0)
    points[2, 0] *= 2
    with pytest.raises(ValueError, match=r"points\[2, 0\]: off the manifold"):
        average(manifold, points, dim=0)


@each_average
@each_side
@pytest.mark.parametrize("members", [2, 3])
def test_members_of_both_components_are_refused(average, options, members):
    points = cluster(tsl.Stiefel(), 2, members, 3, 3)
    points[1, 1, :, 0] *= -1
    with pytest.raises(ValueError, match=r"member\[1, 1\]: the frames lie in different comp"):
        average(tsl.Stiefel(options=options), points)


@each_side
def test_a_tied_chordal_mean_has_no_gradient(options):
    (points,) = leaves(torch.eye(3, dtype=F64)[:2].unsqueeze(2))
    mean = tsl.chordal_mean(tsl.Grassmann(options=options), points)
    close(mean[2], 0)
    with pytest.raises(tsl.ConvergenceError, match="not isolated"):
        (mean * torch.randn_like(mean)).sum().backward()


@pytest.mark.parametrize("average", [*AVERAGES, tsl.frechet_median])
@each_side
@pytest.mark.parametrize("dtype", [F32, F64, C128])
@pytest.mark.parametrize("n", [1, 2])
def test_the_average_of_the_whole_space_is_its_first_member(average, options, dtype, n):
    (points,) = leaves(frames(60, 4, n, n, dtype=dtype))
    b = torch.randn_like(points[:, 0])
    (found,) = torch.autograd.grad(average(tsl.Grassmann(options=options), points), points, b)
    close(found[:, 0], tsl.Stiefel().proju(points[:, 0].detach(), b), 1e-4)
    close(found[:, 1:], 0, 1e-4)
