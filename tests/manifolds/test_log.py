import math

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_stiefel_log as tsl
from torch_stiefel_log.geometry.cut_locus import proven_radius
from torch_stiefel_log.solvers.log.search import Search

from ..support.reference import worst_miss
from ..support.samples import (
    C64,
    C128,
    F32,
    F64,
    KINDS,
    close,
    each_field,
    each_kind,
    each_shape,
    frames,
    make,
    near,
    other_representative,
    tangents,
)

pytestmark = pytest.mark.usefixtures("both_paths")


@each_shape
@pytest.mark.parametrize("kind", [*KINDS, "full flag"])
@pytest.mark.parametrize("solver", ["auto", "scipy"])
@pytest.mark.parametrize("dtype", [F32, F64, C64, C128], ids=str)
def test_undoes_exp(kind, n, p, solver, dtype):
    manifold, x = make(kind, p, solver=solver), frames(2, n, p, dtype=dtype)
    u = tangents(manifold, x, 0.9)
    y = other_representative(manifold, manifold.expmap(x, u))
    log, tolerance = manifold.logmap(x, y), 1e-10 if dtype in (F64, C128) else 1e-5
    assert log.dtype == dtype
    assert worst_miss(manifold, x, log, y) < tolerance
    close(log, u, 2 * tolerance)
    close(manifold.dist(x, y), manifold.norm(x, u), tolerance)


@pytest.mark.parametrize("kind", ["stiefel", "flag"])
@pytest.mark.parametrize("method", ["trust-ncg", "trust-krylov"])
@pytest.mark.parametrize("start", ["zero", "projection"])
def test_the_trust_region_needs_no_help(kind, method, start):
    options = tsl.SolverOptions(scipy_method=method, scipy_start=start, restarts=0)
    manifold, x = make(kind, solver="scipy", options=options), frames(6, 8, 3)
    u = tangents(manifold, x, 1.2)
    result = manifold.solve_log(x, manifold.expmap(x, u))
    assert result.converged.all()
    assert (result.solver == tsl.Solver.SCIPY).all()
    close(result.tangent, u)


@given(
    kind=st.sampled_from([*KINDS, "full flag"]),
    p=st.integers(1, 4),
    spare=st.integers(0, 6),
    alpha=st.floats(0.1, 2.0),
    dtype=st.sampled_from([F32, F64, C128]),
    seed=st.integers(0, 10**6),
)
def test_any_pair_arrives_at_a_symmetric_distance(kind, p, spare, alpha, dtype, seed):
    torch.manual_seed(seed)
    manifold = make(kind, p, alpha)
    x, y = frames(2, 3, p + spare, p, dtype=dtype)
    log, tolerance = manifold.logmap(x, y), 1e-5 if dtype == F32 else 1e-10
    assert worst_miss(manifold, x, log, y) < tolerance
    close(manifold.dist(y, x), manifold.norm(x, log), 10 * tolerance)


@pytest.mark.parametrize(("n", "p", "blocks"), [(4, 2, None), (9, 4, (3, 1))])
@pytest.mark.parametrize("alpha", [0.1, 0.5, 1.0, 1.2])
def test_never_longer_than_the_generating_vector(n, p, blocks, alpha):
    manifold = tsl.Flag(blocks, alpha) if blocks else tsl.Stiefel(alpha)
    x, lengths = frames(3, 50, n, p), math.pi * torch.tensor([[0.5], [0.99], [1.3]], dtype=F64)
    y = manifold.expmap(x, tangents(manifold, x, lengths[..., None, None]))
    log = manifold.logmap(x, y)
    assert worst_miss(manifold, x, log, y) < 1e-10
    assert (manifold.norm(x, log) <= lengths + 1e-8).all()


@pytest.mark.parametrize("twist", [0.1, 0.15, 0.2, 0.3])
def test_the_shortest_of_a_nearly_flat_family(twist):
    """Near these singular values, geodesics to one target differ by parts in a million."""
    manifold, x = tsl.Stiefel(), torch.eye(4, 2, dtype=F64)
    u = torch.zeros(40, 4, 2, dtype=F64)
    u[:, 0, 1], u[:, 1, 0] = twist, -twist
    u[:, 2, 0], u[:, 3, 1] = 3.07, torch.linspace(0.44, 0.47, 40)
    assert (manifold.dist(x, manifold.expmap(x, u)) <= manifold.norm(x, u) + 1e-9).all()


