"""One conformance suite for the three manifolds, with real optimiser steps."""

import pytest
import torch

import torch_stiefel_log as tsl

import geoopt
from geoopt import optim

from ..support.samples import (
    F32,
    F64,
    close,
    each_field,
    each_kind,
    frames,
    leaves,
    make,
    near,
    tangents,
)


@each_kind
@each_field
def test_the_interface_is_consistent(kind, dtype):
    manifold = make(kind, alpha0=2.5)
    x = manifold.random(4, 7, 3, dtype=dtype)
    gradient, u, v = torch.randn_like(x), tangents(manifold, x, 0.7), tangents(manifold, x, 1.0)
    manifold.assert_check_point_on_manifold(x)
    manifold.assert_check_point_on_manifold(manifold.origin(4, 7, 3, dtype=dtype))
    manifold.assert_check_vector_on_tangent(x, u)
    assert not manifold.check_point_on_manifold(1.001 * x)
    assert not manifold.check_vector_on_tangent(x, gradient)

    along = (x.mH @ u).norm(dim=(1, 2))
    close(manifold.inner(x, u), 2.5 * (u.norm(dim=(1, 2)) ** 2 + (manifold.alpha - 1) * along**2))
    pairing = (gradient.conj() * v).real.sum((1, 2))
    close(manifold.inner(x, manifold.egrad2rgrad(x, gradient), v), pairing)
    close(((gradient - manifold.proju(x, gradient)).conj() * v).real.sum((1, 2)), 0)
    close(manifold.component_inner(x, u), manifold.inner(x, u, keepdim=True))
    close(manifold.projx(1.5 * x), x.data)

    y, carried = manifold.retr_transp(x, u, v)
    close(y, manifold.expmap(x, u))
    close(manifold.retr(x, u), y)
    close(manifold.dist(x, y), 0.7)
    assert manifold.dist2(x, y, keepdim=True).shape == (4, 1, 1)
    manifold.assert_check_vector_on_tangent(y, carried)
    close(manifold.transp(x, y, v), carried)
    close(manifold.transp_follow_expmap(x, u, v), carried)
    close(manifold.transp_follow_retr(x, u, v), carried)


@each_field
def test_random_is_uniform(dtype):
    generator = torch.Generator().manual_seed(3)
    x = tsl.Stiefel().random((20000, 3, 2), dtype=dtype, generator=generator).data
    close(x.mean(0), 0, 0.02)
    close(x.abs().square().mean(0), 1 / 3, 0.01)
    close(x.abs().pow(4).mean(0), 1 / 6 if dtype.is_complex else 1 / 5, 0.01)


def test_the_embedded_metric_matches_geoopt():
    manifold, x = tsl.Stiefel(1.0), frames(5, 8, 3)
    u = tangents(manifold, x, 2.0)
    close(manifold.expmap(x, u), geoopt.EuclideanStiefelExact().expmap(x, u))


def eigenvalue_problem(kind, dtype=F64):
    """A cost of frames in R^7, and its minimum."""
    basis, values = frames(7, 7, dtype=dtype), torch.arange(7, dtype=dtype.to_real())
    matrix = (basis * values) @ basis.mH
    scales = {"stiefel": [3, 2, 1], "flag": [2, 1, 1], "grassmann": [1, 1, 1]}[kind]
    scales = torch.tensor(scales, dtype=values.dtype)
    return lambda x: (x.conj() * (matrix @ x) * scales).real.sum(), (scales * values[:3]).sum()


def minimise(optimiser, loss, steps):
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()


@each_kind
@each_field
@pytest.mark.parametrize(
    "build",
    [
        lambda parameters: optim.RiemannianAdam(parameters, lr=0.1, stabilize=10),
        lambda parameters: optim.RiemannianSGD(parameters, lr=0.02, momentum=0.7),
    ],
    ids=["adam", "sgd"],
)
def test_optimisers_reach_the_known_optimum(kind, build, dtype):
    cost, optimum = eigenvalue_problem(kind, dtype)
    x = geoopt.ManifoldParameter(make(kind).random(7, 3, dtype=dtype))
    minimise(build([x]), lambda: cost(x), 300)
    close(cost(x), optimum, 1e-7)


