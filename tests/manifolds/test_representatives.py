"""`orthonormalise`, `align`, `transport` and `chordal_dist`."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import orthogonal_procrustes

import torch_stiefel_log as tsl

import geoopt

from ..support.samples import (
    C64,
    C128,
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
    near,
    other_representative,
    tangents,
)


def projector(a):
    return a @ torch.linalg.pinv(a)


@each_kind
@each_field
def test_orthonormalise_is_gram_schmidt(kind, dtype):
    manifold, a = make(kind), torch.randn(4, 8, 3, dtype=dtype)
    frame = manifold.orthonormalise(a)
    close(frame, a @ torch.linalg.inv(torch.linalg.cholesky(a.mH @ a, upper=True)))
    close(manifold.orthonormalise(frame), frame, 1e-14)
    close(manifold.orthonormalise(a * torch.tensor([1e-200, 1, 1e200], dtype=F64)), frame)
    check_one_direction(manifold.orthonormalise, a)


def test_the_advice_for_a_raw_flag_keeps_its_line():
    manifold, a = tsl.Flag((1, 2)), torch.randn(8, 3, dtype=F64)
    with pytest.raises(ValueError, match=r"For a flag or a subspace.*orthonormalise"):
        manifold.dist(a, frames(8, 3))
    for rank in (1, 3):
        close(projector(manifold.orthonormalise(a)[:, :rank]), projector(a[:, :rank]))
    assert tsl.principal_angles(manifold.projx(a)[:, :1], a[:, :1] / a[:, 0].norm()) > 0.01


def test_the_advice_for_principal_angles_invents_no_angle():
    a, y = torch.randn(6, 2, dtype=F64) @ torch.randn(2, 3, dtype=F64), frames(6, 3)
    with pytest.raises(ValueError, match="orthonormalise"):
        tsl.principal_angles(a, y)
    with pytest.raises(ValueError, match="Column 2 of a, counting from 0, depends"):
        tsl.Grassmann().orthonormalise(a)
    assert tsl.principal_angles(tsl.Grassmann().orthonormalise(a[:, :2]), y).shape == (2,)


@given(
    dtype=st.sampled_from([F32, F64, C64, C128]),
    n=st.sampled_from([5, 40, 3000]),
    column=st.integers(0, 4),
    how=st.sampled_from(["zero", "repeat", "mix", "small difference"]),
)
def test_the_first_dependent_column_is_named(dtype, n, column, how):
    torch.manual_seed(n + column)
    a = torch.randn(3, n, 5, dtype=dtype)
    if how == "small difference" and column >= 2:
        a[1, :, 1] = a[1, :, 0] + 1e-3 * a[1, :, column]
    elif how == "repeat" and column:
        a[1, :, column] = a[1, :, 0]
    else:
        a[1, :, column] = a[1, :, :column] @ torch.randn(column, dtype=dtype) * (how != "zero")
    a[1, :, column + 1 :] = 0
    with pytest.raises(ValueError, match=rf"^a\[1\]: .* Column {column} of a\[1\]"):
        tsl.Stiefel().orthonormalise(a)


@pytest.mark.parametrize(("dtype", "condition"), [(F32, 1e4), (F64, 1e12)])
def test_ill_conditioned_columns_are_not_dependent(dtype, condition):
    values = torch.logspace(0, -math.log10(condition), 6, dtype=F64)
    a = (frames(20, 50, 6) * values @ frames(20, 6, 6)).to(dtype)
    frame, rounding = tsl.Stiefel().orthonormalise(a), 20 * torch.finfo(dtype).eps
    close(frame.mT @ frame, torch.eye(6), rounding)
    close(frame @ (frame.mT @ a).triu(), a, rounding)


def test_align_is_procrustes_in_each_block():
    y, to = frames(2, 7, 3)
    blocks = zip(y.split((1, 2), 1), to.split((1, 2), 1), strict=True)
    turned = [
        b @ torch.from_numpy(orthogonal_procrustes(b.numpy(), t.numpy())[0]) for b, t in blocks
    ]
    close(tsl.Flag((1, 2)).align(y, to), torch.cat(turned, 1))
    assert torch.equal(tsl.Stiefel().align(y, to.expand(2, 7, 3)), y.expand(2, 7, 3))


@each_kind
@each_field
def test_align_forgets_the_frame_and_keeps_the_point(kind, dtype):
    manifold, y, to = make(kind), frames(5, 7, 3, dtype=dtype), frames(7, 3, dtype=dtype)
    aligned, other = manifold.align(y, to), other_representative(manifold, y)
    close(manifold.dist(aligned, y), 0)
    close(manifold.align(other, to), aligned)
    close(manifold.align(other, y), y)
    assert ((aligned - to).norm(dim=(1, 2)) <= (other - to).norm(dim=(1, 2)) + 1e-12).all()
    check_one_direction(manifold.align, y, to)
    check_one_direction(manifold.align, other, y)  # where all singular values are equal


def test_align_chooses_a_frame_at_right_angles():
    y, to = leaves(*torch.eye(6, dtype=F64).split(3, 1))
    aligned = tsl.Flag((1, 2)).align(y, to)
    close(tsl.Flag((1, 2)).dist(aligned, y), 0)
    assert all(z.isfinite().all() for z in torch.autograd.grad(aligned.sum(), (y, to)))


@each_kind
@each_field
@pytest.mark.usefixtures("both_paths")
def test_transport_arrives_at_the_users_frame(kind, dtype):
    manifold, x = make(kind), frames(3, 7, 3, dtype=dtype)
    y, v = near(manifold, x, 0.9), tangents(manifold, x, 1.0)
    carried = manifold.transport(x, y, v)
    manifold.assert_check_vector_on_tangent(y, carried)
    close(manifold.norm(y, carried), 1, 1e-9)
    close(manifold.transport(y, x, carried), v, 1e-9)
    close(manifold.transport(x, y, manifold.logmap(x, y)), -manifold.logmap(y, x), 1e-9)
    turn_x, turn_y = (z.mH @ other_representative(manifold, z) for z in (x, y))
    close(manifold.transport(x @ turn_x, y @ turn_y, v @ turn_x), carried @ turn_y, 1e-9)
    check_one_direction(manifold.transport, x[0], y[0], v)


def test_transport_on_a_sphere_is_the_closed_form():
    (x, y), manifold = frames(2, 4, 1), tsl.Stiefel()
    v = tangents(manifold, x, 1.0)
    close(manifold.transport(x, y, v), v - (y.T @ v) / (1 + x.T @ y) * (x + y))


def test_only_transport_follows_a_flipped_frame():
    manifold, x = tsl.Grassmann(), frames(6, 2)
    v = tangents(manifold, x, 0.3)
    close(manifold.transp(x, -x, v), v)
    close(manifold.transport(x, -x, v), -v)
    close(manifold.dist(manifold.expmap(-x, -v), manifold.expmap(x, v)), 0)
    assert "`transport`" in manifold.transp.__doc__


@each_kind
@each_field
def test_chordal_dist_is_that_of_the_frames_or_projectors(kind, dtype):
    manifold, x, y = (
        make(kind, alpha0=4),
        frames(2, 1, 7, 3, dtype=dtype),
        frames(5, 7, 3, dtype=dtype),
    )
    square = (x - y).norm(dim=(2, 3)) ** 2
    if kind != "stiefel":
        blocks = zip(*(z.split(manifold.blocks or 3, -1) for z in (x, y)), strict=True)
        square = sum((projector(a) - projector(b)).norm(dim=(2, 3)) ** 2 / 2 for a, b in blocks)
    close(manifold.chordal_dist(x, other_representative(manifold, y)), 2 * square.sqrt())
    assert manifold.chordal_dist(x, y, keepdim=True).shape == (2, 5, 1, 1)
    check_one_direction(manifold.chordal_dist, x, y)


@each_kind
def test_the_chordal_mean_minimises_its_squares(kind):
    manifold = make(kind)
    points, weights = cluster(manifold, 6, 7, 3), torch.rand(6, dtype=F64)
    (mean,) = leaves(tsl.chordal_mean(manifold, points, weights))
    close(torch.autograd.grad(weights @ manifold.chordal_dist(mean, points) ** 2, mean)[0], 0, 1e-8)


@each_kind
@pytest.mark.parametrize(("dtype", "length"), [(F64, 1e-12), (C128, 1e-12), (F32, 1e-4)])
def test_chordal_dist_is_accurate_for_close_points(kind, dtype, length):
    manifold = make(kind, alpha=1.0)
    x = frames(20, 30, 3, dtype=C128 if dtype.is_complex else F64)
    close(manifold.chordal_dist(x.to(dtype), near(manifold, x, length).to(dtype)) / length, 1, 1e-2)
    x, same = leaves(x.to(dtype), other_representative(manifold, x).to(dtype))
    zero = manifold.chordal_dist(x, same)
    assert not any(z.any() for z in (zero, *torch.autograd.grad(zero.sum(), (x, same))))


@each_kind
def test_under_scaled_only_the_distance_changes(kind):
    manifold, x = make(kind), frames(7, 3)
    scaled = geoopt.Scaled(geoopt.Scaled(manifold, 2.0), 1.5, learnable=True).double()
    y, v = near(manifold, x, 0.8), tangents(manifold, x, 1.0)
    close(scaled.chordal_dist(x, y), 3 * manifold.chordal_dist(x, y), 1e-6)
    close(scaled.transport(x, y, scaled.logmap(x, y)), -scaled.logmap(y, x), 1e-8)
    close(scaled.align(y, x), manifold.align(y, x))
    close(scaled.orthonormalise(v), manifold.orthonormalise(v))
    pair = torch.stack([x, y])
    close(tsl.tangent_mean(scaled, pair, [-1, 2]), tsl.tangent_mean(manifold, pair, [-1, 2]))


@pytest.mark.parametrize("name", ["orthonormalise", "align", "chordal_dist", "transport"])
def test_second_derivatives_half_precision_and_empty_batches(name):
    manifold, x = make("flag"), frames(4, 3)
    count = {"orthonormalise": 1, "transport": 3}.get(name, 2)
    method, inputs = (
        getattr(manifold, name),
        (x, near(manifold, x, 0.7), torch.randn_like(x))[:count],
    )
    assert torch.autograd.gradgradcheck(method, leaves(*inputs), atol=1e-4, fast_mode=True)
    half = method(*(z.half() for z in inputs))
    assert half.dtype == torch.float16
    close(half, method(*inputs), 1e-2)
    assert len(method(*(z.expand(0, 4, 3) for z in inputs))) == 0
    with pytest.raises(ValueError, match=r"NaN or inf in (a|to|y|v)\b"):
        method(*inputs[:-1], x * math.nan)
