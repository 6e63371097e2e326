"""eigh, SVD and QR by both routes, on matrices that LAPACK or a Gram matrix finds hard."""

import re
from unittest import mock

import pytest
import torch

import torch_stiefel_log as tsl
from torch_stiefel_log.linalg import factorisations
from torch_stiefel_log.linalg.factorisations import eigh, eigvalsh, qr, svd, svd_in_double, svdvals
from torch_stiefel_log.linalg.matrices import epsilon, identity, in_double, in_precision_of, sym
from torch_stiefel_log.linalg.polar import gram_schmidt, orthonormalise

from ..support.counting import Count
from ..support.samples import C64, C128, F32, F64, close, each_field, frames, leaves
from ..support.scripts import ROOT

# LAPACK's own tests accept 30 or more of these. Over MKL's code paths, these matrices reach 3.1.
ROUNDINGS = 30

each_dtype = pytest.mark.parametrize("dtype", [F32, F64, C64, C128], ids=str)
each_size = pytest.mark.parametrize(("n", "p"), [(16, 8), (64, 8), (8, 40), (40, 40)])


@pytest.fixture(params=[False, True], ids=["cpu", "accelerator"])
def both_routes(request, monkeypatch):
    monkeypatch.setattr(factorisations, "on_accelerator", lambda a: request.param)


def hard_matrices(n, p, dtype):
    """Of every condition number and of low rank, then of the kinds on which LAPACK underflows."""
    k, tiny, gaussian = min(n, p), torch.finfo(dtype).tiny, torch.randn(n, p, dtype=dtype)
    spectra = 10 ** -(torch.arange(18.0).outer(torch.linspace(0, 1, k)))
    graded = frames(18, n, k, dtype=dtype) * spectra[:, None] @ frames(18, p, k, dtype=dtype).mH
    denormal = torch.randn(8, n, p, dtype=dtype) * (torch.rand(8, n, p) < 0.3) * tiny / 1000
    denormal[:, 0, 0] = 1
    constant = torch.randn(4, 1, 1, dtype=dtype).expand(-1, n, p)
    others = [0 * gaussian, gaussian * (torch.arange(p) > 0), gaussian * 1e-30, gaussian * 1e30]
    return torch.cat([graded, denormal, constant, constant * 1e-30, torch.stack(others)])


def each_and_all(matrices):
    """One failure sends a whole batch to the second try, so each matrix also goes alone."""
    return [matrices, *matrices]


def is_rounding(error, a):
    """A stable factorisation errs by a few n eps |a|, in a norm of the whole matrix."""
    error_norm, norm = (torch.linalg.matrix_norm(in_double(z), 1) for z in (error, a))
    return bool((error_norm <= ROUNDINGS * max(a.shape[-2:]) * epsilon(a) * norm).all())


def is_frame(q):
    gram = q.mH @ q
    return is_rounding(gram - identity(gram), identity(q))


@pytest.mark.usefixtures("both_routes")
@each_dtype
@each_size
@pytest.mark.parametrize("factorise", [svd, svd_in_double])
def test_an_svd_is_exact_to_rounding(n, p, dtype, factorise):
    for a in each_and_all(hard_matrices(n, p, dtype)):
        left, values, right = (in_precision_of(a, each) for each in factorise(a))
        assert is_rounding(left * values.unsqueeze(-2) @ right - a, a)
        assert is_frame(left)
        assert is_frame(right.mH)
        assert (values.diff() <= 0).all()
        assert is_rounding((svdvals(a) - values).unsqueeze(-1), a)


@pytest.mark.usefixtures("both_routes")
@each_dtype
@each_size
@pytest.mark.parametrize("mode", ["reduced", "complete"])
def test_a_qr_is_exact_to_rounding(n, p, dtype, mode):
    for a in each_and_all(hard_matrices(n, p, dtype)):
        q, r = qr(a, mode)
        assert q.shape[-1] == (n if mode == "complete" else min(n, p))
        assert is_rounding(q @ r - a, a)
        assert is_frame(q)
        assert torch.equal(r, r.triu())
        assert is_frame(gram_schmidt(a))


@each_dtype
@pytest.mark.parametrize("n", [8, 40])
def test_an_eigendecomposition_is_exact_to_rounding(n, dtype):
    for a in each_and_all(sym(hard_matrices(n, n, dtype))):
        values, vectors = eigh(a)
        assert is_rounding(vectors * values.unsqueeze(-2) @ vectors.mH - a, a)
        assert is_frame(vectors)
        assert is_rounding((eigvalsh(a) - values).unsqueeze(-1), a)


