"""Geodesics in an orthonormal basis [x q] of p + k columns, where n plays no part.

The start is I, the first p columns of the identity. A velocity is the `(batch, p + k, p)`
matrix [A; R], and its geodesic ends at exp(X) I exp(B), with X = [[2 alpha A, -R^H], [R, 0]]
and B = (1 - 2 alpha) A. A gap near the end point is written in the frame that moves with the
geodesic, as exp(-X) gap exp(-B); there the arrival velocity is again [A; R].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.batches import gram
from ..linalg.expm import skew_expm
from ..linalg.matrices import add_identity_, frobenius, skew
from .metric import Geometry
from .rotation import Rotation


def split(velocity: Tensor) -> tuple[Tensor, Tensor]:
    """The top p rows, and the rest."""
    top, rest = velocity.tensor_split((velocity.shape[-1],), -2)
    return top, rest


def inner(geometry: Geometry, v: Tensor, w: Tensor) -> Tensor:
    products = (v.conj() * w).real
    split(products)[0].mul_(geometry.alpha)
    return products.sum((-2, -1))


def generator_of(geometry: Geometry, velocity: Tensor) -> Tensor:
    a, r = split(velocity)
    right = torch.nn.functional.pad(-r.mH, (0, 0, 0, r.shape[1]))
    return torch.cat([torch.cat([2 * geometry.alpha * a, r], 1), right], 2)


def rotation_of(geometry: Geometry, velocity: Tensor) -> Rotation:
    a, r = split(velocity)
    return Rotation(geometry.turn(a), gram(r))


def twist_of(geometry: Geometry, a: Tensor, accuracy: float = 0.0) -> Tensor | None:
    """exp(B), or None where B vanishes."""
    return skew_expm(geometry.twist * a, accuracy=accuracy) if geometry.twist else None


class Gap(NamedTuple):
    vector: Tensor  # the tangent from the end point towards the target, in the moving frame
    residual: Tensor  # the Frobenius distance between the two
    slide: Tensor  # how far a flag's blocks had to turn to meet the target's


def end_gap(geometry: Geometry, velocity: Tensor, target: Tensor, accuracy: float = 0.0) -> Gap:
    """How the end point misses the target, or the target's flag."""
    a, r = split(velocity)
    seen = rotation_of(geometry, velocity).whole(accuracy).unrotate(r, *split(target))
    undo, slide = twist_of(geometry, a, accuracy), None
    if geometry.blocks:
        # Near the target these blocks are the unitary change of representative.
        alignment = geometry.diagonal_blocks(
            split(seen)[0] if undo is None else undo.mH @ split(seen)[0]
        )
        undo = alignment if undo is None else undo @ alignment
        slide = frobenius(add_identity_(alignment.clone(), -1.0))
    vector = seen if undo is None else seen @ undo.mH
    residual, top = frobenius(add_identity_(vector, -1.0)), split(vector)[0]
    top.copy_(skew(top))
    return Gap(vector, residual, torch.zeros_like(residual) if slide is None else slide)
