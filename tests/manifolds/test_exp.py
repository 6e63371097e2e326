import pytest
import torch

import torch_stiefel_log as tsl

from ..support import reference
from ..support.samples import (
    C64,
    F32,
    F64,
    KINDS,
    close,
    each_field,
    each_kind,
    each_shape,
    frames,
    make,
    tangents,
)

FORMULAS = reference.exp_first_formula, reference.exp_second_formula, reference.exp_full_size


@each_field
@each_shape
@pytest.mark.parametrize("alpha", [0.1, 0.5, 1.0, 2.0])
@pytest.mark.parametrize("length", [0.0, 1.3, 9.0])
def test_agrees_with_every_closed_form(n, p, alpha, length, dtype):
    for kind in [*KINDS, "full flag"]:
        manifold, x = make(kind, p, alpha), frames(n, p, dtype=dtype)
        u = tangents(manifold, x, length)
        for formula in FORMULAS:
            close(manifold.expmap(x, u), formula(x.numpy(), u.numpy(), alpha), 1e-11)


@each_field
@each_shape
@pytest.mark.parametrize("kind", [*KINDS, "full flag"])
@pytest.mark.parametrize("alpha", [0.2, 0.5, 1.7])
def test_solves_the_geodesic_and_transport_equations(kind, n, p, alpha, dtype):
    manifold, x = make(kind, p, alpha), frames(n, p, dtype=dtype)
    u, v = tangents(manifold, x, 2.5), tangents(manifold, x, 1.0)
    end, carried = reference.integrate(manifold, x.numpy(), u.numpy(), v.numpy())
    close(manifold.expmap(x, u), end, 1e-9)
    close(manifold.parallel_transport(x, u, v), carried, 1e-9)


@each_kind
@pytest.mark.parametrize(("dtype", "atol"), [(F64, 1e-11), (F32, 3e-4)])
def test_transport_keeps_inner_products_over_a_long_way(kind, dtype, atol):
    manifold, x = make(kind), frames(4, 8, 3, dtype=dtype)
    u, v = tangents(manifold, x, 40.0), tangents(manifold, x, 1.0)
    y, carried = manifold.expmap(x, u), manifold.parallel_transport(x, u, torch.stack([u / 40, v]))
    close(manifold.inner(y, *carried), manifold.inner(x, u / 40, v), atol)
    close(manifold.norm(y, carried), 1, atol)


@each_kind
@pytest.mark.parametrize("dtype", [F32, C64])
@pytest.mark.parametrize("length", [0.01, 2.0, 8.0])
def test_single_precision(kind, dtype, length):
    manifold, x = make(kind), frames(5, 9, 3, dtype=dtype)
    u = tangents(manifold, x, length)
    y = manifold.expmap(x, u)
    assert y.dtype == dtype
    assert reference.worst_miss(manifold, x, u, y) < 1e-5 * max(1, length)


@each_kind
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_tangent_of_norm_a_million_ends_on_the_manifold(kind, dtype):
    manifold, x = make(kind), frames(2, 9, 3, dtype=dtype)
    u = tangents(manifold, x, 1e6)
    y = manifold.expmap(x, u)
    close(y.mH @ y, torch.eye(3), 20 * torch.finfo(dtype).eps)
    if dtype == F64:
        close(y[0], reference.exp_second_formula(x[0].numpy(), u[0].numpy(), manifold.alpha), 1e-7)


def test_a_long_tangent_of_low_rank_leaves_the_other_directions_alone():
    basis, turn = frames(8, 3), frames(2, 2)
    u = torch.stack([1e6 * basis[:, 2], 0 * basis[:, 2]], 1)
    y = tsl.Stiefel().expmap(basis[:, :2] @ turn, u @ turn) @ turn.T
    close(y[:, 1], basis[:, 1], 1e-8)


@each_kind
def test_drift_and_normal_parts_are_ignored(kind):
    manifold, raw = make(kind), frames(7, 3) + 1e-3 * torch.randn(7, 3, dtype=F64)
    left, _, right = torch.linalg.svd(raw, full_matrices=False)
    x, u = left @ right, 0.3 * torch.randn(7, 3, dtype=F64)
    expected = reference.exp_full_size(x.numpy(), manifold.proju(x, u).numpy(), manifold.alpha)
    close(manifold.expmap(raw, u), expected, 1e-13)


def test_only_a_frame_of_zeros_is_taken_for_padding():
    manifold, points = tsl.Stiefel(), frames(2, 6, 2)
    pool, mask = tsl.nn.FrechetMeanPool(manifold), torch.tensor([True, False])
    with pytest.raises(ValueError, match=r"If it is padding, fill it with any frame"):
        pool(points * mask.view(2, 1, 1))
    close(pool(points, mask=mask), points[0])
    with pytest.raises(ValueError, match=r"Riemannian optimiser\.$"):
        manifold.expmap(2 * points, points)
