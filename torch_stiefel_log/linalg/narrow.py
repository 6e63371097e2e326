"""Products with `(batch, n, p)` matrices of very few columns.

A CPU's BLAS leaves most of its vector registers idle on them. Reading f rows as one row of f p
entries does f times the arithmetic, and takes less time.
"""

import torch
from torch import Tensor

from .batches import gram

_FULL_ROW = 16  # entries
# Below this many entries, the further operations cost more than they save.
_SMALLEST = 2**15


def _fold(a: Tensor, b: Tensor) -> int:
    """How many rows to read as one."""
    n, p = a.shape[1:]
    if 2 * p > _FULL_ROW or a.numel() < _SMALLEST or a.shape != b.shape or not a.is_cpu:
        return 1
    if a.dtype != torch.float32 or not (a.is_contiguous() and b.is_contiguous()):
        return 1
    return next(rows for rows in range(_FULL_ROW // p, 0, -1) if n % rows == 0)


def narrow_cross(a: Tensor, b: Tensor) -> Tensor:
    """a^H b."""
    if (rows := _fold(a, b)) == 1:
        return gram(a) if a is b else torch.bmm(a.mH, b)
    count, _, p = a.shape
    product = torch.bmm(a.view(count, -1, rows * p).mT, b.view(count, -1, rows * p))
    return product.view(count, rows, p, rows, p).diagonal(0, 1, 3).sum(-1)


def add_narrow_product_(c: Tensor, a: Tensor, small: Tensor, factor: float = 1) -> Tensor:
    """c <- c + factor a small, for p x p matrices `small`."""
    if (rows := _fold(a, c)) == 1:
        return c.baddbmm_(a, small, alpha=factor)
    count, _, p = a.shape
    blocks = small.new_zeros(count, rows, p, rows, p)
    blocks.diagonal(0, 1, 3).copy_(small.unsqueeze(-1))
    width = rows * p
    c.view(count, -1, width).baddbmm_(
        a.view(count, -1, width), blocks.view(count, width, width), alpha=factor
    )
    return c
