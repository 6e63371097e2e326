import itertools
import math

import pytest
import torch
from sklearn.datasets import load_digits
from tensorly.datasets import load_indian_pines

import torch_stiefel_log as tsl

from ..support.samples import (
    F32,
    F64,
    close,
    cluster,
    each_field,
    each_kind,
    each_shape,
    frames,
    leaves,
    make,
    other_representative,
)

pytestmark = pytest.mark.usefixtures("both_paths")


def slope(manifold, mean, points, weights=None):
    logs = manifold.logmap(mean.unsqueeze(-3), points)
    weights = torch.ones(points.shape[-3]) if weights is None else weights
    total = (weights[..., None, None] * logs).sum(-3) / weights.sum(-1)[..., None, None]
    return manifold.norm(mean, total)


@each_kind
@each_shape
@each_field
def test_is_stationary(kind, n, p, dtype):
    manifold = make(kind, p)
    points, weights = cluster(manifold, 2, 3, 5, n, p, dtype=dtype), torch.rand(3, 5, dtype=F64)
    mean = tsl.frechet_mean(manifold, points, weights)
    assert mean.shape == (2, 3, n, p)
    close(slope(manifold, mean, points, weights), 0)


@each_kind
@pytest.mark.parametrize("solver", ["auto", "scipy"])
def test_two_points_give_a_point_of_their_geodesic(kind, solver):
    manifold = make(kind, solver=solver)
    points = cluster(manifold, 2, 8, 3)
    mean = tsl.frechet_mean(manifold, points, [3, 1])
    close(manifold.dist(mean, manifold.geodesic(0.25, *points)), 0, 1e-9)


@pytest.mark.parametrize("kind", ["flag", "grassmann"])
def test_the_representative_is_nearest_to_the_first_member_that_counts(kind):
    manifold = make(kind)
    points = cluster(manifold, 4, 8, 3)
    mean = tsl.frechet_mean(manifold, points, [0, 1, 2, 3])
    rivals = other_representative(manifold, mean.expand(500, 8, 3))
    assert (mean - points[1]).norm() <= (rivals - points[1]).norm(dim=(1, 2)).min() + 1e-12
    close(mean, tsl.frechet_mean(manifold, points[1:], [1, 2, 3]), 1e-9)


def test_members_may_lie_along_any_leading_dimension():
    manifold = make("flag")
    points, weights = cluster(manifold, 2, 3, 4, 6, 3), torch.rand(4)
    expected = tsl.frechet_mean(manifold, points, weights)
    for dim in (0, -5):
        close(tsl.frechet_mean(manifold, points.movedim(2, 0), weights, dim), expected)


@each_kind
def test_masked_entries_may_hold_anything(kind):
    manifold = make(kind)
    points, weights = cluster(manifold, 2, 4, 7, 3), torch.rand(2, 4, dtype=F64)
    mask = torch.tensor([[False, True, True, False], [True, True, True, False]])
    points[~mask], weights[~mask] = math.nan, -math.inf
    points, weights = leaves(points, weights)
    means = tsl.frechet_mean(manifold, points, weights, mask=mask)
    alone = [
        tsl.frechet_mean(manifold, *(z[i, mask[i]] for z in (points, weights))) for i in (0, 1)
    ]
    close(means, torch.stack(alone), 1e-9)
    gradients = (torch.autograd.grad(z.sum(), (points, weights)) for z in (means, sum(alone)))
    for actual, expected in zip(*gradients, strict=True):
        close(actual, expected, 1e-8)


def test_antipodal_points_and_the_other_component():
    x = frames(5, 1)
    close(tsl.Stiefel().dist(tsl.frechet_mean(tsl.Stiefel(), torch.stack([x, -x])), x), math.pi / 2)
    reflections = frames(4, 6, 3, 3) * torch.tensor([1, 1, -1])
    mean = tsl.frechet_mean(tsl.Stiefel(), reflections)
    close(torch.linalg.det(mean), -1)
    close(slope(tsl.Stiefel(), mean, reflections), 0)


def real_frames(source):
    """Two sets of ten frames, each drawn from all classes, so that they lie far apart."""
    if source == "digits":
        digits = load_digits()
        images = [torch.tensor(digits.data[digits.target == i % 10][i : i + 8]) for i in range(20)]
    else:
        scene = torch.tensor(load_indian_pines().tensor)
        scene = (scene - scene.mean((0, 1))) / scene.std((0, 1))
        images = [scene[7 * i : 7 * i + 3, 6 * i : 6 * i + 3].flatten(0, 1) for i in range(20)]
    return tsl.nn.LeadingFrame(3)(torch.stack(images).mT).unflatten(0, (2, 10))


