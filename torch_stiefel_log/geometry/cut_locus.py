"""When a geodesic is proven shortest, and when a shorter one is worth looking for.

docs/shortest.md derives the radii and gives the evidence for the angles.
"""

import functools
import math

import torch
from scipy.optimize import brentq
from torch import Tensor

from ..linalg.batches import rows_where
from ..linalg.matrices import add_identity_, frobenius, spectral_norm_below, sym
from .metric import Geometry
from .reduced import generator, inner, split

_FLAG_ANGLE = 1.55
_FRAME_ANGLE = 2.7
_GENERATOR_ANGLE = 3.8
_CONJUGATE_MARGIN = 0.95
_WEAK_COSINE = 0.2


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
    """Whether the overlap alone shows that a search is due, which makes a first shot a waste."""
    if geometry.blocks:
        blocks = geometry.diagonal_blocks(overlap)
        margin = add_identity_(blocks.mH @ blocks, -(_WEAK_COSINE**2))
    else:
        margin = add_identity_(sym(overlap), -math.cos(_FRAME_ANGLE))
    far: Tensor = torch.linalg.cholesky_ex(margin).info != 0
    return far


def may_be_past_cut(geometry: Geometry, velocity: Tensor) -> Tensor:
    """Whether each reduced velocity turns far enough that a shorter geodesic may exist."""
    angle = _FLAG_ANGLE if geometry.blocks else _FRAME_ANGLE
    conjugate = _CONJUGATE_MARGIN * _conjugate_angle(geometry.alpha)
    harmless = min(angle, conjugate, _GENERATOR_ANGLE / (1 + 2 * geometry.alpha))
    radius = proven_radius(geometry, velocity.shape[-1], velocity.is_complex())
    doubtful = ~(frobenius(velocity) < harmless) & ~(
        inner(geometry, velocity, velocity) < radius**2
    )
    rows = rows_where(doubtful)
    if len(rows) == 0:
        return doubtful
    velocity = velocity[rows]
    far = ~spectral_norm_below(velocity, angle)
    if (1 + 2 * geometry.alpha) * angle > _GENERATOR_ANGLE and geometry.alpha > 0.5:
        far |= ~spectral_norm_below(generator(geometry, velocity), _GENERATOR_ANGLE)
    if conjugate < angle:
        r = split(velocity)[1]
        steep = rows_where(~far & ~spectral_norm_below(r, conjugate))
        angles = torch.linalg.eigvalsh(r[steep].mH @ r[steep]).clamp_min(0).sqrt()
        # A complex column turns in two real planes, so it pairs with itself.
        far[steep] = velocity.is_complex() or angles[:, -2:].sum(1) > 2 * conjugate
    return doubtful.index_copy_(0, rows, far)
