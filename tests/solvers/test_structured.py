"""Frames that are mostly axes, or repeat their entries. LAPACK underflows on such matrices."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_stiefel_log as tsl

from ..support.samples import C64, C128, F32, F64, close, leaves


def turned(x, row, other, angle):
    """x after a rotation in the plane of two rows."""
    y, cos, sin = x.clone(), math.cos(angle), math.sin(angle)
    y[row], y[other] = cos * x[row] - sin * x[other], sin * x[row] + cos * x[other]
    return y


# Which of these make a float32 eigh fail depends on the processor.
@pytest.mark.parametrize(("n", "p"), [(80, 66), (70, 65), (72, 68)])
@pytest.mark.parametrize("angle", [2.4, 2.7])
def test_one_turned_column_of_a_wide_frame(n, p, angle):
    x = torch.eye(n, p)
    close(tsl.Stiefel().dist(x, turned(x, 0, p, angle)), angle, 1e-5)


def test_a_complex_basis_whose_triangle_underflows():
    mirror = torch.eye(133, dtype=C64) - 2 / 133
    y = mirror @ turned(torch.eye(133, 65, dtype=C64), 0, 65, 2.5)
    small = torch.eye(3, 2, dtype=C128)
    expected = tsl.Stiefel().dist(small, turned(small, 0, 2, 2.5))
    close(tsl.Stiefel().dist(mirror[:, :65], y), expected, 1e-4)


@st.composite
def pairs(draw, dtypes, further):
    """Two wide frames, apart by a steep plane rotation and up to so many `further` ones."""
    p, dtype = draw(st.integers(65, 70)), draw(st.sampled_from(dtypes))
    n = p + draw(st.sampled_from([4, 5, 1, 14, p + 3]))
    y = torch.eye(n, p, dtype=dtype)
    angles = st.sampled_from([2.4, 1.0, math.pi / 2, 1e-10, 1e-22, 1e-41])
    y = turned(y, 0, p, draw(st.sampled_from([2.4, 2.5, 2.7, 2.1])))
    for column in draw(st.lists(st.integers(1, p - 1), max_size=further, unique=True)):
        y = turned(y, column, draw(st.integers(p, n - 1)), draw(angles))
    # A reflection in the diagonal gives every column the same few entries.
    mirror = torch.eye(n, dtype=dtype) - draw(st.sampled_from([0, 0, 2 / n]))
    return mirror[:, :p], mirror @ y


def check_pair(manifold, x, y):
    atol = 1e-7 if x.dtype in (F64, C128) else 2e-3
    log = manifold.logmap(x, y)
    end = manifold.expmap(x, log)
    close(*((end, y) if manifold.name == "Stiefel" else (end @ end.mH, y @ y.mH)), atol)
    assert manifold.dist_lower_bound(x, y) <= manifold.norm(x, log) + atol
    close(tsl.principal_angles(x, y).cos().square().sum(), (x.mH @ y).norm() ** 2, atol)
    inputs = leaves(x, y)
    at_x, _ = torch.autograd.grad(manifold.dist2(*inputs), inputs)
    close(manifold.egrad2rgrad(x, at_x), -2 * log, atol)


@settings(max_examples=20)
@given(pair=pairs([F32], further=1))
def test_wide_structured_pairs(pair):
    check_pair(tsl.Stiefel(), *pair)


@pytest.mark.slow
@settings(max_examples=100)
@given(
    pair=pairs([F32, C64, F64, C128], further=2),
    manifold=st.sampled_from([tsl.Stiefel(), tsl.Stiefel(1.0), tsl.Grassmann()]),
)
def test_many_wide_structured_pairs(pair, manifold):
    check_pair(manifold, *pair)


@pytest.mark.parametrize("shape", [(6, 3), (16, 8), (90, 66)], ids=str)
@pytest.mark.parametrize("dtype", [F32, C64, C128], ids=str)
@settings(max_examples=8)
@given(
    rank=st.integers(1, 3),
    dust=st.sampled_from([0, 1e-3, 1e3]),
    seed=st.integers(0, 99),
)
def test_repetitive_features_give_frames(shape, dtype, rank, dust, seed):
    torch.manual_seed(seed)
    rows, columns = (torch.randint(rank, (size,)) for size in shape)
    a = torch.randn(rank, rank, dtype=dtype).triu()[rows][:, columns]
    a = a + torch.randn_like(a) * (dust * torch.finfo(dtype).tiny)
    for frame_of in (tsl.Stiefel().projx, tsl.nn.LeadingFrame(3)):
        (features,) = leaves(a)
        frame = frame_of(features)
        close(frame.mH @ frame, torch.eye(frame.shape[1]), 1e-5)
        close(frame @ (frame.mH @ a), a, 1e-4)
        assert torch.autograd.grad(frame.real.sum(), features)[0].isfinite().all()
