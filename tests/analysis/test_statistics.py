"""The chordal mean, the median, PCA, k-means and batch normalisation."""

import math

import pytest
import torch
from scipy.optimize import minimize

import torch_stiefel_log as tsl

from ..support.samples import (
    F32,
    F64,
    check_one_direction,
    close,
    cluster,
    each_field,
    each_kind,
    frames,
    leaves,
    make,
    near,
    other_representative,
    tangents,
)

each_average = pytest.mark.parametrize("average", [tsl.chordal_mean, tsl.frechet_median])


@each_field
def test_chordal_means_are_the_polar_factor_and_the_leading_eigenspace(dtype):
    points, weights = frames(10, 6, 7, 3, dtype=dtype), torch.rand(6, 1, 1, dtype=F64)
    left, _, right = torch.linalg.svd((weights * points).sum(1), full_matrices=False)
    close(tsl.chordal_mean(tsl.Stiefel(0.3), points, weights.flatten()), left @ right)
    leading = torch.linalg.eigh((weights * points @ points.mH).sum(1)).eigenvectors[..., -3:]
    mean = tsl.chordal_mean(tsl.Grassmann(), points, weights.flatten())
    close(mean @ mean.mH, leading @ leading.mH, 1e-7)


def test_the_chordal_mean_of_orthogonal_lines_is_the_heavier():
    lines = torch.eye(3, dtype=F64).unsqueeze(2)
    mean = tsl.chordal_mean(tsl.Grassmann(), lines, 1 + 0.05 * torch.eye(3))
    close(mean.abs(), lines, 1e-7)


@each_field
def test_no_nearby_flag_is_a_better_chordal_mean(dtype):
    manifold, points = make("flag"), frames(6, 7, 3, dtype=dtype)

    def cost(means):
        blocks = zip(means.unsqueeze(-3).split((1, 2), -1), points.split((1, 2), -1), strict=True)
        return sum((m @ m.mH - x @ x.mH).abs().square().sum((-3, -2, -1)) for m, x in blocks)

    mean = tsl.chordal_mean(manifold, points)
    assert cost(mean) < cost(near(manifold, mean.expand(300, 7, 3), 1e-3)).min()


@each_average
@each_kind
@each_field
def test_averages_ignore_order_frames_and_masked_members(average, kind, dtype):
    manifold = make(kind)
    points, weights = cluster(manifold, 2, 5, 7, 3, dtype=dtype), torch.rand(5, dtype=F64) + 1
    expected = average(manifold, points, weights)
    shuffled = torch.cat([points[:, :1] * math.nan, other_representative(manifold, points)], 1)
    mask = torch.arange(6) < 5
    weights = torch.cat([weights.flip(0), weights[:1]])
    actual = average(manifold, shuffled.flip(1).movedim(1, 0), weights, dim=0, mask=mask)
    close(manifold.dist(actual, expected), 0, 1e-8)
    single = average(
        manifold, points.to(torch.complex64 if dtype.is_complex else F32), weights[:5].flip(0)
    )
    close(single, expected, 1e-4)


@each_average
@each_kind
@each_field
@pytest.mark.parametrize("n", [3, 7])
def test_gradients_of_averages(average, kind, n, dtype):
    manifold = make(kind, 2)
    points, weights = cluster(manifold, 2, 5, n, 2, dtype=dtype), torch.rand(2, 5, dtype=F64) + 1
    check_one_direction(lambda *z: average(manifold, *z), points, weights)


def test_the_median_is_that_of_a_general_optimiser():
    sphere, weights = tsl.Stiefel(), torch.rand(7, dtype=F64)
    points = cluster(sphere, 7, 3, 1, radius=0.9)

    def cost(z):
        unit = torch.tensor(z / (z @ z) ** 0.5)
        return float(weights @ (points.squeeze(2) @ unit).acos())

    best = minimize(cost, points.mean(0)[:, 0].numpy(), method="Nelder-Mead", tol=1e-12)
    assert cost(tsl.frechet_median(sphere, points, weights)[:, 0].numpy()) <= best.fun + 1e-12


@each_kind
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("case", ["heavy", "between", "repeated"])
def test_a_median_on_a_member(kind, case, dtype):
    manifold = make(kind)
    points, weights = cluster(manifold, 5, 7, 3), [4.1 if case == "heavy" else 1, 1, 1, 1, 1]
    if case == "between":
        t = torch.tensor([0, -0.9, -0.1, 0.3, 0.4], dtype=F64)
        points = manifold.geodesic_flow(t, points[0], tangents(manifold, points[0], 1.0))[0]
    if case == "repeated":
        points[1:3] = other_representative(manifold, points[0].expand(2, 7, 3))
    (points,) = leaves(points.to(dtype))
    median, probe = tsl.frechet_median(manifold, points, weights), torch.randn(7, 3, dtype=dtype)
    atol = 1e-5 if dtype == F32 else 1e-10
    close(median, points[0].detach(), atol)
    (gradient,) = torch.autograd.grad((median * probe).sum(), points)
    close(gradient[3:], 0, 0)
    if case != "repeated":
        (alone,) = torch.autograd.grad((manifold.projx(points[0]) * probe).sum(), points)
        close(gradient, alone, 1000 * atol)


