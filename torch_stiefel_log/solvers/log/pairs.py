"""Pairs of frames as p x p problems, and their solutions as tangents again."""

import torch
from torch import Tensor

from ...geometry.bases import bounded_coefficients
from ...geometry.coefficients import Roots, to_tangent
from ...geometry.frames import frame_correction, nearest_frame
from ...geometry.reduced import split
from ...linalg.batches import cross_gram
from ...linalg.matrices import in_double
from ...linalg.polar import complement
from .record import Logs, Solved


class Pairs:
    """Frames x and y of equal rank, which broadcast, as one flat batch.

    They may be given as x @ roots[0] and y @ roots[1], which saves two tall products.
    """

    def __init__(self, x: Tensor, y: Tensor, roots: Roots = (None, None)) -> None:
        self.x, self.y, self._roots, (self.n, self.p) = x, y, roots, x.shape[-2:]
        overlap = cross_gram(x, y)
        overlap = overlap if roots[0] is None else roots[0] @ overlap
        overlap = overlap if roots[1] is None else overlap @ roots[1]
        self.batch = overlap.shape[:-2]
        self.overlap = overlap.reshape(-1, self.p, self.p).contiguous()

    @classmethod
    def of_raw(cls, x: Tensor, y: Tensor) -> "Pairs":
        return cls(x, y, (frame_correction(x, "x", 0), frame_correction(y, "y", 0)))

    def shaped(self, field: Tensor) -> Tensor:
        return field.reshape(self.batch + field.shape[1:])

    def solved(self, logs: Logs, wants_tangents: bool = True) -> Solved:
        """For logs whose velocities are coefficients."""
        (coefficients, *fields), overlap = map(self.shaped, logs), self.shaped(self.overlap)
        tangent = overlap[..., :0, :]
        if wants_tangents:
            tangent = to_tangent(coefficients, self.x, self.y, overlap, self._roots).contiguous()
        return Solved(tangent, overlap, coefficients, *fields)


class ExplicitPairs:
    """Raw `(batch, n, p)` pairs in double precision, in a basis with all normal columns."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self._x, y = nearest_frame(in_double(x), "x"), nearest_frame(in_double(y), "y")
        self._q = complement(self._x, y)
        self.target = torch.cat([cross_gram(self._x, y), cross_gram(self._q, y)], 1)

    def solved(self, logs: Logs, wants_tangents: bool, rounding: float) -> Solved:
        """For logs whose velocities are reduced. C may not describe them, but the tangent does."""
        (a, r), (overlap, s) = split(logs.velocity), split(self.target)
        tangent = self._x @ a + self._q @ r if wants_tangents else a[:, :0]
        coefficients = torch.cat([a, bounded_coefficients(s, r, rounding**-0.5)], 1)
        return Solved(tangent, overlap, coefficients, *logs[1:])
