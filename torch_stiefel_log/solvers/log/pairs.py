"""Pairs of frames as p x p problems, and their solutions as tangents again."""

import torch
from torch import Tensor

from ...geometry.bases import CholeskyBasis, NarrowBasis, bounded_coefficients
from ...geometry.coefficients import to_tangent
from ...geometry.reduced import split
from ...linalg.batches import cross_gram, gather
from ...linalg.matrices import epsilon, frobenius
from ...linalg.polar import complement, newton_schulz_step
from .record import Logs


def in_double(x: Tensor) -> Tensor:
    if x.device.type == "mps":  # which has no double precision
        x = x.cpu()
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


class Pairs:
    """Orthonormal x and y, which broadcast, as one flat batch."""

    def __init__(self, x: Tensor, y: Tensor, wants_tangents: bool = True) -> None:
        self.x, self.y, self._wants_tangents = x, y, wants_tangents
        self.n, self.p = x.shape[-2:]
        overlap = cross_gram(x, y)
        self.batch = overlap.shape[:-2]
        self.overlap = overlap.reshape(-1, self.p, self.p).contiguous()
        # Tangents of the rows that were solved in an explicit basis, which C may not describe.
        self.explicit: list[tuple[Tensor, Tensor]] = []

    def shaped(self, field: Tensor) -> Tensor:
        return field.reshape(self.batch + field.shape[1:])

    def select(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return gather(self.x, self.batch, rows), gather(self.y, self.batch, rows)

    def basis(self, rows: slice | Tensor) -> CholeskyBasis | NarrowBasis:
        """A basis for these rows that is never formed."""
        if self.n >= 2 * self.p:
            return CholeskyBasis(self.overlap[rows])
        s = cross_gram(complement(self.x, self.x), self.y)
        return NarrowBasis(s.reshape(len(self.overlap), *s.shape[-2:])[rows])

    def keep_tangents(self, rows: Tensor, explicit: "ExplicitPairs", logs: Logs) -> None:
        if self._wants_tangents:
            self.explicit.append((rows, explicit.tangent(logs).to(self.x)))

    def tangent(self, logs: Logs) -> Tensor:
        x, y, overlap = self.x.detach(), self.y.detach(), self.shaped(self.overlap)
        tangent = to_tangent(self.shaped(logs.velocity), x, y, overlap).contiguous()
        for rows, tangents in self.explicit:
            tangent.view(-1, self.n, self.p)[rows] = tangents
        return tangent


class ExplicitPairs:
    """Some of the pairs in double precision, in a basis with all min(p, n - p) normal columns."""

    def __init__(self, pairs: Pairs, rows: Tensor) -> None:
        self._rounding = epsilon(pairs.x)
        self._x, y = (newton_schulz_step(in_double(z)) for z in pairs.select(rows))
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
