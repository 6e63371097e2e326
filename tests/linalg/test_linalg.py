import pytest
import scipy.linalg
import torch

from torch_stiefel_log.geometry.jacobian import Jacobian
from torch_stiefel_log.geometry.metric import Geometry
from torch_stiefel_log.geometry.rotation import Rotation
from torch_stiefel_log.linalg.expm import largest_eigenvalue, skew_expm, skew_expm1
from torch_stiefel_log.linalg.lanczos import solve_without_flat
from torch_stiefel_log.linalg.logm import unitary_log
from torch_stiefel_log.linalg.secants import solve_linear

from ..support.samples import F64, close, each_field

# SciPy's and ours each err by a few roundings of 1 + |x|. They differ by 6e-16 of that.
EXPM_ROUNDING = 1e-14


def skew_matrices(norm, dtype):
    x = torch.randn(3, 6, 6, dtype=dtype)
    x = x - x.mH
    return x * (norm / torch.linalg.matrix_norm(x, 2, keepdim=True))


@each_field
@pytest.mark.parametrize("norm", [0, 1e-6, 0.03, 0.5, 2.9, 40])
def test_expm_matches_scipy(norm, dtype):
    x = skew_matrices(norm, dtype)
    close(skew_expm(x), scipy.linalg.expm(x.numpy()), EXPM_ROUNDING * (1 + norm))


@each_field
@pytest.mark.parametrize("norm", [0, 1e-6, 0.03, 0.5, 2.9])
def test_skew_expm1_is_exact_relative_to_its_norm(norm, dtype):
    x = skew_matrices(norm, dtype)
    change = skew_expm1(x)
    close(change + torch.eye(x.shape[-1]), scipy.linalg.expm(x.numpy()), EXPM_ROUNDING * (1 + norm))
    close(change, x + x @ x / 2, norm**3 / 6 + 1e-15 * norm)  # the series' next term


@pytest.mark.parametrize("p", [3, 20, 70])
@pytest.mark.parametrize("rank", [1, 3, 70])
def test_the_largest_eigenvalue_is_not_missed(p, rank):
    factor = torch.randn(50, p, rank, dtype=F64)
    for hermitian in factor @ factor.mT:
        exact = float(torch.linalg.eigvalsh(hermitian)[-1])
        assert 0.8 * exact <= largest_eigenvalue(hermitian) <= 1.75 * exact


@each_field
def test_unitary_log_undoes_expm(dtype):
    x = skew_matrices(3.0, dtype)
    close(unitary_log(skew_expm(x)), x)


@each_field
@pytest.mark.parametrize("norm", [0.1, 3, 9])
def test_a_rotations_blocks_make_its_exponential(norm, dtype):
    x, times = skew_matrices(norm, dtype), (0.3, 1.0)
    x[:, 3:, 3:] = 0
    r = x[:, 3:, :3]
    rotation = Rotation(x[:, :3, :3], r.mH @ r)
    assert rotation.angle >= torch.linalg.matrix_norm(x, 2).max()
    for t, change, f, g in [
        *zip(times, *rotation.at(times, 0.0), strict=True),
        (1, *rotation.whole()),
    ]:
        rows = torch.cat([change, -f @ r.mH], 2), torch.cat([r @ f, -r @ g @ r.mH], 2)
        close(torch.cat(rows, 1) + torch.eye(6), scipy.linalg.expm(t * x.numpy()), 1e-13)


def test_flat_directions_are_dropped_and_the_others_solved():
    axes, b = torch.linalg.qr(torch.randn(3, 12, 12, dtype=F64)).Q, torch.randn(3, 12, 1, dtype=F64)
    values, b[2] = torch.linspace(0.1, 1, 12, dtype=F64).repeat(3, 1), 0
    values[0, :3] = torch.tensor([0, 1e-9, -1e-8])
    a = axes @ values.diag_embed() @ axes.mT
    x, residual, dropped = solve_without_flat(a.__matmul__, b, 1e-12, 1e-6)
    close(x, torch.linalg.pinv(a, atol=1e-6) @ b, 1e-7)
    close(dropped, [(axes[0, :, :3].T @ b[0]).norm() / b[0].norm(), 0, 0], 1e-7)
    assert residual.max() < 1e-10


def test_a_linear_solve_solves_each_item_and_owns_up_to_a_singular_one():
    a = torch.eye(12, dtype=F64) + 0.3 * torch.randn(4, 12, 12, dtype=F64)
    a[1, 0] = 0
    b = torch.randn(4, 12, 1, dtype=F64)
    b[2], b[3] = 0, b[3] * 1e-200
    (x,), residual = solve_linear(lambda v, _: (a @ v, [v]), b, 1e-12, [b])
    close(x[0], torch.linalg.solve(a[0], b[0]))
    close(x[3] * 1e200, torch.linalg.solve(a[3], b[3] * 1e200))
    close(x[2], 0, 0)
    assert x.isfinite().all()
    assert (residual > 1e-6).tolist() == [False, True, False, False]


@each_field
@pytest.mark.parametrize("blocks", [(), (1, 1, 1, 1), (2, 2)])
@pytest.mark.parametrize("alpha", [0.1, 0.5, 1.0])
def test_a_jacobians_solve_is_as_exact_as_it_says(alpha, blocks, dtype):
    """It takes its last step on trust where the preconditioner's error is bounded."""
    geometry = Geometry(alpha, blocks)
    for length in (0.01, 0.1, 0.4, 0.8):
        velocity, change = torch.randn(2, 40, 8, 4, dtype=dtype)
        velocity[:10, 4:], velocity[10:20, :4], velocity[20:30, :, 2:] = 0, 0, 0
        for z in (velocity, change):
            z[:, :4] = geometry.horizontal(z[:, :4])
        velocity *= length / torch.linalg.matrix_norm(velocity, keepdim=True)
        jacobian = Jacobian(geometry, velocity, 1e-15)
        gap = jacobian(change)
        for goal in (1e-2, 1e-4, 1e-6, 1e-9):
            missed = jacobian(jacobian.solve(gap, goal)[0]) - gap
            assert (missed.norm(dim=(1, 2)) <= goal * gap.norm(dim=(1, 2))).all()
