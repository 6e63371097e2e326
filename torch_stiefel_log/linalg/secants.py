"""Linear solves and Anderson acceleration for a batch, which SciPy can only loop over."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .. import tuning
from .batches import cross_gram
from .matrices import epsilon, frobenius, from_real_vectors, largest, real_vectors, unit_scale
from .tall import part_length

# Takes the vectors and the relative error that its result may have. Returns their images, then
# the inputs that have those images, such as the preconditioned vectors, and any by-products.
Operator = Callable[[Tensor, float], tuple[Tensor, list[Tensor]]]


def as_rows(a: Tensor) -> Tensor:
    """Each item as one real row, `(batch, 1, entries)`."""
    return real_vectors(a).unsqueeze(1)


class RowSums:
    """Sums along rows. They are taken in parts if the rows hold matrices `like` a tall one."""

    def __init__(self, like: Tensor | None = None) -> None:
        self._in_parts = like is not None and part_length(like) > 0

    def products(self, rows: Tensor, others: Tensor) -> Tensor:
        return cross_gram(rows.mT, others.mT) if self._in_parts else rows @ others.mT

    def length(self, row: Tensor) -> Tensor:
        return frobenius(row.mT if self._in_parts else row)

    def unit(self, row: Tensor, wanted: Tensor) -> Tensor:
        """Of length one, and zero where it is not `wanted`."""
        return (row * (wanted / self.length(row)).view(-1, 1, 1)).nan_to_num_(0, 0, 0)


class Secants:
    """Inputs of a linear map with their images, as rows, kept orthonormal in the images."""

    def __init__(self, memory: int, sums: RowSums | None = None) -> None:
        self._memory, self._sums = memory, sums or RowSums()
        self._known: list[Tensor] = []

    def keep(self, items: Tensor) -> None:
        self._known = [each[items] for each in self._known]

    def remove(self, given: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        """Take from `image` what the known images explain, and their inputs from `given`."""
        if not self._known:
            return given, image
        inputs, images = self._known
        shares = self._sums.products(image, images)
        return given.baddbmm(shares, inputs, alpha=-1), image.baddbmm(shares, images, alpha=-1)

    def remember(self, given: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        """Stores the pair's part normal to the known images, and returns it, or zeros if none."""
        self._known = [each[:, 1 - self._memory :] for each in self._known]
        least = tuning.NOTHING_NEW_ROUNDINGS * epsilon(image) * frobenius(image)
        given, image = self.remove(*self.remove(given, image))
        length = self._sums.length(image)
        factor = torch.where(length > least, 1 / length, 0.0).view(-1, 1, 1)
        new = [given * factor, image * factor]
        self._known = [torch.cat(each, 1) for each in zip(self._known, new, strict=False)] or new
        return new[0], new[1]


def solve_linear(
    operator: Operator,
    b: Tensor,
    goal: float | Tensor,
    layout: list[Tensor],
    largest_gain: float = math.inf,
) -> tuple[list[Tensor], Tensor]:
    """Minimise |b - operator(x)| over a Krylov space, by generalised conjugate residuals.

    Returns x and its by-products, shaped like `layout`, and the relative residual. An item
    stops short of an input that is over `largest_gain` times its image.
    """
    scale, sums = unit_scale(b), RowSums(b)
    image = remainder = as_rows(b / scale)
    size = frobenius(remainder)
    before, residual = torch.full_like(size, torch.inf), (size > 0).to(size.dtype)
    widths = [as_rows(each).shape[-1] for each in layout]
    total, space = remainder.new_zeros(len(b), 1, sum(widths)), Secants(tuning.KRYLOV_SIZE, sums)
    going = residual > goal
    for used in range(min(tuning.KRYLOV_SIZE, remainder.shape[-1])):
        if (excess := largest(torch.where(going, residual / goal, 0.0))) == 0:
            break
        is_moving = (residual < tuning.STAGNATION * before).view(-1, 1, 1)
        direction = torch.where(is_moving, remainder, image) if used else remainder
        image, inputs = operator(from_real_vectors(sums.unit(direction, going), b), 1 / excess)
        given = torch.cat(list(map(as_rows, inputs)), 2) if inputs[1:] else as_rows(inputs[0])
        step, image = space.remember(given, as_rows(image))
        gain = frobenius(step[..., : widths[0]])
        going = going & (gain > 0) & (gain <= largest_gain)
        share = sums.products(remainder, image) * going.view(-1, 1, 1)
        total, remainder = total.addcmul_(step, share), remainder.addcmul_(image, share, value=-1)
        before, residual = residual, torch.where(going, frobenius(remainder) / size, residual)
        going = going & (residual > goal)
    # The recurrence cannot see rounding, which a nearly singular system magnifies.
    rounding = epsilon(total) * frobenius(total[..., : widths[0]]) / size.clamp_min(1)
    # A b that is not finite is no failure of the solve, and shows in the result.
    parts = total.mul_(torch.where(size.isfinite(), 1, size).view(-1, 1, 1) * scale).split(
        widths, 2
    )
    return list(map(from_real_vectors, parts, layout)), torch.maximum(
        residual, rounding.nan_to_num(0)
    )