@each_kind
@pytest.mark.parametrize("method", ["armijo", "wolfe"])
@pytest.mark.filterwarnings("ignore:.*[Ll]ine search|.*step ?size|.*requires_grad=True to a scalar")
def test_line_search(kind, method):
    cost, optimum = eigenvalue_problem(kind)
    x = geoopt.ManifoldParameter(make(kind).random(7, 3, dtype=F64))
    optimiser = optim.RiemannianLineSearch([x], line_search_method=method, cg_method="pr")

    def closure():
        optimiser.zero_grad()
        loss = cost(x) / 10  # so that the first trial step does not circle the manifold
        loss.backward()
        return loss.item()

    for _ in range(200):
        if optimiser.step(closure) < (optimum + 1e-7) / 10:
            break
    close(cost(x), optimum, 1e-7)


@each_kind
def test_single_precision_does_not_drift(kind):
    x = geoopt.ManifoldParameter(make(kind).random(12, 3, dtype=F32))
    optimiser = optim.RiemannianAdam([x], lr=0.1)
    for gradient in torch.randn(10_000, 12, 3):
        x.grad = gradient
        optimiser.step()
    assert (x.T.double() @ x.double() - torch.eye(3)).norm() < 1e-5


@each_kind
@pytest.mark.parametrize("sparse", [optim.SparseRiemannianAdam, optim.SparseRiemannianSGD])
def test_sparse_optimisers_move_only_the_rows_in_use(kind, sparse):
    """geoopt's sparse optimisers take matrices, so each row is a flattened frame."""
    manifold, (cost, optimum) = make(kind), eigenvalue_problem(kind)
    start = frames(4, 7, 3).flatten(1)
    table = geoopt.ManifoldParameter(start.clone(), geoopt.ProductManifold((manifold, (7, 3))))
    row = lambda: torch.nn.functional.embedding(torch.tensor(2), table, sparse=True)  # noqa: E731
    rate = 0.1 if sparse is optim.SparseRiemannianAdam else 0.02
    minimise(sparse([table], lr=rate), lambda: cost(row().reshape(7, 3)), 300)
    close(cost(table[2].reshape(7, 3)), optimum, 1e-5)
    assert torch.equal(table[[0, 1, 3]], start[[0, 1, 3]])


@each_kind
def test_scaled(kind):
    manifold, x = make(kind), frames(2, 7, 3)
    scaled, y = geoopt.Scaled(manifold, 2.0, learnable=True).double(), near(manifold, x, 0.8)
    u, v = scaled.logmap(x, y), tangents(manifold, x, 1.0)
    close(scaled.dist(x, y), 1.6, 1e-7)
    close(scaled.norm(x, u), 1.6, 1e-7)
    close(manifold.dist(scaled.expmap(x, u), y), 0, 1e-9)
    close(scaled.parallel_transport(x, u, v), manifold.parallel_transport(x, u / 2, v), 1e-7)
    close(scaled.geodesic(0.5, x, y), manifold.geodesic(0.5, x, y))
    pair = torch.stack([x, y], 1)
    close(tsl.nn.FrechetMeanPool(scaled)(pair), tsl.frechet_mean(manifold, pair))
    scaled.dist(x, y).sum().backward()
    close(scaled._log_scale.grad, 3.2, 1e-7)


@each_kind
def test_product(kind):
    manifold, frame = make(kind), frames(2, 7, 3)
    product = geoopt.ProductManifold((manifold, (7, 3)), (geoopt.Euclidean(1), 2))
    offset = torch.zeros(2, 2, dtype=F64)
    (x,) = leaves(product.pack_point(frame, offset))
    y = product.pack_point(near(manifold, frame, 0.5), offset + 1)
    close(product.dist2(x, y), 2.25)
    close(product.dist2(product.expmap(x, product.logmap(x, y)), y), 0)
    close(product.projx(x), x)
    product.assert_check_point_on_manifold(product.random(3, 23))
    point = geoopt.ManifoldParameter(x.detach(), product)
    minimise(optim.RiemannianSGD([point], lr=0.25), lambda: product.dist2(point, y).sum(), 30)
    close(product.dist2(point, y), 0, 1e-12)
