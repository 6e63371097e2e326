"""Frames past 64 columns, and the methods that torch has for them."""

import pytest
import torch

import torch_stiefel_log as tsl
from torch_stiefel_log.geometry.jacobian import Jacobian
from torch_stiefel_log.geometry.lift import LiftedInverse
from torch_stiefel_log.geometry.metric import Geometry
from torch_stiefel_log.solvers.derivatives.gradients import log_gradients
from torch_stiefel_log.solvers.log.fibre import FibreSearch
from torch_stiefel_log.solvers.log.pairs import ExplicitPairs
from torch_stiefel_log.solvers.log.record import unsolved
from torch_stiefel_log.solvers.log.stages import solve_logs

from ..support.counting import Count
from ..support.reference import worst_miss
from ..support.samples import (
    C128,
    F32,
    F64,
    TORCH,
    check_one_direction,
    close,
    cluster,
    each_kind,
    frames,
    leaves,
    make,
    near,
)

on_both_paths = pytest.mark.usefixtures("both_paths")


@each_kind
@pytest.mark.parametrize(("n", "p", "length"), [(300, 70, 8.0), (500, 128, 1.0), (400, 170, 1.0)])
@on_both_paths
def test_single_precision_meets_its_tolerance(kind, n, p, length):
    manifold, x = make(kind, p, 0.5), frames(n, p, dtype=F32)
    y = near(manifold, x, length)
    nearest = manifold.projx(torch.stack([x, y]).double())
    assert worst_miss(manifold, nearest[0], manifold.logmap(x, y).double(), nearest[1]) < 1e-5


@pytest.mark.parametrize("cosine", [0.3, 1e-4, 1e-6, 0])
def test_wide_subspaces_at_nearly_right_angles(cosine):
    basis, cosines = frames(200, 160), torch.linspace(cosine, 1, 80, dtype=F64)
    y = (basis[:, :80] * cosines + basis[:, 80:] * (1 - cosines**2).sqrt()) @ frames(80, 80)
    x, y, manifold = basis[:, :80].float(), y.float(), tsl.Grassmann()
    assert worst_miss(manifold, x, manifold.logmap(x, y), y) < 1e-5


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("angles", [[0, 0, 0], [1e-9, 0.4, 0.4], [1.5, 1.5, 0.1]])
def test_the_closed_gradient_of_subspaces(angles, dtype):
    manifold, basis = tsl.Grassmann(options=TORCH), frames(8, 6, dtype=dtype)
    y = manifold.expmap(basis[:, :3], basis[:, 3:] * torch.tensor(angles, dtype=F64))
    check_one_direction(manifold.logmap, basis[:, :3], y)


@pytest.mark.parametrize(("kind", "alpha"), [("stiefel", 0.5), ("stiefel", 1.0), ("flag", 0.8)])
@pytest.mark.parametrize("normal", [[0, 0, 0], [1, 0, 0], [1, 1e-3, 1e-6]])
@pytest.mark.parametrize("turn", [0, 1])
def test_the_basis_of_backward_holds_at_any_rank(kind, alpha, normal, turn):
    manifold, basis = make(kind, alpha=alpha, options=TORCH), frames(9, 6)
    x, q = basis.split(3, 1)
    u = q * torch.tensor(normal) + turn * manifold.proju(x, x @ frames(3, 3))
    y, probe = manifold.expmap(x, u), torch.randn_like(x)
    check_one_direction(manifold.logmap, x, y)
    exact, single = (
        torch.autograd.grad(manifold.logmap(*pair), pair, probe.to(pair[0]))
        for pair in (leaves(x, y), leaves(x.float(), y.float()))
    )
    close(torch.cat(single), torch.cat(exact), 1e-4)


@each_kind
@pytest.mark.parametrize("side", [0, 1])
def test_backward_allows_for_the_drift_of_either_frame(kind, side):
    manifold = make(kind, options=TORCH)
    pair = cluster(manifold, 2, 2, 9, 3, radius=0.3)
    pair[side, 1] *= 1.003
    check_one_direction(manifold.logmap, *pair)


@on_both_paths
def test_a_few_steep_columns_of_a_wide_frame_are_still_searched():
    """Two columns that each leave by 2.4 radians are past their conjugate point."""
    small = torch.eye(4, 2, dtype=F64)
    end = tsl.Stiefel().expmap(small, 2.4 * small.roll(2, 0))
    rest = cluster(tsl.Stiefel(), 2, 140, 64, radius=0.5)
    x, y = torch.block_diag(small, rest[0]), torch.block_diag(end, rest[1])
    parts = tsl.Stiefel().dist2(small, end), tsl.Stiefel().dist2(*rest)
    assert parts[0] < 2 * 2.4**2 - 0.1
    close(tsl.Stiefel().dist2(x, y), sum(parts), 1e-8)


