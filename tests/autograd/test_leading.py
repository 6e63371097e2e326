"""`LeadingFrame`'s direct gradient, beside torch's SVD and finite differences."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck

import torch_stiefel_log as tsl
from torch_stiefel_log.autograd.maps.factors import DEFAULT_SETTINGS
from torch_stiefel_log.solvers.factors import eigenpairs

from ..support.samples import C64, C128, F32, F64, each_field, leaves

pytestmark = pytest.mark.usefixtures("both_paths")

SHAPES = [(1, 1, 1), (5, 1, 1), (1, 4, 1), (3, 3, 3), (4, 9, 2), (4, 9, 4), (9, 4, 2), (9, 4, 4)]


def with_values(n, m, values, dtype):
    left, right = (torch.linalg.qr(torch.randn(k, len(values), dtype=dtype))[0] for k in (n, m))
    return left * torch.as_tensor(values, dtype=F64) @ right.mH


def by_svd(features, p):
    x = torch.linalg.svd(features, full_matrices=False).U[..., :p]
    loadings = features.mH @ x
    return x * loadings.gather(-2, loadings.abs().argmax(-2, keepdim=True)).sgn().conj()


def value_and_gradient(function, features, b):
    (features,) = leaves(features)
    frame = function(features)
    return frame.detach(), torch.autograd.grad(frame, features, b.to(frame.dtype))[0]


@each_field
@pytest.mark.parametrize("n", [1, 2, 5, 16, 31])
def test_eigenpairs_of_structured_matrices(n, dtype):
    z = torch.randn(n, n, dtype=dtype)
    graded = z * torch.logspace(0, -30, n, dtype=F64)
    factors = [
        z,
        z[:, :1] * torch.ones(n),
        graded,
        1e38 * z,
        1e-45 * z,
        0 * z,
        torch.eye(n) + 0 * z,
    ]
    factors = torch.stack([*factors, z * (z.real > 1), torch.eye(n).flip(0) + 1e-9 * z])
    a = factors.mH @ factors
    values, vectors = eigenpairs(DEFAULT_SETTINGS, a)
    # LAPACK's own tests allow 50 n roundings.
    limit = 50 * n * torch.finfo(F64).eps
    errors = torch.linalg.matrix_norm(a @ vectors - vectors * values.unsqueeze(-2))
    assert (errors <= limit * torch.linalg.matrix_norm(a)).all()
    assert torch.linalg.matrix_norm(vectors.mH @ vectors - torch.eye(n)).max() <= limit
    assert (values.diff() >= 0).all()


@each_field
@pytest.mark.parametrize(("n", "m", "p"), SHAPES)
def test_derivatives_against_finite_differences(n, m, p, dtype):
    features = leaves(with_values(n, m, torch.linspace(2, 1, min(n, m)).tolist(), dtype))
    assert gradcheck(tsl.nn.LeadingFrame(p), features, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(tsl.nn.LeadingFrame(p), features, fast_mode=True)


@given(
    shape=st.sampled_from(SHAPES),
    dtype=st.sampled_from([F32, C64]),
    last=st.sampled_from([0.5, 1e-2, 3e-4, 3e-5]),
    scale=st.sampled_from([1e-27, 1, 1e30]),
)
def test_single_precision_keeps_its_digits_at_any_scale_and_spread(shape, dtype, last, scale):
    (n, m, p), double = shape, torch.promote_types(dtype, F64)
    values = scale * last ** torch.linspace(0, 1, min(n, m), dtype=F64)
    features, b = with_values(n, m, values, double).to(dtype), torch.randn(n, p, dtype=dtype)
    found = value_and_gradient(tsl.nn.LeadingFrame(p), features, b)
    exact = value_and_gradient(lambda z: by_svd(z, p), features.to(double) / scale, b)
    # A few roundings of the result, since the work is in double precision.
    for ours, theirs, unit in zip(found, exact, (1, scale), strict=True):
        assert (ours.to(double) * unit - theirs).norm() <= 2e-6 * max(1, theirs.norm())


def assert_the_modes_agree(layer, features):
    """Forward mode takes the local model, and reverse mode the direct gradient."""
    direction, b = torch.randn_like(features), torch.randn_like(layer(features))
    forward = (b.conj() * torch.func.jvp(layer, (features,), (direction,))[1]).real.sum((1, 2))
    reverse = (value_and_gradient(layer, features, b)[1].conj() * direction).real.sum((1, 2))
    torch.testing.assert_close(forward, reverse, atol=1e-3, rtol=1e-3)
    return reverse


@pytest.mark.parametrize("dtype", [F32, F64, C64, C128])
@pytest.mark.parametrize(("n", "m"), [(4, 9), (9, 4)])
def test_ties_and_clear_items_share_a_batch(n, m, dtype):
    spectra = [[4, 3, 2, 1], [2, 2, 1, 0.5], [3, 2, 1, 1], [1, 0, 0, 0], [0, 0, 0, 0]]
    double = torch.promote_types(dtype, F64)
    features = torch.stack([with_values(n, m, each, double) for each in spectra]).to(dtype)
    # The gaps that are no ties are at least 0.5.
    assert assert_the_modes_agree(tsl.nn.LeadingFrame(3), features).abs().max() < 100


@pytest.mark.parametrize("dtype", [F32, C64])
def test_both_modes_follow_the_sign_that_the_value_chose(dtype):
    """Each sample has its negative beside it, so only rounding picks the largest loading."""
    half = torch.randn(50, 5, 4, dtype=dtype)
    assert_the_modes_agree(tsl.nn.LeadingFrame(2), torch.cat([half, -half], -1))


@pytest.mark.parametrize("dtype", [F32, C64])
@pytest.mark.parametrize("shape", [(1, 1), (3, 5), (5, 3)])
def test_denormal_features_have_no_gradient(shape, dtype):
    features, b = 1e-39 * torch.randn(shape, dtype=dtype), torch.randn(shape[0], 1, dtype=dtype)
    assert not value_and_gradient(tsl.nn.LeadingFrame(1), features, b)[1].any()