@each_kind
@pytest.mark.parametrize("source", ["digits", "indian pines"])
@pytest.mark.parametrize(("dtype", "atol"), [(F64, 2e-10), (F32, 2e-5)])
def test_converges_on_widely_spread_real_frames(kind, source, dtype, atol):
    manifold, points = make(kind, alpha=0.5), real_frames(source).to(dtype)
    mean = tsl.frechet_mean(manifold, points)
    assert manifold.dist(mean.unsqueeze(1), points).mean() > 1.2
    close(slope(manifold, mean, points), 0, atol)


@each_kind
@pytest.mark.parametrize("source", ["digits", "indian pines"])
@pytest.mark.filterwarnings("ignore::torch_stiefel_log.ConvergenceWarning")
def test_the_cost_never_rises(kind, source):
    points, costs = real_frames(source)[0], []
    for limit in [1, 2, 3, 4, 6, 10, 300]:
        options = tsl.SolverOptions(max_mean_iterations=limit)
        mean = tsl.frechet_mean(make(kind, alpha=0.5, options=options, on_failure="warn"), points)
        costs.append(float(make(kind, alpha=0.5).dist2(mean, points).mean()))
    assert costs[-1] < costs[0]
    assert all(later <= earlier + 1e-12 for earlier, later in itertools.pairwise(costs))


@pytest.mark.parametrize("kind", ["stiefel", "full flag", "flag", "grassmann"])
@pytest.mark.parametrize("w", [0.5, 0.2])
def test_two_far_points_give_a_point_of_their_shortest_geodesic(kind, w):
    manifold, points = make(kind, alpha=0.5), frames(40, 3, 8, 3)
    mean = tsl.frechet_mean(manifold, points, [0, 1 - w, w])
    close(manifold.dist(mean, manifold.geodesic(w, points[:, 1], points[:, 2])), 0, 1e-8)


@each_kind
@each_field
def test_the_order_of_the_members_does_not_matter(kind, dtype):
    manifold = make(kind, alpha=0.5)
    points = cluster(manifold, 20, 6, 10, 3, radius=1.6, dtype=dtype)
    shuffled = other_representative(manifold, points[:, [5, 3, 4, 0, 2, 1]])
    means = (tsl.frechet_mean(manifold, z) for z in (points, shuffled))
    close(manifold.dist(*means), 0, 1e-7)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("turned", [False, True])
def test_it_leaves_a_saddle(turned, dtype):
    t = torch.tensor([0.0, 2.0, -2.0], dtype=dtype)
    points = torch.stack([t.cos(), t.sin(), 0 * t], 1).unsqueeze(2)
    points = frames(3, 3, dtype=dtype) @ points if turned else points
    mean = tsl.frechet_mean(tsl.Stiefel(), points)
    assert tsl.Stiefel().dist2(mean, points).mean() <= math.pi**2 / 4


def test_a_column_of_weights_is_refused():
    manifold = tsl.Stiefel()
    points = cluster(manifold, 4, 4, 6, 2)
    with pytest.raises(ValueError, match=r"use the shape \(4,\)"):
        tsl.frechet_mean(manifold, points[0], torch.rand(4, 1))
    # Here the column has one value for each set, which is harmless.
    close(tsl.frechet_mean(manifold, points, torch.rand(4, 1)), tsl.frechet_mean(manifold, points))


def test_tensors_in_a_list_of_weights_get_their_gradient():
    manifold, (a,) = tsl.Stiefel(), leaves(torch.tensor(0.3, dtype=F64))
    points = cluster(manifold, 2, 6, 2)
    manifold.dist(points[1], tsl.frechet_mean(manifold, points, [a, 1 - a])).backward()
    close(a.grad, manifold.dist(*points), 1e-8)


@pytest.mark.parametrize("alpha", [1.0, 5.0])
def test_spread_sets_of_square_flags_converge_at_any_scale(alpha):
    manifold, points = tsl.Flag((1, 1, 1, 1), alpha), frames(200, 6, 4, 4)
    mean = tsl.frechet_mean(manifold, points)
    close(manifold.logmap(mean.unsqueeze(1), points).mean(1), 0, 2e-10)