@pytest.mark.parametrize("gap", [1e-2, 1e-5])
def test_a_median_just_beside_a_member(gap):
    manifold, centre = tsl.Stiefel(), frames(8, 2)
    u = tangents(manifold, centre.expand(4, 8, 2), 1.0)
    balance = -u.sum(0)
    pull = manifold.norm(centre, balance)
    points = manifold.expmap(centre, torch.cat([u / 2, gap * balance[None] / pull]))
    median = tsl.frechet_median(manifold, points, [1, 1, 1, 1, pull])
    close(median, centre, 1e-8)


@each_kind
@each_field
def test_pca_recovers_planted_directions(kind, dtype):
    manifold, centre = make(kind, alpha0=2.0), frames(7, 3, dtype=dtype)
    first, second = tangents(manifold, centre.expand(2, 7, 3), 1.0)
    second = second - manifold.inner(centre, first, second) * first
    planted = torch.stack([first, second / manifold.norm(centre, second)])
    scores = torch.tensor([[0.6, 0], [-0.6, 0], [0, 0.3], [0, -0.3], [0, 0]], dtype=F64)
    points = manifold.expmap(centre, torch.einsum("ik,knp->inp", scores.to(dtype), planted))
    pca = tsl.tangent_pca(manifold, other_representative(manifold, points), 2)
    close(pca.variances, scores.var(0))
    close(manifold.inner(pca.mean, pca.directions.unsqueeze(1), pca.directions), torch.eye(2))
    close(manifold.proju(pca.mean, pca.directions), pca.directions)
    close(pca.transform(points).abs(), scores.abs(), 1e-8)
    close(manifold.dist(pca.inverse_transform(pca.transform(points)), points), 0, 1e-8)
    with pytest.raises(ValueError, match="only 2 directions"):
        tsl.tangent_pca(manifold, points, 3)


@each_kind
@pytest.mark.parametrize("dtype", [F32, torch.complex128], ids=str)
def test_kmeans_finds_planted_clusters(kind, dtype):
    manifold = make(kind)
    points = cluster(manifold, 4, 10, 9, 3, radius=0.2, dtype=dtype).flatten(0, 1)
    state = torch.get_rng_state()
    found = tsl.kmeans(manifold, points, 4)
    assert torch.equal(torch.get_rng_state(), state)
    labels = found.labels.view(4, 10)
    assert (labels == labels[:, :1]).all()
    assert sorted(labels[:, 0].tolist()) == [0, 1, 2, 3]
    assert (found.centres.dtype, found.cost.dtype) == (dtype, dtype.to_real())
    assert torch.equal(
        tsl.kmeans(manifold, other_representative(manifold, points), 4).labels, found.labels
    )


@each_kind
@pytest.mark.parametrize("clusters", [1, 5, 30])
def test_kmeans_ends_at_a_fixed_point_with_no_empty_cluster(kind, clusters):
    manifold = make(kind, 2, alpha=0.4)
    points = cluster(manifold, 30, 4, 2, radius=0.9)
    found = tsl.kmeans(manifold, points, clusters, torch.Generator().manual_seed(3))
    costs, labels = manifold.dist2(points.unsqueeze(1), found.centres).min(1)
    assert torch.equal(found.labels, labels)
    assert len(labels.unique()) == clusters
    close(found.cost, costs.sum(), 1e-8)
    means = tsl.frechet_mean(manifold, points, mask=labels == torch.arange(clusters).unsqueeze(1))
    close(manifold.dist(means, found.centres), 0, 1e-8)


@pytest.mark.parametrize("tool", [tsl.tangent_pca, tsl.kmeans])
def test_statistics_refuse_bad_samples(tool):
    manifold, points = tsl.Grassmann(), frames(4, 6, 2)
    copies = other_representative(manifold, points[:1].repeat(4, 1, 1))
    for sample, count, message in [
        (points, 5, "need at least"),
        (points, 0, "at least 1"),
        (copies, 2, "only [01] di"),
        (points[0], 1, r"shape \(N, n, p\)"),
        (points * math.nan, 1, r"NaN or inf in points\[0\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            tool(manifold, sample, count)


def test_pca_of_tall_frames_keeps_single_precision():
    """Lines in the plane of a constant and a zigzag, whose sums round badly."""
    n, angles = 1_000_000, torch.tensor([-0.4, 0.1, 0.3], dtype=F64)
    axes = torch.stack([torch.ones(n, dtype=F64), torch.arange(n) % 2 * 2 - 1.0]) / n**0.5
    points = (torch.stack([angles.cos(), angles.sin()], 1) @ axes).unsqueeze(-1).float()
    pca = tsl.tangent_pca(tsl.Grassmann(), points, 1)
    close(pca.variances, angles.var(), 1e-5)
    close(pca.transform(points), -angles.unsqueeze(1), 2e-5)  # twice the solvers' tolerance