@each_kind
@pytest.mark.parametrize("dtype", [F32, F64, C128], ids=str)
def test_large_batches_agree_with_small_ones(kind, dtype):
    """They drop finished items along the way."""
    manifold, x = make(kind), frames(400, 7, 3, dtype=dtype)
    u = tangents(manifold, x, torch.linspace(0, 1.5, 400).view(-1, 1, 1))
    y, tolerance = manifold.expmap(x, u), 3e-5 if dtype == F32 else 2e-10
    close(manifold.logmap(x, y), u, tolerance)
    close(manifold.logmap(x[::50], y[::50]), u[::50], tolerance)


@pytest.mark.parametrize("alpha", [0.5, 1.0, 2.0])
def test_shooting_settles_most_far_frames(alpha):
    result = tsl.Stiefel(alpha).solve_log(*frames(2, 20, 64, 8))
    assert (result.solver == tsl.Solver.SHOOTING).all()
    assert result.iterations.median() < 30


@each_field
@pytest.mark.parametrize("alpha", [0.1, 2.0])
def test_on_a_group_it_is_the_principal_matrix_log(alpha, dtype):
    x, y = frames(2, 100, 5, 5, dtype=dtype)
    expected = np.array([scipy.linalg.logm(m) for m in (x.mH @ y).numpy()])
    expected = expected if dtype.is_complex else expected.real
    close(x.mH @ tsl.Stiefel(alpha).logmap(x, y), expected, 1e-8)


def test_full_flags_take_the_best_of_all_signs():
    x, y = frames(2, 60, 4, 4)
    signs = torch.cartesian_prod(*[torch.tensor([1.0, -1.0], dtype=F64)] * 4)
    candidates = (x.mT @ y).unsqueeze(1) * signs[signs.prod(1) > 0].unsqueeze(1)
    lengths = torch.linalg.eigvals(candidates).angle().square().sum(-1) / 2
    close(tsl.Flag((1, 1, 1, 1)).dist2(x, y), lengths.amin(1))


@each_field
@pytest.mark.parametrize(("n", "p"), [(5, 3), (12, 3)])
def test_grassmann_and_one_block_flag_give_the_principal_angles(n, p, dtype):
    x, y = frames(2, 200, n, p, dtype=dtype)
    angles = [scipy.linalg.subspace_angles(a, b) for a, b in zip(x.numpy(), y.numpy(), strict=True)]
    close(tsl.Grassmann().dist(x, y), np.linalg.norm(angles, axis=1), 1e-7)
    close(tsl.Flag((p,), 1.3).logmap(x, y), tsl.Grassmann().logmap(x, y), 1e-7)


@each_kind
def test_an_item_does_not_depend_on_its_neighbours(kind):
    manifold, x = make(kind), frames(12, 6, 3)
    y = torch.cat([frames(8, 6, 3), near(manifold, x[8:], 0.01)])
    alone = torch.stack([manifold.logmap(a, b) for a, b in zip(x, y, strict=True)])
    close(manifold.logmap(x, y), alone, 1e-9)


@each_kind
@pytest.mark.parametrize("n", [4, 9])
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-8, 1e-10, 0.0])
def test_nearly_low_rank_differences(kind, n, gap):
    manifold, x = make(kind), frames(20, n, 3)
    one_direction = manifold.proju(x, torch.randn(20, n, 1, dtype=F64) * frames(20, 3, 1).mT)
    u = one_direction / manifold.norm(x, one_direction, keepdim=True) + tangents(manifold, x, gap)
    close(manifold.logmap(x, manifold.expmap(x, u)), u)