def test_operations_and_reads_do_not_grow_with_the_batch():
    settings, points = tsl.Stiefel(options=TORCH)._settings(), cluster(tsl.Stiefel(), 2, 1, 140, 66)
    pair = points[0], tsl.Stiefel().expmap(points[0], 0.01 * points[1])

    def work(batch):
        x, y = (z.repeat(batch, 1, 1) for z in pair)
        with Count() as counted:
            log = solve_logs(Geometry(0.5), settings, x, y).tangent
            log_gradients(Geometry(0.5), settings, (0, 1), x, y, log, y)
        return counted.operations, counted.reads

    work(1)  # fills the caches
    assert work(2) == work(9)


def by_curves(monkeypatch, manifold, x, y):
    with monkeypatch.context() as patch:
        patch.setattr("torch_stiefel_log.solvers.log.stages.descends_fibre", lambda *_: False)
        return manifold.dist2(x, y)


@pytest.mark.parametrize(("n", "dtype"), [(100, F64), (140, F64), (200, C128)])
def test_far_wide_logs_arrive_and_are_as_short_as_the_curves(n, dtype, monkeypatch):
    manifold, (x, y) = tsl.Stiefel(options=TORCH), frames(2, n, 66, dtype=dtype)
    log = manifold.logmap(x, y)
    assert worst_miss(manifold, x, log, y) < 1e-9
    assert manifold.inner(x, log) < by_curves(monkeypatch, manifold, x, y) + 1e-8


@pytest.mark.parametrize("dtype", [F64, C128])
def test_the_other_way_round_is_found(dtype):
    """On some of these pairs the nearest rotation leads astray. Narrow ones are quicker."""
    manifold, (x, y) = tsl.Stiefel(), frames(2, 200, 24, 16, dtype=dtype)
    target, everyone = ExplicitPairs(x, y).target, torch.ones(200, dtype=torch.bool)
    search, shortest = FibreSearch(target, 100, 1e-9, 1e-10), manifold.dist2(x, y) + 1e-8
    (first, _), (best, left) = (search.improve(unsolved(target), everyone, k) for k in (0, 3))
    assert (first.length2 > shortest).any()
    assert (best.length2 < shortest)[~left].all()
    assert left.sum() < 100


@pytest.mark.parametrize("flips", [1, 2])
@on_both_paths
def test_flipped_columns_of_a_wide_frame(flips):
    x = frames(140, 66)
    y = x * torch.tensor([-1.0] * flips + [1.0] * (66 - flips))
    close(tsl.Stiefel().dist2(x, y), torch.tensor(torch.pi**2, dtype=F64), 1e-8)


@pytest.mark.parametrize(
    ("kind", "alpha", "dtype"),
    [("stiefel", 0.5, F64), ("stiefel", 0.5, C128), ("stiefel", 0.3, F64), ("flag", 0.5, F64)],
)
def test_the_lifted_inverse_undoes_the_jacobian(kind, alpha, dtype):
    geometry = Geometry(alpha, (2, 3) if kind == "flag" else ())
    a, r = torch.randn(2, 2, 5, 5, dtype=dtype)
    velocity, change = torch.cat([geometry.horizontal(a), r], 1).split(1)
    velocity = velocity * 1.5 / torch.linalg.matrix_norm(velocity, 2)
    gap = Jacobian(geometry, velocity, 1e-10)(change)
    close(LiftedInverse(geometry, velocity)(gap, 0), change, 0.05)


@pytest.mark.parametrize("alpha", [0.3, 0.5])
@on_both_paths
def test_the_gradient_of_a_far_wide_log(alpha):
    check_one_direction(tsl.Stiefel(alpha=alpha).logmap, *frames(2, 400, 66))


@pytest.mark.parametrize("alpha", [0.3, 0.5, 1.0])
@pytest.mark.parametrize("length", [0.3, 0.8, 1.5])
@on_both_paths
def test_single_precision_gradients_of_near_wide_logs(alpha, length):
    manifold, x = tsl.Stiefel(alpha=alpha), frames(200, 90)
    y, probe = near(manifold, x, length), torch.randn_like(x)
    exact, single = (
        torch.cat(torch.autograd.grad(manifold.logmap(*pair), pair, probe.to(pair[0])))
        for pair in (leaves(x, y), leaves(x.float(), y.float()))
    )
    assert (single - exact).norm() < 2e-5 * exact.norm()
