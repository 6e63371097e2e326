"""The lower bound, the search, and what is proven."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_stiefel_log as tsl

from ..support.reference import worst_miss
from ..support.samples import (
    C128,
    F32,
    F64,
    KINDS,
    check_one_direction,
    close,
    each_field,
    each_kind,
    frames,
    make,
    near,
    other_representative,
    tangents,
)

pytestmark = pytest.mark.usefixtures("both_paths")


@given(
    kind=st.sampled_from([*KINDS, "full flag"]),
    p=st.integers(1, 5),
    spare=st.integers(0, 6),
    alpha=st.floats(0.05, 4.0),
    dtype=st.sampled_from([F64, C128]),
    seed=st.integers(0, 10**6),
)
def test_no_geodesic_is_shorter_than_the_bound(kind, p, spare, alpha, dtype, seed):
    torch.manual_seed(seed)
    manifold, x = make(kind, p, alpha, alpha0=1.7), frames(200, p + spare, p, dtype=dtype)
    u = tangents(manifold, x, torch.logspace(-7, 1, 200, dtype=F64).view(-1, 1, 1))
    y = other_representative(manifold, manifold.expmap(x, u))
    bound = manifold.dist_lower_bound(x, y)
    assert (bound <= manifold.norm(x, u) + 1e-12).all()
    close(manifold.dist_lower_bound(y, other_representative(manifold, x)), bound)


@each_field
@pytest.mark.parametrize("alpha", [0.2, 3.0])
def test_the_bound_is_the_distance_where_that_has_a_closed_form(alpha, dtype):
    cases = [(tsl.Grassmann(), 7, 3), (tsl.Flag((3,), alpha), 5, 3), (tsl.Stiefel(alpha), 4, 4)]
    for manifold, n, p in cases + [(tsl.Stiefel(alpha), 5, 1)] * (dtype == F64):
        x, y = frames(2, 50, n, p, dtype=dtype)
        close(manifold.dist_lower_bound(x, y), manifold.dist(x, y), 1e-9)
        assert manifold.solve_log(x, y).proven_shortest.all()


@each_kind
def test_the_bound_is_close_and_differentiable(kind):
    manifold, (x, y) = make(kind, alpha=1.0), frames(2, 50, 16, 3)
    assert (manifold.dist_lower_bound(x, y) / manifold.dist(x, y)).mean() > 0.98
    check_one_direction(make(kind).dist_lower_bound, x, y)
    assert manifold.dist_lower_bound(x.float(), x.float()).max() < 1e-6


def least_over_signs(y):
    signs = torch.cartesian_prod(*[torch.tensor([1.0, -1.0], dtype=F64)] * y.shape[-1])
    rotations = (m * signs[signs.prod(1) * torch.linalg.det(m) > 0].unsqueeze(1) for m in y)
    lengths = [torch.linalg.eigvals(r).angle().square().sum(1).min() / 2 for r in rotations]
    return torch.stack(lengths).sqrt()


@pytest.mark.parametrize(("n", "count"), [(3, 50), (7, 50), (10, 20), (13, 5)])
def test_full_flags_equal_the_enumeration(n, count):
    manifold, x = tsl.Flag((1,) * n), torch.eye(n, dtype=F64)
    y = tsl.Stiefel().random(count, n, n, dtype=F64).data
    result = manifold.solve_log(x, y)
    close(manifold.norm(x, result.tangent), least_over_signs(y), 1e-9)
    assert n > 10 or result.proven_shortest.all()


def test_more_restarts_prove_more():
    x, y = frames(2, 6, 14, 14)
    proven = [
        tsl.Flag((1,) * 14, options=tsl.SolverOptions(restarts=restarts))
        .solve_log(x, y)
        .proven_shortest.sum()
        for restarts in (1, 128)
    ]
    assert proven == [0, 6]


@pytest.mark.parametrize("blocks", [None, (1, 2), (1, 1, 1)])
@pytest.mark.parametrize("alpha", [0.2, 0.5, 1.0])
def test_a_geodesic_that_is_beaten_is_never_proven(blocks, alpha):
    def solve(restarts):
        options = {"options": tsl.SolverOptions(restarts=restarts), "on_failure": "warn"}
        manifold = tsl.Flag(blocks, alpha, **options) if blocks else tsl.Stiefel(alpha, **options)
        result = manifold.solve_log(x, y)
        return manifold.norm(x, result.tangent), result.proven_shortest

    x, y = frames(2, 150, 6, 3)
    (hasty, proven), (careful, _) = solve(0), solve(8)
    assert (careful <= hasty + 1e-9).all()
    assert not (proven & (hasty > careful + 1e-9)).any()


def flipped(n, p, count, noise, dtype=F64):
    manifold = tsl.Stiefel()
    x = manifold.random(n, p, dtype=dtype).data
    y = manifold.projx(x + torch.randn_like(x) * noise)
    y[:, : 2 * count : 2] *= -1
    return x, y


def test_half_of_many_columns_flipped():
    manifold, (x, y) = tsl.Stiefel(), flipped(256, 32, 16, 1 / 160)
    log = manifold.logmap(x, y)
    assert worst_miss(manifold, x, log, y) < 1e-10
    assert manifold.norm(x, log) <= 8.850375


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-8, 0.0])
@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("alpha", [0.25, 0.5, 1.0, 2.0])
def test_at_and_near_the_cut_locus(alpha, count, noise):
    """Pairs of columns turn in place if that is cheaper than each going round its sphere."""
    manifold, (x, y) = tsl.Stiefel(alpha), flipped(10, 5, count, noise)
    log = manifold.logmap(x, y)
    assert worst_miss(manifold, x, log, y) < 1e-10
    by_hand = math.pi * math.sqrt(count // 2 * 2 * min(alpha, 1) + count % 2)
    assert manifold.norm(x, log) <= by_hand + 10 * noise + 1e-9


@pytest.mark.parametrize("dtype", [F32, F64, C128], ids=str)
@pytest.mark.parametrize("gap", [1.0, 1e-6, 1e-11, 0.0])
def test_square_frames_have_a_closed_form(gap, dtype):
    manifold, x = tsl.Stiefel(0.8), frames(3, 64, 64, dtype=dtype)
    y = near(manifold, x, 20 * gap) * torch.tensor([1, -1]).repeat(32)
    result = manifold.solve_log(x, y)
    assert (result.solver == tsl.Solver.CLOSED_FORM).all()
    assert result.proven_shortest.all()
    assert worst_miss(manifold, x, result.tangent, y) < (1e-5 if dtype == F32 else 1e-10)


def test_without_restarts_flags_need_no_scipy():
    result = tsl.Flag((1, 2), options=tsl.SolverOptions(restarts=0)).solve_log(
        *frames(2, 300, 19, 3)
    )
    assert result.converged.all()
    assert (result.solver != tsl.Solver.SCIPY).all()


def test_forty_lines_are_not_enumerated():
    manifold, (x, y) = tsl.Flag((1,) * 40), frames(2, 100, 40)
    result = manifold.solve_log(x, y)
    assert worst_miss(manifold, x, result.tangent, y) < 1e-10
    assert result.iterations < 2000
    assert not result.proven_shortest
