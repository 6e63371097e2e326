import numpy as np
import pytest
import scipy.linalg
import torch

from torch_stiefel_log.linalg.expm import expm, skew_expm1
from torch_stiefel_log.linalg.gmres import gmres
from torch_stiefel_log.linalg.logm import unitary_log
from torch_stiefel_log.linalg.narrow import add_narrow_product_, narrow_cross
from torch_stiefel_log.linalg.probes import largest_eigenvalue
from torch_stiefel_log.linalg.rotate import Rotation

from .samples import F64, close, each_field


def skew_matrices(norm, dtype):
    x = torch.randn(3, 6, 6, dtype=dtype)
    x = x - x.mH
    return x * (norm / torch.linalg.matrix_norm(x, 2, keepdim=True))


@each_field
@pytest.mark.parametrize("norm", [0, 1e-6, 0.03, 0.5, 2.9, 40])
def test_expm_matches_scipy(norm, dtype):
    x = skew_matrices(norm, dtype)
    close(expm(x), scipy.linalg.expm(x.numpy()), 4e-15 * (1 + norm))


@each_field
@pytest.mark.parametrize("norm", [0, 1e-6, 0.03, 0.5, 2.9])
def test_skew_expm1_is_exact_relative_to_its_norm(norm, dtype):
    x = skew_matrices(norm, dtype)
    change = skew_expm1(x, x @ x, norm, 0)
    close(change + torch.eye(x.shape[-1]), scipy.linalg.expm(x.numpy()), 4e-15 * (1 + norm))
    close(change, x + x @ x / 2, norm**3 / 6 + 1e-15 * norm)


@pytest.mark.parametrize("p", [3, 20, 70])
@pytest.mark.parametrize("rank", [1, 3, 70])
def test_the_largest_eigenvalue_is_not_missed(p, rank):
    factor = torch.randn(50, p, rank, dtype=F64)
    for hermitian in factor @ factor.mT:
        exact = float(torch.linalg.eigvalsh(hermitian)[-1])
        assert 0.8 * exact <= largest_eigenvalue(hermitian) <= 1.75 * exact


@pytest.mark.parametrize(("n", "p"), [(768, 8), (770, 3), (769, 2), (4000, 1), (200, 193)])
def test_narrow_products_are_products(n, p):
    (a, b), small = torch.randn(2, 30, n, p) / n**0.5, torch.randn(30, p, p) / p**0.5
    close(narrow_cross(a, b), a.mT @ b, 1e-5)
    close(narrow_cross(a, a), a.mT @ a, 1e-5)
    close(add_narrow_product_(b.clone(), a, small, -2), b - 2 * a @ small, 1e-5)


@each_field
def test_unitary_log_undoes_expm(dtype):
    x = skew_matrices(3.0, dtype)
    close(unitary_log(expm(x)), x)


@each_field
@pytest.mark.parametrize("norm", [0.1, 3, 9])
def test_rotation_with_its_average_and_derivative(norm, dtype):
    x, d, rows = (
        skew_matrices(norm, dtype),
        skew_matrices(1, dtype),
        torch.randn(3, 2, 6, dtype=dtype),
    )
    rotation = Rotation(x)
    assert (rotation.angle >= norm).all()
    plan = float(rotation.angle.max()), 1e-14
    close(rotation.apply(None, *plan), scipy.linalg.expm(x.numpy()), 1e-12)
    slopes = [scipy.linalg.expm_frechet(a, e)[1] for a, e in zip(x.numpy(), d.numpy(), strict=True)]
    close(rotation.derivative(rows, *plan)(d, 0.0), rows.numpy() @ np.array(slopes), 1e-12)
    close(rotation.average(rows, *plan) @ x, rotation.apply(rows, *plan) - rows, 1e-11)


@each_field
@pytest.mark.parametrize("rank", [2, 40])
def test_the_angle_of_a_large_rotation_is_bounded_closely(rank, dtype):
    x = torch.zeros(3, 40, 40, dtype=dtype)
    x[:, :rank, :rank] = torch.block_diag(*[torch.tensor([[0, -1], [1, 0]])] * (rank // 2))
    assert 1 - 1e-7 <= Rotation(x).angle[0] < 1.2


def test_gmres_solves_each_item_and_owns_up_to_a_singular_one():
    a = torch.eye(12, dtype=F64) + 0.3 * torch.randn(4, 12, 12, dtype=F64)
    a[1, 0] = 0
    b = torch.randn(4, 12, 1, dtype=F64)
    b[2], b[3] = 0, b[3] * 1e-200
    (x,), residual = gmres(lambda v, _: (a @ v, [v]), b, [torch.zeros_like(b)], 1e-12, 12)
    close(x[0], torch.linalg.solve(a[0], b[0]))
    close(x[3] * 1e200, torch.linalg.solve(a[3], b[3] * 1e200))
    close(x[2], 0, 0)
    assert x.isfinite().all()
    assert (residual > 1e-6).tolist() == [False, True, False, False]
