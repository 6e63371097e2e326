"""Bookkeeping for batches whose items finish at different times."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import tuning
from .devices import convert
from .tall import in_parts, part_length

# A NamedTuple of tensors that share their first dimension.
Record = TypeVar("Record", bound=tuple[Tensor, ...])
Solve = Callable[..., Sequence[Tensor]]


def _rebuild(like: Record, fields: Iterable[Tensor]) -> Record:
    record_type: Any = type(like)
    rebuilt: Record = record_type(*fields)
    return rebuilt


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """Append dimensions to `values` until it broadcasts against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def take(record: Record, rows: Tensor) -> Record:
    return _rebuild(record, (field.index_select(0, rows) for field in record))


def put_(record: Record, rows: Tensor, part: Record) -> None:
    for field, values in zip(record, part, strict=True):
        field.index_copy_(0, rows, convert(values, field))


def choose(condition: Tensor, chosen: Record, other: Record) -> Record:
    pairs = zip(chosen, other, strict=True)
    return _rebuild(chosen, (torch.where(per_item(condition, a), a, b) for a, b in pairs))


def redo(
    results: Sequence[Tensor], where: Tensor, solve: Solve, inputs: Sequence[Tensor], size: int = 0
) -> list[Tensor]:
    """`results`, in which the items `where` are overwritten by `solve` of theirs among `inputs`.

    The inputs broadcast to the shape of `where`. Items of that `size`, by default the first
    input's, are solved in chunks. An error names them by their place in the whole batch.
    """
    places, rank = where[None].nonzero(), where.ndim
    expanded = [z.expand(1, *where.shape, *z.shape[rank:]) for z in inputs]
    for chunk in chunks(len(places), size or inputs[0].shape[rank:].numel(), where.device):
        index = places[chunk].unbind(1)
        try:
            parts = solve(*(z[index] for z in expanded))
        except ValueError:
            solve(*inputs)
            raise
        for whole, part in zip(results, parts, strict=True):
            whole[None][index] = convert(part, whole)
    return list(results)


def rows_where(condition: Tensor, count: int | None = None) -> Tensor:
    """Indices of the true entries. Knowing their `count` saves a host synchronisation."""
    if count is None:
        return condition.nonzero().squeeze(-1)
    return torch.argsort((~condition).to(torch.uint8), stable=True)[:count]


def chunks(count: int, entries_per_item: int, device: torch.device) -> list[slice]:
    """Even slices of a batch, small enough to bound memory and to stay in a CPU's cache."""
    if device.type == "cpu":
        budget = tuning.CPU_CHUNK_ENTRIES * torch.get_num_threads()
    else:
        budget = tuning.ACCELERATOR_CHUNK_ENTRIES
    pieces = min(count, max(1, round(count * entries_per_item / budget)))
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def cross_gram(x: Tensor, y: Tensor) -> Tensor:
    """x^H y, accurate at any number of rows."""
    if rows := part_length(x, min(x.shape[-1], y.shape[-1])):
        (x_parts, x_left), (y_parts, y_left) = in_parts(x, rows), in_parts(y, rows)
        total = _one_sum(x_parts, y_parts).sum(-3)
        return total + _one_sum(x_left, y_left) if x_left.shape[-2] else total
    return _one_sum(x, y)


def _one_sum(x: Tensor, y: Tensor) -> Tensor:
    """Unlike matmul, einsum broadcasts without copying either operand per pair."""
    if x.shape[:-2] == y.shape[:-2]:
        return x.mH @ y
    return torch.einsum("...ni,...nj->...ij", x.conj(), y)


def gram(a: Tensor) -> Tensor:
    return cross_gram(a, a)


def _has_long_gradient(a: Tensor, b: Tensor) -> bool:
    """Then only a plain `a @ b` lets `GradientsInParts` take the sum in b's gradient."""
    return b.requires_grad and part_length(a) > 0


def multiply_add(c: Tensor, a: Tensor, b: Tensor, factor: float = 1, beta: float = 1) -> Tensor:
    """beta c + factor a b, in one operation where the shapes allow."""
    fuses = c.ndim <= a.ndim == b.ndim and not _has_long_gradient(a, b)
    if fuses and a.ndim == 2:
        return torch.addmm(c, a, b, beta=beta, alpha=factor)
    if fuses and a.ndim == 3 and len(a) == len(b) and (c.ndim < 3 or len(c) == len(a)):
        return torch.baddbmm(c, a, b, beta=beta, alpha=factor)
    return torch.add(c if beta == 1 else beta * c, a @ b, alpha=factor)


def add_broadcast_product_(c: Tensor, a: Tensor, b: Tensor, factor: float = 1) -> Tensor:
    """c <- c + factor a b, with no temporary as large as c where the layouts allow."""
    if _has_long_gradient(a, b):
        return c.add_(a @ b, alpha=factor)
    if c.ndim == a.ndim == b.ndim == 2:
        return c.addmm_(a, b, alpha=factor)
    if a.shape[:-2] != b.shape[:-2] or a.shape[:-2] != c.shape[:-2] or not c.is_contiguous():
        return c.add_(a @ b, alpha=factor)
    c.flatten(0, -3).baddbmm_(a.flatten(0, -3), b.flatten(0, -3), alpha=factor)
    return c


def flat_batch(x: Tensor, like: Tensor) -> Tensor:
    """x broadcast to the shape of `like`, with one batch dimension."""
    return x.expand_as(like).reshape(like.shape[:-2].numel(), *like.shape[-2:])


def product_summed_to(a: Tensor, b: Tensor, shape: torch.Size) -> Tensor:
    """(a @ b).sum_to_size(shape), without the products themselves. All have equal rank."""
    if a.shape[:-2] == b.shape[:-2] == shape[:-2]:
        return a @ b
    dims = list(range(len(shape) - 2))
    row, inner, column = len(dims), len(dims) + 1, len(dims) + 2
    kept = [dim for dim in dims if shape[dim] != 1]
    total = torch.einsum(a, [*dims, row, inner], b, [*dims, inner, column], [*kept, row, column])
    return total.reshape(shape)
