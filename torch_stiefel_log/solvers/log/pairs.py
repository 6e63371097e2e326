"""Pairs of frames as p x p problems, and their solutions as tangents again."""

from functools import cached_property

import torch
from torch import Tensor

from ...geometry.bases import CholeskyBasis, NarrowBasis, bounded_coefficients
from ...geometry.coefficients import to_tangent
from ...geometry.frames import nearest_frame
from ...geometry.reduced import split
from ...linalg.batches import cross_gram, gather
from ...linalg.matrices import epsilon, frobenius, in_double
from ...linalg.polar import complement, newton_schulz_step
from .record import Logs

_TALL, _SHARING = 2000, 8


class Pairs:
    """Points x and y of equal rank, which broadcast, as one flat batch.

    They are checked and made exact frames on first use, unless they `are_frames` already.
    """

    def __init__(
        self, x: Tensor, y: Tensor, wants_tangents: bool = True, are_frames: bool = False
    ) -> None:
        self.raw, self.wants_tangents, self._are_frames = (x, y), wants_tangents, are_frames
        self.like, (self.n, self.p) = x, x.shape[-2:]
        sizes = zip(x.shape[:-2], y.shape[:-2], strict=True)
        self.batch = torch.Size([other if size == 1 else size for size, other in sizes])
        self.known_tangent: Tensor | None = None
        # Tangents of the rows that were solved in an explicit basis, which C may not describe.
        self.explicit: list[tuple[Tensor, Tensor]] = []

    @property
    def share_tall_frames(self) -> bool:
        """Whether only lengths are wanted, between many pairs of a few frames with many rows."""
        if self.wants_tangents or self.n < max(_TALL, 2 * self.p):
            return False
        return self.batch.numel() >= _SHARING * sum(z.shape[:-2].numel() for z in self.raw)

    def _as_frames(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return (x, y) if self._are_frames else (nearest_frame(x, "x"), nearest_frame(y, "y"))

    @cached_property
    def frames(self) -> tuple[Tensor, Tensor]:
        return self._as_frames(*self.raw)

    @cached_property
    def overlap(self) -> Tensor:
        return cross_gram(*self.frames).reshape(-1, self.p, self.p).contiguous()

    def shaped(self, field: Tensor) -> Tensor:
        return field if len(self.batch) == 1 else field.reshape(self.batch + field.shape[1:])

    def select(self, rows: Tensor) -> "Pairs":
        x, y = self._as_frames(*(gather(z, self.batch, rows) for z in self.raw))
        return Pairs(x, y, self.wants_tangents, are_frames=True)

    def basis(self, rows: slice | Tensor) -> CholeskyBasis | NarrowBasis:
        """A basis for these rows that is never formed."""
        if self.n >= 2 * self.p:
            return CholeskyBasis(self.overlap[rows])
        x, y = self.frames
        s = cross_gram(complement(x, x), y)
        return NarrowBasis(s.reshape(len(self.overlap), *s.shape[-2:])[rows])

    def keep_tangents(self, rows: Tensor, part: "Pairs | ExplicitPairs", logs: Logs) -> None:
        if self.wants_tangents:
            self.explicit.append((rows, part.tangent(logs).to(self.like)))

    def tangent(self, logs: Logs) -> Tensor:
        tangent = self.known_tangent
        if tangent is None:
            coefficients, overlap = self.shaped(logs.velocity), self.shaped(self.overlap)
            tangent = to_tangent(coefficients, *self.frames, overlap).contiguous()
        for rows, tangents in self.explicit:
            tangent.view(-1, self.n, self.p)[rows] = tangents
        return tangent


class ExplicitPairs:
    """Some of the pairs in double precision, in a basis with all min(p, n - p) normal columns."""

    def __init__(self, pairs: Pairs, rows: Tensor) -> None:
        self._rounding = epsilon(pairs.like)
        self._x, y = (newton_schulz_step(in_double(z)) for z in pairs.select(rows).frames)
        self._q = complement(self._x, y)
        self.s = self._q.mH @ y
        self.target = torch.cat([self._x.mH @ y, self.s], 1)

    def tangent(self, logs: Logs) -> Tensor:
        a, r = split(logs.velocity)
        return self._x @ a + self._q @ r

    def in_coefficients(self, logs: Logs) -> Logs:
        a, r = split(logs.velocity)
        return logs._replace(
            velocity=torch.cat([a, bounded_coefficients(self.s, r, self._rounding**-0.5)], 1),
            residual=logs.residual + self._rounding / 2 * frobenius(logs.velocity),
        )
