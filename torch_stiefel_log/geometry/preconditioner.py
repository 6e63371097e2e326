"""A series for the inverse Jacobian of a reduced geodesic, in a dozen p x p products.

For the velocity [A; R], let L be the torsion and K the curvature of the homogeneous space:

    L(a, r) = (skew((4 alpha - 1) A a - R^H r), alpha (R a - r A)),
    K(a, r) = ([A, b], R b - (r R^H - R r^H) R),   b = 2 (1 - 2 alpha) skew(2 alpha A a - R^H r).

To third order the inverse is 1 + L + L^2 / 3 - (1 + L/2) K (1 + L/2) / 6. On a flag the target
also slides along its fibre, by what keeps the change horizontal; that is kept to second order.

A skew factor on the right is written as minus its adjoint, which bmm multiplies faster.
"""

import math

import torch
from torch import Tensor

from .. import tuning
from ..linalg.matrices import dot
from .metric import Geometry
from .reduced import split


def mean_square_angle(velocity: Tensor) -> float:
    """Over all columns of a batch, capped where the series is of little use anyway."""
    count, _, p = velocity.shape
    return min(tuning.LARGEST_SPREAD, float(dot(velocity, velocity).sum()) / max(1, count * p))


def series_error(geometry: Geometry, angle: float) -> float:
    """The most that `approximate_inverse` leaves of a gap, if X and B turn by at most `angle`."""
    if geometry.alpha > 1 or angle > tuning.LONGEST_STEP:
        return math.inf
    return angle**3 * (tuning.FLAG_SERIES_ERROR if geometry.blocks else tuning.SERIES_ERROR * angle)


def _twice_skew(a: Tensor) -> Tensor:
    return a - a.mH


def approximate_inverse(geometry: Geometry, velocity: Tensor, gap: Tensor, spread: float) -> Tensor:
    """The change of velocity that nearly closes `gap`.

    `spread` is the batch's `mean_square_angle`. It enlarges the second-order terms to
    stand in for the fourth-order ones, by factors fitted to iteration counts.
    """
    alpha = geometry.alpha
    (big_a, big_r), (a, r) = split(velocity), split(gap)
    if alpha > 1 and alpha**2 * spread > tuning.DIVERGENT_SPREAD:
        # The series diverges here. That of the embedded metric, with the same X, does not.
        alpha, big_a = 1.0, alpha * big_a
    twist = 1 - 2 * alpha
    torsion = (1 + tuning.TORSION_FIT * spread) / 3
    curvature = (
        1
        + tuning.CURVATURE_FIT * spread
        + tuning.SOFT_METRIC_FIT * max(1 - alpha, 0) * min(spread, 1)
    ) / 6
    big_a_h, big_r_h = big_a.mH, big_r.mH

    def twice_skew_mix(a: Tensor, r: Tensor, weight: float, scale: float) -> Tensor:
        """scale * 2 skew(weight A a - R^H r)."""
        mix = torch.bmm(big_r_h, r).baddbmm_(big_a, a.mH, alpha=-weight * scale, beta=-scale)
        return _twice_skew(mix)

    l_a = twice_skew_mix(a, r, 4 * alpha - 1, 0.5)
    l_r = torch.bmm(big_r, a.mH).baddbmm_(r, big_a_h, alpha=alpha, beta=-alpha)
    top, rest = a + l_a, r + l_r

    # k is -K (1 + L/2) gap, and t is what the last L is applied to.
    half_r = torch.add(r, l_r, alpha=0.5)
    k_r = torch.bmm(_twice_skew(torch.bmm(half_r, big_r_h)), big_r)
    if twist:
        b_h = twice_skew_mix(torch.add(a, l_a, alpha=0.5), half_r, 2 * alpha, twist).mH
        k_r.baddbmm_(big_r, b_h)
        k_a = _twice_skew(torch.bmm(big_a, b_h))
        top.add_(k_a, alpha=curvature)
        l_a.add_(k_a, alpha=curvature / 2 / torsion)
    rest.add_(k_r, alpha=curvature)
    t_a, t_r = l_a, l_r.add_(k_r, alpha=curvature / 2 / torsion)  # both over `torsion`

    top.baddbmm_(big_a, t_a.mH, alpha=(1 - 4 * alpha) * torsion)
    top.baddbmm_(big_r_h, t_r, alpha=-torsion)
    if geometry.blocks:
        # Subtract the series at the vertical part of `top`, enlarged like the other terms.
        slide = geometry.diagonal_blocks(_twice_skew(top)).mul_(
            (1 + tuning.SLIDE_FIT * min(spread, 1)) / 2
        )
        top.baddbmm_(big_a, slide.mH)
        t_a.add_(slide, alpha=-1 / torsion)
    rest.baddbmm_(big_r, t_a.mH, alpha=-alpha * torsion)
    rest.baddbmm_(t_r, big_a_h, alpha=alpha * torsion)
    return torch.cat([geometry.horizontal(top), rest], 1)
