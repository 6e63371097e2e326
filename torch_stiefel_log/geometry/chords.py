"""Straight-line distances between frames, and between the projectors of flags."""

from torch import Tensor

from ..linalg.batches import cross_gram
from ..linalg.matrices import dot
from .metric import Geometry


def squared_chord(geometry: Geometry, x: Tensor, y: Tensor) -> Tensor:
    """|y - x|^2 for frames, and on a flag the squared sines of each block's principal angles.

    Both are taken from a difference, which keeps the digits of a short chord.
    """
    apart = y - (x @ geometry.diagonal_blocks(cross_gram(x, y)) if geometry.blocks else x)
    return dot(apart, apart)
