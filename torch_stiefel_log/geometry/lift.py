"""A geodesic as the rotations V = exp(X) and exp(B), for alpha up to 1/2.

Its squared length is |X|^2 / 2 + alpha |B|^2 / (1 - 2 alpha). The rotations with the same end
point V I exp(B) form a fibre, along which a geodesic's are stationary. On wide, far frames this
is a smaller and far better conditioned problem than that of the velocity.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..linalg.factorisations import eigh
from ..linalg.matrices import single_precision, skew, spectral_norm_below, sym
from ..linalg.secants import solve_linear
from .metric import Geometry
from .reduced import generator_of, split


def is_lifted(geometry: Geometry, p: int) -> bool:
    """Whether far geodesics are differentiated as rotations."""
    twists = geometry.twist > 0 and not geometry.blocks
    return p > tuning.WIDE_FRAME and (twists or geometry.twist == 0)


def descends_fibre(geometry: Geometry, p: int) -> bool:
    """Whether they are also found so. With a twist, such descents miss minima that curves find."""
    return is_lifted(geometry, p) and geometry == Geometry(0.5)


def is_regular(geometry: Geometry, velocity: Tensor) -> Tensor:
    """Whether X and B stay clear of a half turn."""
    clear = spectral_norm_below(generator_of(geometry, velocity), tuning.LIFTED_ANGLE)
    return clear & spectral_norm_below(geometry.twist * split(velocity)[0], tuning.LIFTED_ANGLE)


class Spectrum(NamedTuple):
    """A skew Z, by the eigenvectors U of Z^2 with their angles, and Z U over those."""

    vectors: Tensor
    partners: Tensor
    angles: Tensor

    @classmethod
    def _of(cls, vectors: Tensor, images: Tensor, cosines: Tensor | None = None) -> "Spectrum":
        sizes = (images.conj() * images).real.sum(1).sqrt()
        partners = images / sizes.clamp_min(torch.finfo(sizes.dtype).eps ** 2).unsqueeze(1)
        return cls(vectors, partners, sizes if cosines is None else torch.atan2(sizes, cosines))

    @classmethod
    def of_skew(cls, z: Tensor) -> "Spectrum":
        vectors = eigh(z @ z)[1]
        return cls._of(vectors, z @ vectors)

    @classmethod
    def of_log(cls, unitary: Tensor) -> "Spectrum":
        """Near a half turn only the angles are exact."""
        cosines, vectors = eigh(sym(unitary))
        return cls._of(vectors, skew(unitary) @ vectors, cosines)

    def matrix(self, first: int = 0) -> Tensor:
        """Z from this row and column on."""
        scaled = self.partners[:, first:] * self.angles.unsqueeze(1)
        return skew(scaled @ self.vectors[:, first:].mH)


class _Curvature:
    """The Hessian of |log|^2 / 2 at exp(Z), which is (t / 2) cot(t / 2) at i t = ad Z."""

    def __init__(self, z: Tensor) -> None:
        *bases, self.angles = Spectrum.of_skew(z)
        halves = (self.angles.unsqueeze(1) + sign * self.angles.unsqueeze(2) for sign in (-1, 1))
        apart, together = ((t / 2).cos() / (t / 2 / torch.pi).sinc() / 2 for t in halves)
        self._terms = list(zip(bases, (apart + together, apart - together), strict=True))

    def __call__(self, w: Tensor) -> Tensor:
        """For a w that holds only the last rows and columns, the same of its image."""
        first = self.angles.shape[1] - w.shape[1]
        seen = sum(weight * (u[:, first:].mH @ w @ u[:, first:]) for u, weight in self._terms)
        rows = self._terms[0][0][:, first:]
        return skew(rows @ seen @ rows.mH)


class _Fibre:
    """Its directions are skew matrices on the rows from `first` on, by which V is turned."""

    def __init__(self, geometry: Geometry, size: int, p: int) -> None:
        self.p, self.twist = p, geometry.twist
        self.first = 0 if geometry.blocks or self.twist else p
        blocks = (*(geometry.blocks or (p,)), size - p)
        self.part = Geometry(0.5, blocks[-1:] if self.first else blocks).diagonal_blocks
        self.stiffness = (1 - self.twist) / self.twist if self.twist else 0.0  # of |B|^2 / 2

    def gradient(self, x: Tensor, b: Tensor) -> Tensor:
        """Of the squared length. It is linear in X, from the row `first` on, and in B."""
        gradient = self.part(x)
        if self.twist:
            gradient[:, : self.p, : self.p] -= self.stiffness * b
        return gradient

    def precondition(self, gradient: Tensor) -> Tensor:
        step = gradient * tuning.FIBRE_STEP
        if self.twist:
            step[:, : self.p, : self.p] *= self.twist
        return step


class LiftedInverse:
    """The inverse Jacobian of a reduced geodesic, to a few digits. It holds if `is_regular`."""

    def __init__(self, geometry: Geometry, velocity: Tensor) -> None:
        velocity = velocity.to(single_precision(velocity))
        self._geometry, self._fibre = geometry, _Fibre(geometry, *velocity.shape[1:])
        self._x, self._b = generator_of(geometry, velocity), geometry.twist * split(velocity)[0]
        self._of_x, self._of_b = (
            _Curvature(self._x),
            _Curvature(self._b) if geometry.twist else None,
        )

    def _twisting(self, turn: Tensor) -> Tensor:
        """The part of B's change that is not a commutator."""
        h = turn[:, : self._fibre.p, : self._fibre.p]
        return h if self._of_b is None else -self._of_b(h)

    def __call__(self, gap: Tensor, goal: float) -> Tensor:
        fibre, first, p = self._fibre, self._fibre.first, gap.shape[-1]
        move = generator_of(Geometry(0.5), gap.to(self._x))

        def operator(vector: Tensor, allowed_error: float) -> tuple[Tensor, list[Tensor]]:
            turn = fibre.precondition(vector)
            return fibre.gradient(self._of_x(turn), self._twisting(turn)), [turn]

        def change_of_x(move: Tensor) -> Tensor:
            return self._of_x(move) + skew(self._x @ move)

        pull = -fibre.part(change_of_x(move)[:, first:, first:])
        (turn,), _ = solve_linear(operator, pull, max(goal, tuning.LIFTED_ACCURACY), [pull])
        move[:, first:, first:] += turn
        top, rest = split(change_of_x(move)[..., :p])
        if fibre.twist:
            top = top + self._twisting(turn) + skew(self._b @ turn[:, :p, :p])
        return torch.cat([self._geometry.horizontal(top), rest], 1).to(gap)
