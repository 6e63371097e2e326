"""When a geodesic is proven shortest, and when a shorter one is worth looking for.

docs/shortest.md derives the radii and gives the evidence for the angles.
"""

import functools
import math
from typing import NamedTuple

from scipy.optimize import brentq
from torch import Tensor

from .. import tuning
from ..linalg.batches import rows_where
from ..linalg.devices import cholesky_ex
from ..linalg.factorisations import svdvals
from ..linalg.matrices import add_identity_, frobenius, spectral_norm_below, sym
from .lift import descends_fibre
from .metric import Geometry
from .reduced import generator_of, inner, split


def proven_radius(geometry: Geometry, p: int, is_complex: bool) -> float:
    """A lower bound on the injectivity radius."""
    alpha = geometry.alpha
    if not geometry.blocks and not is_complex:
        if p == 1 or alpha <= 1 / 3 or 2 / 3 <= alpha <= 1:
            return math.pi * (1 if p == 1 else min(1, math.sqrt(2 * alpha)))
        if alpha == 0.5:
            return math.pi * math.sqrt(0.8)
    radius = math.pi * math.sqrt(alpha / 2) if alpha <= 0.5 else math.sqrt(3 / 8) / alpha
    if geometry.blocks and geometry.twist:
        twist = abs(geometry.twist)
        growth = geometry.stretch**1.5 + twist * (2 + twist) / math.sqrt(2 * alpha)
        radius = min(radius, 1 / growth)
    return radius / math.sqrt(2) if is_complex else radius


@functools.cache
def _conjugate_angle(alpha: float) -> float:
    """Two columns that each leave the frame by this angle end at a conjugate point."""
    if alpha >= 1:
        return math.pi
    weight = (1 - alpha) / alpha
    return float(brentq(lambda t: math.sin(t) / t + weight * math.cos(t), 1.5, 3.2))


def is_plainly_far(geometry: Geometry, overlap: Tensor) -> Tensor:
    """Whether x^H y alone shows that a search is needed, so that shooting can be skipped."""
    least = tuning.WEAK_COSINE if geometry.blocks else math.cos(tuning.FRAME_ANGLE)
    if descends_fibre(geometry, overlap.shape[-1]):
        least = tuning.LIFTED_COSINE
    far = ~(frobenius(add_identity_(overlap.clone(), -1.0)) < 1 - least)
    if not far.any():
        return far
    if geometry.blocks:
        blocks = geometry.diagonal_blocks(overlap)
        margin = add_identity_(blocks.mH @ blocks, -(least**2))
    else:
        margin = add_identity_(sym(overlap), -least)
    return far.logical_and_(cholesky_ex(margin).info != 0)


class DoubtLimits(NamedTuple):
    radius: float  # a geodesic that is shorter is proven
    harmless: float  # a velocity of smaller Frobenius norm passes the other tests
    angle: float  # for |[A; R]|
    conjugate: float  # for the mean of the two largest angles of R
    generator: float  # for |X|, where the first test does not imply it


def doubt_limits(geometry: Geometry, p: int, is_complex: bool) -> DoubtLimits:
    alpha, angle = geometry.alpha, tuning.FLAG_ANGLE if geometry.blocks else tuning.FRAME_ANGLE
    conjugate = tuning.CONJUGATE_MARGIN * _conjugate_angle(alpha)
    harmless = min(angle, conjugate, tuning.GENERATOR_ANGLE / (1 + 2 * alpha))
    turns = (1 + 2 * alpha) * angle > tuning.GENERATOR_ANGLE and alpha > 0.5
    radius = proven_radius(geometry, p, is_complex)
    return DoubtLimits(
        radius, harmless, angle, conjugate, tuning.GENERATOR_ANGLE if turns else math.inf
    )


def may_be_past_cut(geometry: Geometry, velocity: Tensor) -> Tensor:
    """Whether each reduced velocity turns far enough that a shorter geodesic may exist."""
    limits = doubt_limits(geometry, velocity.shape[-1], velocity.is_complex())
    proven = inner(geometry, velocity, velocity) < limits.radius**2
    doubtful = ~(proven | (frobenius(velocity) < limits.harmless))
    rows = rows_where(doubtful)
    if len(rows) == 0:
        return doubtful
    velocity = velocity[rows]
    far = ~spectral_norm_below(velocity, limits.angle)
    if limits.generator < math.inf:
        far |= ~spectral_norm_below(generator_of(geometry, velocity), limits.generator)
    if limits.conjugate < limits.angle:
        r = split(velocity)[1]
        steep = rows_where(~far & ~spectral_norm_below(r, limits.conjugate))
        angles = svdvals(r[steep])
        # A complex column turns in two real planes, so it pairs with itself.
        far[steep] = velocity.is_complex() or angles[:, :2].sum(1) > 2 * limits.conjugate
    return doubtful.index_copy_(0, rows, far)
