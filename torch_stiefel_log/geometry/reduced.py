"""Geodesics in an orthonormal basis [x q] of p + k columns, where n plays no part.

The start is I, the first p columns of the identity. A velocity is the `(batch, p + k, p)`
matrix [A; R], and its geodesic ends at exp(X) I exp(B), with X = [[2 alpha A, -R^H], [R, 0]]
and B = (1 - 2 alpha) A. A gap near the end point is written in the frame that moves with the
geodesic, as exp(-X) gap exp(-B); there the arrival velocity is again [A; R].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.matrices import add_identity_, epsilon, frobenius, largest
from ..linalg.rotate import Rotation
from .metric import Geometry


def split(velocity: Tensor) -> tuple[Tensor, Tensor]:
    """The top p rows, and the rest."""
    top, rest = velocity.tensor_split((velocity.shape[-1],), -2)
    return top, rest


def generator(geometry: Geometry, velocity: Tensor) -> Tensor:
    """The skew matrix X."""
    size, p = velocity.shape[-2:]
    r = split(velocity)[1]
    x = velocity.new_empty(len(velocity), size, size)
    x[:, :, :p], x[:, :p, p:], x[:, p:, p:] = velocity, -r.mH, 0
    if geometry.alpha != 0.5:
        x[:, :p, :p].mul_(2 * geometry.alpha)
    return x


def inner(geometry: Geometry, v: Tensor, w: Tensor) -> Tensor:
    products = (v.conj() * w).real
    split(products)[0].mul_(geometry.alpha)
    return products.sum((-2, -1))


def rotations(
    geometry: Geometry, velocity: Tensor, accuracy: float = 0.0
) -> tuple[Tensor, Tensor | None]:
    """exp(X) and exp(B), or None where B vanishes."""

    def exp(x: Tensor) -> Tensor:
        rotation = Rotation(x)
        return rotation.apply(None, largest(rotation.angle), max(accuracy, epsilon(x)))

    twist = exp(geometry.twist * split(velocity)[0]) if geometry.twist else None
    return exp(generator(geometry, velocity)), twist


def end_point(geometry: Geometry, velocity: Tensor, accuracy: float) -> Tensor:
    rotation, twist = rotations(geometry, velocity, accuracy)
    columns = rotation[..., : velocity.shape[-1]]
    return columns if twist is None else columns @ twist


class Gap(NamedTuple):
    vector: Tensor  # the tangent from the end point towards the target, in the moving frame
    residual: Tensor  # the Frobenius distance between the two


def end_gap(geometry: Geometry, rotation: Tensor, twist: Tensor | None, target: Tensor) -> Gap:
    """How the end point for exp(X) and exp(B) misses the target, or the target's flag."""
    return _gap(geometry, rotation.mH @ target, twist)


def _gap(geometry: Geometry, seen: Tensor, twist: Tensor | None) -> Gap:
    """`end_gap` from the target as `seen` after the rotation, exp(-X) T."""
    undo = twist
    if geometry.blocks:
        overlap = split(seen)[0] if twist is None else torch.bmm(twist.mH, split(seen)[0])
        # Near the target these blocks are the unitary change of representative.
        alignment = geometry.diagonal_blocks(overlap)
        undo = alignment if twist is None else torch.bmm(twist, alignment)
    vector = (
        seen.clone(memory_format=torch.contiguous_format)
        if undo is None
        else torch.bmm(seen, undo.mH)
    )
    residual = frobenius(add_identity_(vector, -1.0))
    top = split(vector)[0]
    torch.mul(top - top.mH, 0.5, out=top)
    return Gap(vector, residual)


class GapEvaluator:
    """Evaluates `end_gap` for fixed targets, only as exactly as asked."""

    def __init__(self, geometry: Geometry, target: Tensor) -> None:
        self._geometry, self._rows = geometry, target.mH.contiguous()

    def __call__(
        self,
        velocity: Tensor,
        reaches: list[float] | None,
        accuracy: float,
        dtype: torch.dtype,
        largest_angle: float,
    ) -> tuple[Gap, list[Tensor], list[float]]:
        """The gap, bounds on the angles of X and B, and the angles up to which the gap holds.

        Given estimates of those `reaches`, nothing is sent to the host.
        """
        geometry, velocity = self._geometry, velocity.to(dtype)
        factors = [Rotation(generator(geometry, velocity))]
        if geometry.twist:
            factors.append(Rotation(geometry.twist * split(velocity)[0]))
        angles = [factor.angle for factor in factors]
        if reaches is None:
            reaches = torch.stack(angles).nan_to_num_().amax(1).tolist()
        reaches = [min(reach, largest_angle) * 1.001 for reach in reaches]
        seen = factors[0].apply(self._rows.to(dtype), reaches[0], accuracy).mH
        twist = factors[1].apply(None, reaches[1], accuracy) if geometry.twist else None
        return _gap(geometry, seen, twist), angles, reaches
