"""The direct gradients of the block polar factor, and of the maps that take one."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_stiefel_log as tsl
from torch_stiefel_log.autograd.function import SmoothMap
from torch_stiefel_log.autograd.maps import factors, representatives
from torch_stiefel_log.manifolds.factors import map_frame

from ..support.samples import (
    C64,
    C128,
    F32,
    F64,
    check_one_direction,
    close,
    each_field,
    each_kind,
    frames,
    leaves,
    make,
)

pytestmark = pytest.mark.usefixtures("both_paths")

MAPS = factors.Polar, factors.MappedFrame, representatives.GramSchmidt, representatives.Align


def results(function, *inputs):
    """The value, and the gradients of a fixed linear function of it."""
    inputs, generator = leaves(*inputs), torch.Generator().manual_seed(0)
    value = function(*inputs)
    probe = torch.randn(value.shape, dtype=value.dtype, generator=generator)
    return [value.detach(), *torch.autograd.grad(value, inputs, probe)]


def assert_is_the_models(function, *inputs, roundings=100):
    """Each item's gradient is the one that autograd takes through the map's model."""
    direct = results(function, *inputs)
    with pytest.MonkeyPatch.context() as patch:
        for smooth in MAPS:
            patch.setattr(smooth, "pullback", SmoothMap.pullback)
        careful = results(function, *inputs)
    for ours, theirs in zip(direct, careful, strict=True):
        size = theirs.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(ours.dtype).tiny)
        close(ours / size, theirs / size, roundings * torch.finfo(ours.dtype).eps)


def with_values(n, values, dtype=F64):
    """Matrices with these rows of singular values."""
    values = torch.tensor(values, dtype=F64)
    (count, p), wide = values.shape, C128 if dtype.is_complex else F64
    left, right = frames(count, n, p, dtype=wide), frames(count, p, p, dtype=wide)
    return (left * values.unsqueeze(1) @ right).to(dtype)


@given(
    blocks=st.lists(st.integers(1, 3), min_size=1, max_size=3).map(tuple),
    spare=st.sampled_from([0, 1, 9]),
    dtype=st.sampled_from([F32, F64, C64, C128]),
    condition=st.sampled_from([1, 3, 1e3]),
    seed=st.integers(0, 10**6),
)
def test_the_factor_and_its_gradient(blocks, spare, dtype, condition, seed):
    """At a condition number of one, all singular values are tied."""
    torch.manual_seed(seed)
    manifold, p = tsl.Flag(blocks), sum(blocks)
    a = with_values(p + spare, [[condition ** (-k / p) for k in range(p)]] * 2, dtype)
    x, roundings = torch.eye(p, dtype=dtype).expand(2, p, p), 100 * condition
    q, error = map_frame(manifold, a, x), roundings * torch.finfo(dtype).eps
    r = q.mH @ a
    close(q.mH @ q, x, 100 * torch.finfo(dtype).eps)
    close(q @ r, a, error)
    for block in manifold._geometry(x).block_slices:
        close(r[:, block.stop :, block], 0, error)
        close(r[:, block, block], r[:, block, block].mH, error)
        assert (torch.linalg.eigvalsh(r[:, block, block]) > 0).all()
    assert_is_the_models(lambda z: map_frame(manifold, z, x), a, roundings=roundings)
    assert_is_the_models(manifold.projx, a, roundings=roundings)
    assert_is_the_models(manifold.orthonormalise, a, roundings=roundings)


@pytest.mark.parametrize("dtype", [F32, F64, C128])
def test_low_rank_and_extreme_scales_beside_ordinary_items(dtype):
    huge = 1e25 if dtype == F32 else 1e200
    scaled = [[1, 2, 3], [huge, huge, 2 * huge], [1 / huge, 2 / huge, 3 / huge]]
    a, manifold = with_values(6, [*scaled, [1, 1, 0], [0, 0, 0]], dtype), tsl.Flag((1, 2))
    assert_is_the_models(manifold.projx, a)
    assert_is_the_models(manifold.orthonormalise, a[:3])
    a[3, :, 1:] = 0
    x = torch.eye(3, dtype=dtype).expand(5, 3, 3)
    assert_is_the_models(lambda z: map_frame(manifold, z, x), a)
    q = map_frame(manifold, a, x)
    close(q.mH @ q, x, 100 * torch.finfo(dtype).eps)


@each_field
def test_align_at_right_angles_beside_ordinary_items(dtype):
    y, to = frames(2, 4, 6, 3, dtype=dtype)
    axes = torch.eye(6, dtype=dtype)
    y[1:], to[1], to[2], to[3] = axes[:, :3], axes[:, 3:], axes[:, [0, 2, 4]], axes[:, :3]
    assert_is_the_models(tsl.Flag((1, 2)).align, y, to)


@each_kind
@each_field
@pytest.mark.parametrize("drift", [0, 1e-3])
def test_finite_differences_with_broadcasting_and_drift(kind, dtype, drift):
    manifold, matrices = make(kind), torch.randn(4, 5, 7, dtype=dtype)
    x, to = (z + drift * torch.randn_like(z) for z in frames(2, 4, 7, 3, dtype=dtype))
    check_one_direction(lambda *given: map_frame(manifold, *given), matrices, x[:2, None])
    check_one_direction(manifold.align, x[:2, None], to)


def test_ordinary_items_need_no_model(monkeypatch):
    monkeypatch.setattr(torch.autograd, "grad", None)
    manifold, layer = tsl.Flag((1, 2)), tsl.nn.FrameMap(tsl.Flag((1, 2)), 9, 6, dtype=F64)
    (a,) = leaves(torch.randn(8, 9, 3, dtype=F64))
    layer(manifold.align(manifold.projx(a), manifold.orthonormalise(a))).sum().backward()
    assert a.grad.any()
