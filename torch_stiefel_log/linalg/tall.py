"""Sums over the long side of a matrix, taken in parts.

BLAS adds the terms of a narrow product one after another. On smooth columns their roundings do not
cancel, and in float32 a sum of 100,000 terms is off by 1e-3. `Tensor.sum` adds in a tree, so short
products, summed by it, keep their digits at any length.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SHORTEST_PART = 128  # rows, whose sum errs by ten roundings at worst
_ROWS_PER_COLUMN = 16  # in a part, so that the parts' products are small beside the factors
_FEWEST_PARTS = 8  # fewer would gain under a digit
_FEWEST_DOUBLE_PARTS = 512  # double precision has digits to spare


def part_length(a: Tensor, columns: int = 1) -> int:
    """The rows in each part of a sum over a's rows, or 0 if one sum is accurate."""
    rows = max(_SHORTEST_PART, _ROWS_PER_COLUMN * columns)
    is_double = a.dtype in (torch.float64, torch.complex128)
    return rows * (a.shape[-2] > rows * (_FEWEST_DOUBLE_PARTS if is_double else _FEWEST_PARTS))


def in_parts(a: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """`(..., parts, rows, p)`, and the rows that are left over."""
    count, rest = divmod(a.shape[-2], rows)
    whole, left = a.split((count * rows, rest), -2)
    return whole.unflatten(-2, (count, rows)), left


class GradientsInParts(TorchFunctionMode):
    """Inside it, `a @ b` for a tall a is taken in parts, and so is the sum in b's gradient."""

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if function in (Tensor.matmul, Tensor.__matmul__) and min(z.ndim for z in args) > 1:
            a, b = args
            if b.requires_grad and (rows := part_length(a, min(b.shape[-2:]))):
                parts, left = in_parts(a, rows)
                # Expanded, since matmul would join the parts again to meet a single b.
                each = b.unsqueeze(-3).expand(*b.shape[:-2], parts.shape[-3], -1, -1)
                return torch.cat([(parts @ each).flatten(-3, -2), left @ b], -2)
        return function(*args, **(kwargs or {}))
