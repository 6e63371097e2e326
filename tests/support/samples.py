"""Manifolds, points and comparisons that many tests share."""

import itertools
import os

import pytest
import torch

import torch_stiefel_log as tsl

F32, F64, C64, C128 = torch.float32, torch.float64, torch.complex64, torch.complex128
KINDS = ["stiefel", "flag", "grassmann"]
SHAPES = [(4, 1), (3, 3), (5, 3), (6, 3), (11, 3)]

NATIVE, TORCH = (tsl.SolverOptions(backend=name) for name in ("native", "torch"))

needs_core = pytest.mark.skipif(not tsl.has_core() and not os.environ.get("CI"), reason="no core")
each_kind = pytest.mark.parametrize("kind", KINDS)
each_field = pytest.mark.parametrize("dtype", [F64, C128], ids=["real", "complex"])
each_backend = pytest.mark.parametrize("backend", ["auto", "torch"])
each_shape = pytest.mark.parametrize(("n", "p"), SHAPES)


def make(kind, p=3, alpha=0.8, **options):
    if kind == "stiefel":
        return tsl.Stiefel(alpha, **options)
    if kind == "grassmann":
        return tsl.Grassmann(**options)
    blocks = (1,) * p if kind == "full flag" or p == 1 else (1, p - 1)
    return tsl.Flag(blocks, alpha, **options)


def frames(*shape, dtype=F64):
    """Uniform frames; square real ones come from SO(n)."""
    x = tsl.Stiefel().random(*shape, dtype=dtype).data
    if shape[-1] == shape[-2] and not dtype.is_complex:
        x[..., 0] *= torch.linalg.det(x).sign().unsqueeze(-1)
    return x


def signed_permutations(n, p):
    """Every frame whose columns are signed axes."""
    axes, signs = torch.eye(n, dtype=F64), torch.tensor([*itertools.product([1, -1], repeat=p)])
    orders = torch.tensor([*itertools.permutations(range(n), p)])
    return (axes[orders].mT.unsqueeze(1) * signs.unsqueeze(1)).flatten(0, 1)


def tangents(manifold, x, length):
    u = manifold.proju(x, torch.randn_like(x))
    norm = manifold.norm(x, u, keepdim=True)
    return u * torch.where(norm > 1e-4, length / norm, 0.0)


def near(manifold, x, length):
    """Points at that distance, each in a random representative."""
    return other_representative(manifold, manifold.expmap(x, tangents(manifold, x, length)))


def cluster(manifold, *shape, radius=0.6, dtype=F64):
    centre = frames(*shape[:-3], 1, *shape[-2:], dtype=dtype)
    return near(manifold, centre.expand(shape).contiguous(), radius)


def other_representative(manifold, x):
    blocks = (x.shape[-1],) if manifold.name == "Grassmann" else manifold.blocks
    if not blocks:
        return x
    turn = lambda b: tsl.Stiefel().random(*x.shape[:-2], b, b, dtype=x.dtype)  # noqa: E731
    return torch.cat([part @ turn(part.shape[-1]) for part in x.split(blocks, -1)], -1)


def close(actual, expected, atol=1e-10):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected.expand_as(actual), atol=atol, rtol=0)


def leaves(*tensors):
    return tuple(x.detach().clone().requires_grad_() for x in tensors)


def check_one_direction(function, *inputs):
    """Both modes against one central difference, in a fraction of gradcheck's solves."""
    directions = tuple(torch.randn_like(x) for x in inputs)
    ends = (
        function(*(x + step * d for x, d in zip(inputs, directions, strict=True)))
        for step in (1e-5, -1e-5)
    )
    expected = (next(ends) - next(ends)) / 2e-5
    atol = 1e-5 * (1 + float(expected.abs().max()))
    close(torch.func.jvp(function, inputs, directions)[1], expected, atol)
    output, pullback = torch.func.vjp(function, *inputs)
    probe = torch.randn_like(output)
    pairs = zip(pullback(probe), directions, strict=True)
    slope = sum((gradient.conj() * direction).real.sum() for gradient, direction in pairs)
    close(slope, (probe.conj() * expected).real.sum(), 3 * atol)


# Each turns Gaussian features (2, 4, 10, 6) into sparse, tied or low-rank ones.
FEATURES = [
    lambda z: (z - 1.28).relu(),
    lambda z: (z - 2).relu(),
    lambda z: z[..., :2] @ torch.randn(2, 6),
    lambda z: z * (torch.rand(*z.shape[:2], 1, 1) < 0.5),
    lambda z: (z > 1.5).float(),
    lambda z: z[:, :1].expand_as(z) * 1e-42,
    torch.zeros_like,
]