@pytest.mark.parametrize("symptom", ["error", "cuda", "nan"])
def test_a_failure_on_exact_zeros_is_mended_on_any_lapack(symptom, monkeypatch):
    working = torch.linalg.eigh

    def failing(a):
        values, vectors = working(a)
        if (a == 0).any() and symptom == "error":
            raise torch.linalg.LinAlgError
        if (a == 0).any() and symptom == "cuda":
            raise RuntimeError("cusolver error: CUSOLVER_STATUS_EXECUTION_FAILED")
        return values, vectors / (a != 0).all()

    monkeypatch.setattr(torch.linalg, "eigh", failing)
    values, vectors = eigh(torch.tensor([3.0, 0, 2], dtype=F64).diag())
    # The noise of the second try is a few roundings of 3, so about 2e-15.
    close(values, [0, 2, 3], 1e-13)
    close(vectors.abs(), torch.eye(3)[:, [1, 2, 0]], 1e-13)


def test_other_errors_of_a_factorisation_are_not_hidden(monkeypatch):
    failing = mock.Mock(side_effect=RuntimeError("CUDA out of memory"))
    monkeypatch.setattr(torch.linalg, "eigh", failing)
    with pytest.raises(RuntimeError, match="out of memory"):
        eigh(torch.eye(3))
    assert failing.call_count == 1


@pytest.mark.usefixtures("both_routes")
@pytest.mark.parametrize("factorise", [eigh, svd, qr])
def test_nan_stays_in_its_item(factorise):
    a = sym(torch.randn(3, 40, 40))
    a[1, 2, 2] = torch.nan
    for factor, expected in zip(factorise(a), factorise(in_double(a[::2])), strict=True):
        assert factor[1].isnan().any()
        # Vectors err by rounding over the smallest gap, which comes to 5e-4.
        close(factor[::2].abs(), expected.abs(), 1e-2)


@pytest.mark.usefixtures("both_routes")
@each_field
def test_singular_values_keep_their_derivatives(dtype):
    a = torch.randn(3, 34, 2, dtype=dtype)
    a[1, :, 1] = 0  # so that this item takes the other route
    largest, inputs = lambda z: svdvals(z)[:, 0], leaves(a)
    assert torch.autograd.gradcheck(largest, inputs, fast_mode=True, check_forward_ad=True)
    a[1, :, 1] = a[1, :, 0] + 1e-9 * a[0, :, 0]
    probe, curvatures = torch.randn_like(a), []
    for values in (svdvals, torch.linalg.svdvals):
        (z,) = leaves(a)
        (slope,) = torch.autograd.grad(values(z)[:, 0].sum(), z, create_graph=True)
        curvatures += torch.autograd.grad(slope, z, probe)
    close(*curvatures, 1e-5)


@each_dtype
@pytest.mark.parametrize("factorise", [qr, svd, svd_in_double, svdvals])
def test_an_accelerator_loops_over_only_the_ill_conditioned_items(factorise, dtype, monkeypatch):
    monkeypatch.setattr(factorisations, "on_accelerator", lambda a: True)
    a = torch.randn(4, 5, 64, 8, dtype=dtype)
    a[1, 2, :, 3] = 0
    with Count() as count:
        factorise(a)
    assert count.looped == 1


def test_random_frames_need_no_values():
    assert tsl.Stiefel().random(40, 3, device="meta").shape == (40, 3)
    draw = torch.func.vmap(lambda z: z + orthonormalise(torch.randn(6, 3)), randomness="different")
    assert is_frame(draw(torch.zeros(2)))


def files_that_match(pattern):
    files = (ROOT / "torch_stiefel_log").rglob("*.py")
    return [path.name for path in files if pattern.search(path.read_text("utf-8"))]


def test_no_other_file_calls_a_factorisation_that_can_raise():
    raw = re.compile(r"torch\.linalg\.(eig|svd|qr|pinv|lstsq|(solve|cholesky|inv)\b)")
    assert files_that_match(raw) == ["factorisations.py"]


def test_only_one_file_calls_the_solvers_that_a_device_may_lack():
    raw = re.compile(r"torch\.linalg\.(cholesky_ex|solve_triangular|inv_ex|det|slogdet|lu)")
    assert files_that_match(raw) == ["devices.py"]