@pytest.mark.parametrize(("dtype", "atol"), [(F64, 1e-10), (F32, 1e-5)])
@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-7, 1e-12])
def test_nearly_antipodal_points(gap, dtype, atol):
    sphere, x = tsl.Stiefel(), frames(5, 6, 1)
    y = sphere.expmap(x, tangents(sphere, x, math.pi - gap)).to(dtype)
    x = x.to(dtype)
    assert worst_miss(sphere, x, sphere.logmap(x, y), y) < atol
    close(sphere.dist(x, y), math.pi - gap, atol)


def test_the_result_says_who_answered_and_what_is_proven():
    manifold, x = tsl.Stiefel(), torch.eye(6, 2, dtype=F64)
    result = manifold.solve_log(x, torch.stack([near(manifold, x, 1.0), near(manifold, -x, 0.05)]))
    assert result.solver.tolist() == [tsl.Solver.SHOOTING, tsl.Solver.SEARCH]
    assert result.proven_shortest.tolist() == [True, False]
    assert result.converged.all()
    assert (result.residual < 1e-10).all()
    assert (result.iterations > 0).all()
    subspaces = tsl.Grassmann().solve_log(*frames(2, 5, 6, 2))
    assert subspaces.proven_shortest.all()
    assert (subspaces.solver == tsl.Solver.CLOSED_FORM).all()


@each_field
@pytest.mark.parametrize("kind", ["stiefel", "full flag"])
@pytest.mark.parametrize("alpha", [0.1, 0.4, 0.5, 1.0, 3.0])
def test_a_proven_geodesic_is_the_one_that_was_generated(kind, alpha, dtype):
    """The generating vector is a geodesic too, so inside a true radius no other can be found."""
    manifold, x = make(kind, 2, alpha), frames(60, 3, 2, dtype=dtype)
    radius = proven_radius(manifold._geometry(x), 2, dtype.is_complex)
    u = tangents(manifold, x, 0.98 * radius)
    result = manifold.solve_log(x, manifold.expmap(x, u))
    assert result.proven_shortest.all()
    close(result.tangent, u, 1e-7)


def test_scipy_gets_only_what_the_batch_could_not_finish(monkeypatch):
    monkeypatch.setattr(Search, "run", lambda search: search.best)
    manifold, x = (
        tsl.Stiefel(options=tsl.SolverOptions(restarts=0, backend="torch")),
        frames(40, 4, 2),
    )
    y = torch.cat([near(manifold, x[:20], 1.0), near(manifold, x[20:], 0.99 * math.pi)])
    result = manifold.solve_log(x, y)
    assert (result.solver[:20] == tsl.Solver.SHOOTING).all()
    rescued = (result.solver == tsl.Solver.SCIPY) & result.converged
    assert rescued.any()
    assert worst_miss(manifold, x[rescued], result.tangent[rescued], y[rescued]) < 1e-10


@pytest.mark.parametrize("solver", ["auto", "scipy"])
def test_solvers_leave_the_global_random_state_alone(solver):
    x = frames(5, 2)
    state = torch.get_rng_state()
    first = tsl.Stiefel(solver=solver).logmap(x, -x)
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(1)
    assert torch.equal(tsl.Stiefel(solver=solver).logmap(x, -x), first)


@pytest.mark.parametrize("kind", ["stiefel", "flag"])
@pytest.mark.parametrize(("n", "p", "length"), [(3000, 50, 1.5), (100, 20, 5.0)])
def test_large_single_precision_pairs_arrive(kind, n, p, length):
    manifold, x = make(kind, p), frames(3, n, p, dtype=F32)
    y = near(manifold, x, length)
    assert worst_miss(manifold, x, manifold.logmap(x, y), y) < 1e-5


@each_kind
def test_geodesic_divides_the_distance(kind):
    manifold, x = make(kind, alpha0=3.0), frames(7, 3)
    y, times = near(manifold, x, 1.0), torch.linspace(0, 1, 5, dtype=F64)
    path = manifold.geodesic(times, x, y)
    close(manifold.dist(x, path), times)
    close(manifold.dist(path, y), 1 - times)
    close(manifold.geodesic(0.25, x, y), path[1])
    close(manifold.geodesic(times[:, None, None], x, y), path)
