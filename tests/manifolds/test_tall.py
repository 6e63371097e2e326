"""Tall float32 frames with smooth or constant columns, on which roundings do not cancel."""

import math

import pytest
import torch

from ..support.public import FUNCTIONS, METHODS, N, call_of
from ..support.samples import C64, F32, F64, leaves

# Three times a solve's tolerance. One sum in sequence errs by 1e-4 or more on the fewest rows here.
TOLERANCE = 3e-5
ROWS = 30_011
NOT_DIFFERENTIABLE = {"average_states", "interpolate", "interpolate_grid", "kmeans", "tangent_pca"}


def isometry(columns, n):
    """Orthonormal columns, through which a problem on N rows becomes the same one on n."""
    t = (torch.arange(n, dtype=F64)[:, None] + 0.5) / n
    k = torch.arange(N, dtype=F64)
    basis = torch.cos(math.pi * k * t) if columns == "smooth" else ((t * N).floor() == k).double()
    return basis / basis.square().sum(0).sqrt()


def lifted(q, z):
    is_matrix = z.ndim > 1 and z.shape[-2] == N
    return (q.to(wide(z).dtype) @ wide(z)).to(z.dtype) if is_matrix else z


def wide(z):
    return z.to(torch.promote_types(z.dtype, F64))


def results(function, tensors, differentiable, lift=lambda z: z):
    """The outputs, and the gradients of a fixed linear function of the first."""
    tensors = leaves(*tensors) if differentiable else tensors
    outputs = [z for z in function(*tensors) if z.is_floating_point() or z.is_complex()]
    if not differentiable:
        return outputs[:1]
    first, generator = outputs[0], torch.Generator().manual_seed(0)
    shape = (*first.shape[:-2], N, first.shape[-1]) if first.numel() > N * 100 else first.shape
    b = lift(torch.randn(shape, dtype=wide(first).dtype, generator=generator)).to(first.dtype)
    gradients = torch.autograd.grad(first, tensors, b, allow_unused=True)
    return [first.detach(), *(z for z in gradients if z is not None)]


def assert_accurate(function, tensors, q, differentiable=True):
    small = results(function, [wide(z) for z in tensors], differentiable)
    tall = results(
        function, [lifted(q, z) for z in tensors], differentiable, lambda z: lifted(q, z)
    )
    for found, exact in zip(tall, small, strict=True):
        error = (wide(found) - lifted(q, exact)).norm()
        assert error <= TOLERANCE * max(1, exact.norm())


NAMES = [*METHODS, *sorted(set(FUNCTIONS) - {"average_states", "pad_sets"}), "LeadingFrame"]
QUICK = ["logmap", "expmap", "dist", "projx", "orthonormalise", "transport", "frechet_mean"]


def assert_call_is_accurate(name, kind, dtype, columns, rows, items=4):
    call = call_of(name, kind, dtype)
    tensors = [z[:items] for z in call.tensors.values()]
    assert_accurate(call, tensors, isometry(columns, rows), name not in NOT_DIFFERENTIABLE)


@pytest.mark.parametrize("name", QUICK)
def test_the_main_maps_and_their_gradients(name, both_paths):
    assert_call_is_accurate(name, "flag", F32, "constant", ROWS, items=3)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("kind", "dtype", "columns"),
    [
        ("flag", F32, "constant"),
        ("stiefel", F32, "smooth"),
        ("grassmann", F32, "constant"),
        ("flag", C64, "smooth"),
    ],
)
def test_every_map_and_its_gradient(name, kind, dtype, columns, both_paths):
    assert_call_is_accurate(name, kind, dtype, columns, ROWS)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*QUICK, "egrad2rgrad", "norm", "LeadingFrame"])
@pytest.mark.parametrize(("columns", "threads"), [("constant", 1), ("smooth", 4)])
def test_ten_million_rows(name, columns, threads, both_paths, request):
    request.addfinalizer(lambda: torch.set_num_threads(1))
    torch.set_num_threads(threads)
    assert_call_is_accurate(name, "flag", F32, columns, 10**7, 3 if name == "frechet_mean" else 1)
