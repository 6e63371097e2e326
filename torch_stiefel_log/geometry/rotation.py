"""The rotation that drives a geodesic, from a Taylor series of p x p matrices.

For X = [[turn, -R^H], [R, 0]], let E be the top left block of exp(tX), F its integral, and G that
of F. They depend on R only through the speed R^H R, and

    exp(tX) = [[E, -F R^H], [R F, 1 - R G R^H]].
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..linalg.batches import add_broadcast_product_, multiply_add
from ..linalg.expm import halvings_for, largest_eigenvalue, taylor_degree
from ..linalg.matrices import add_identity_, epsilon, identity


class Blocks(NamedTuple):
    change: Tensor  # E - 1, whose rounding is relative to the angle
    f: Tensor
    g: Tensor

    def unrotate(self, r: Tensor, top: Tensor, rest: Tensor) -> Tensor:
        """exp(-X) [top; rest]."""
        seen = r.mH @ rest
        leaving = (self.f.mH @ top).baddbmm_(self.g.mH, seen)
        top = top.baddbmm(self.change.mH, top).baddbmm_(self.f.mH, seen)
        return torch.cat([top, rest.baddbmm(r, leaving, alpha=-1)], 1)


class Rotation:
    """`turn` is None where it vanishes. `angle` bounds |X| over the batch."""

    def __init__(self, turn: Tensor | None, speed: Tensor) -> None:
        self._turn, self._speed = turn, speed
        self._second = -speed if turn is None else multiply_add(speed, turn, turn, beta=-1)
        widening = 1 if turn is None else 4 / 3  # the most by which |X|^2 exceeds |X I|^2
        self.angle = math.sqrt(widening * largest_eigenvalue(self._second))

    def _plan(
        self, accuracy: float, order: int, longest: float = tuning.HALVED_ANGLE
    ) -> tuple[int, float, int]:
        """How often the rotation is halved, the share of it that is left, and the degree."""
        halvings = halvings_for(self.angle, longest)
        piece, accuracy = 0.5**halvings, max(accuracy, epsilon(self._speed) / 2)
        return halvings, piece, max(taylor_degree(piece * self.angle, piece * accuracy) + order, 3)

    def _next(
        self, last: Tensor, before: Tensor, on_turn: float, on_speed: float, plus: Tensor
    ) -> Tensor:
        """The recurrence of the top left blocks of the powers of X."""
        new = multiply_add(plus, self._speed, before, -on_speed)
        return new if self._turn is None else add_broadcast_product_(new, self._turn, last, on_turn)

    def _doubled(self, blocks: Blocks, times: int) -> Blocks:
        for _ in range(times):
            change, f, g = blocks
            pull = self._speed @ f
            squared = change @ change - f @ pull, f @ change - g @ pull, f @ f - g @ self._speed @ g
            blocks = Blocks(*(z.add_(old, alpha=2) for z, old in zip(squared, blocks, strict=True)))
        return blocks

    def whole(self, accuracy: float = 0.0, order: int = 0, less: Tensor | None = None) -> Blocks:
        """The blocks at time 1, with derivatives up to `order`, and `less` F taken from E.

        Horner's rule is h(k) = 1 + (turn h(k + 1) - speed h(k + 2) / (k + 1)) / k, and ends with
        E = h(1), F = h(2) and G = h(3) / 2.
        """
        (halvings, t, k), turn, one = self._plan(accuracy, order), self._turn, identity(self._speed)
        later = one.expand_as(self._speed) if turn is None else torch.add(one, turn, alpha=t / k)
        last = torch.add(one, self._second, alpha=t * t / (k * (k - 1)))
        if turn is not None:
            last.add_(turn, alpha=t / (k - 1))
        for step in range(k - 2, 1, -1):
            later, last = last, self._next(last, later, t / step, t * t / (step * (step + 1)), one)
        if less is not None and turn is not None and not halvings:  # which saves a product
            return Blocks(
                multiply_add((turn - less) @ last, self._speed, later, -0.5), last, later / 2
            )
        change = self._next(last, later, t, t * t / 2, one.new_zeros(()))
        change, f, g = self._doubled(Blocks(change, t * last, t * t / 2 * later), halvings)
        return Blocks(change if less is None else multiply_add(change, less, f, -1), f, g)

    def at(
        self, times: tuple[float, ...], accuracy: float, longest: float = tuning.HALVED_ANGLE
    ) -> Blocks:
        """The blocks at several times up to 1, stacked in front. They share the series' terms.

        Past the `longest` angle, the rotation is halved and each time's blocks are doubled.
        """
        (halvings, t, degree), speed = self._plan(accuracy, 0, longest), self._speed
        terms = speed.new_zeros(degree + 1, *speed.shape)
        add_identity_(terms[0])
        if self._turn is not None:
            terms[1].add_(self._turn, alpha=t)
        terms[2].add_(self._second, alpha=t * t / 2)
        for k in range(3, degree + 1):
            terms[k].baddbmm_(speed, terms[k - 2], alpha=-t * t / (k * (k - 1)))
            if self._turn is not None:
                terms[k].baddbmm_(self._turn, terms[k - 1], alpha=t / k)
        weights = [
            [
                s**k
                * (t * s) ** integrals
                / math.perm(k + integrals, integrals)
                * (k + integrals > 0)
                for k in range(degree + 1)
            ]
            for integrals in range(3)
            for s in times
        ]
        blocks = speed.new_tensor(weights) @ terms.flatten(1)
        return self._doubled(Blocks(*blocks.view(3, len(times), *speed.shape)), halvings)
