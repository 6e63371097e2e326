"""Pairs of flags that split into parts. The parts' logs give a curve that the whole must match."""

import pytest
import torch

import torch_stiefel_log as tsl

from ..support.reference import worst_miss
from ..support.samples import C128, F64, close, frames, other_representative, tangents

pytestmark = pytest.mark.usefixtures("both_paths")

SAME = 1e-7  # lengths err by the solver's tolerance; a wrong minimum is longer by 1e-4 or more


def logs_from_axes(blocks, alpha, *shape, dtype=F64):
    x = torch.eye(*shape[-2:], dtype=dtype)
    return tsl.Flag(blocks, alpha=alpha).logmap(x, frames(*shape, dtype=dtype))


def interleave(parts):
    """The direct sum of `(batch, count, n, p)` parts, each of which adds to every block."""
    batch, count, n, p = parts.shape
    whole = torch.einsum("bkij,kl->bikjl", parts, torch.eye(count, dtype=F64))
    return whole.reshape(batch, n * count, p * count)


def direct_sum(blocks, alpha, batch, n, count):
    return interleave(logs_from_axes(blocks, alpha, batch, count, n, sum(blocks)))


def tensor_product(blocks, alpha, batch, n, count):
    part = logs_from_axes(blocks, alpha, batch, 1, n, sum(blocks))
    return interleave(part.expand(-1, count, -1, -1))


def complex_as_real(blocks, alpha, batch, n, count):
    log = logs_from_axes(blocks, alpha, batch, n, sum(blocks), dtype=C128)
    units = torch.tensor([[[1, 0], [0, 1]], [[0, -1], [1, 0]]], dtype=F64)
    whole = torch.einsum("bijc,ckl->bikjl", torch.view_as_real(log), units)
    return whole.reshape(batch, count * n, -1)


def excess(family, blocks, n, count, alpha, batch, seed=0):
    """Each log's length over the known curve's, less one.

    The first half of the pairs is exact and along the axes; the second is turned and perturbed.
    """
    torch.manual_seed(seed)
    manifold = tsl.Flag(tuple(count * width for width in blocks), alpha=alpha)
    known = family(blocks, alpha, batch, n, count)
    x = torch.eye(*known.shape[1:], dtype=F64).expand_as(known)
    turn = frames(n * count, n * count)
    known = torch.cat([known, turn @ (known + tangents(manifold, x, 0.01))])
    x = torch.cat([x, turn @ x])
    y, length = manifold.expmap(x, known), manifold.norm(x, known)
    x[batch:], y[batch:] = (other_representative(manifold, z[batch:]) for z in (x, y))
    result = manifold.solve_log(x, y)
    assert worst_miss(manifold, x, result.tangent, y) < 1e-9
    over = manifold.norm(x, result.tangent) / length - 1
    assert not (result.proven_shortest & (over > SAME)).any()
    return over


@pytest.mark.parametrize(
    ("family", "blocks", "n", "count", "alpha", "batch"),
    [
        (tensor_product, (1, 1), 3, 2, 0.2, 30),
        (tensor_product, (1, 1), 3, 3, 0.5, 30),
        (tensor_product, (1, 1), 3, 2, 2.0, 30),
        (tensor_product, (1, 2), 4, 2, 0.5, 20),
        (tensor_product, (1, 1, 1), 5, 2, 1.0, 20),
        (direct_sum, (1, 1), 4, 3, 0.5, 50),
    ],
)
def test_no_longer_than_the_parts(family, blocks, n, count, alpha, batch):
    assert excess(family, blocks, n, count, alpha, batch).max() < SAME


def test_complex_flags_written_as_real():
    """The sign classes alone miss few of these, so the seed is one with such a pair."""
    assert excess(complex_as_real, (1, 1), 3, 2, 1.0, 20, seed=32).max() < SAME


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.25, 0.5, 1.0])
@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("family", [tensor_product, direct_sum])
def test_many_are_no_longer_than_the_parts(family, count, alpha):
    """Perturbed pairs may miss a little, as docs/shortest.md says under Limits."""
    exact, perturbed = excess(family, (1, 1), 4, count, alpha, 50).chunk(2)
    assert exact.max() < SAME
    assert (perturbed > SAME).sum() <= 3
    assert perturbed.max() < 0.01


@pytest.mark.parametrize("count", [2, 3, 8])
@pytest.mark.parametrize("dtype", [torch.float32, F64], ids=str)
def test_a_whole_block_is_negated(count, dtype):
    small, large = tsl.Flag((1, 1)), tsl.Flag((count, count))
    x = torch.eye(3, 2, dtype=F64)
    y = small.projx(torch.tensor([[0.4888, 0.5727, 0.6581], [-0.7945, -0.0193, 0.607]]).double().T)
    result = large.solve_log(*(interleave(z.expand(1, count, 3, 2)).to(dtype) for z in (x, y)))
    expected = interleave(small.logmap(x, y).expand(1, count, 3, 2))
    close(result.tangent, expected, 1e-8 if dtype == F64 else 1e-4)
    assert not result.proven_shortest
