"""The metric family, and the tangent spaces of frames and flags."""

import itertools
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..linalg.batches import cross_gram, multiply_add
from ..linalg.matrices import dot, skew


@dataclass(frozen=True)
class Geometry:
    """The metric |u|^2 + (alpha - 1) |x^H u|^2, modulo rotations inside `blocks` of columns.

    No blocks is a Stiefel manifold, and one block a Grassmannian. The overall scale alpha0
    changes no geodesic, so only the manifold classes know of it.
    """

    alpha: float
    blocks: tuple[int, ...] = ()
    _masks: dict[torch.device, Tensor] = field(
        default_factory=dict, init=False, compare=False, repr=False
    )

    @property
    def twist(self) -> float:
        """A geodesic's columns turn among themselves by exp(twist * A)."""
        return 0.0 if len(self.blocks) == 1 else 1 - 2 * self.alpha

    @property
    def stretch(self) -> float:
        """The most by which the generator X scales a part of the velocity."""
        return max(1.0, 2 * self.alpha)

    def turn(self, a: Tensor) -> Tensor | None:
        """The top left block of the generator X, or None where it vanishes."""
        return None if len(self.blocks) == 1 else a if self.alpha == 0.5 else 2 * self.alpha * a

    def has_finite_fibre(self, like: Tensor) -> bool:
        """Whether the frames of one flag differ only by the signs of their columns."""
        return set(self.blocks) == {1} and not like.is_complex()

    def has_two_components(self, like: Tensor) -> bool:
        return like.shape[-2] == like.shape[-1] and not self.blocks and not like.is_complex()

    def simplified(self, n: int, p: int) -> tuple["Geometry", float]:
        """The cheapest geometry with the same geodesics, and the factor on its squared lengths."""
        if n == p or len(self.blocks) == 1:
            return Geometry(0.5, self.blocks), 2 * self.alpha if n == p else 1.0
        return self, 1.0

    @property
    def block_slices(self) -> list[slice]:
        edges = [0, *itertools.accumulate(self.blocks)]
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    def _mask(self, device: torch.device) -> Tensor:
        if device not in self._masks:
            labels = [index for index, width in enumerate(self.blocks) for _ in range(width)]
            label = torch.tensor(labels, device=device)
            self._masks[device] = label.unsqueeze(1) == label
        return self._masks[device]

    def diagonal_blocks(self, a: Tensor) -> Tensor:
        return a * self._mask(a.device).to(a.dtype)

    def horizontal(self, a: Tensor) -> Tensor:
        """The part of a p x p matrix that can be x^H u for a tangent u."""
        return skew(a) * (~self._mask(a.device)).to(a.dtype) if self.blocks else skew(a)

    def project(self, x: Tensor, u: Tensor, power: float = 0) -> Tensor:
        """The tangent part of u at x, times the metric to the given `power`.

        Power 1 lowers a tangent to a gradient, and -1 raises a gradient to a tangent.
        """
        return multiply_add(u, x, self.normal(cross_gram(x, u), power), -1)

    def normal(self, along: Tensor, power: float = 0) -> Tensor:
        """What `project` takes from x^H u."""
        weight = self.alpha**power
        if self.blocks:
            return torch.sub(along, self.horizontal(along), alpha=weight)
        return torch.lerp(along, along.mH, weight / 2)  # the same, in one operation

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        """The inner product of the tangents u and v, or of u with itself."""
        product = dot(u, u if v is None else v)
        if self.alpha == 1 or len(self.blocks) == 1:
            return product if x.shape == u.shape else product + x.real.new_zeros(x.shape[:-2])
        along = cross_gram(x, u)
        return torch.add(
            product, dot(along, along if v is None else cross_gram(x, v)), alpha=self.alpha - 1
        )
