"""The gradient of the Grassmann log in closed form.

The log is (y - x M) C, with C^H = U f(S) V^H for M = U S V^H and f(cos t) = t / sin t. Its
derivative takes divided differences of f. Since f(s) is the integral of 1 / (1 + s cos a) over
[0, pi / 2], those are integrals too, and need no care at repeated or vanishing angles.
"""

import numpy as np
from torch import Tensor

from ... import tuning
from ...geometry.coefficients import overlap_svd
from ...linalg.batches import cross_gram
from ...linalg.lobatto import lobatto
from ...linalg.matrices import epsilon, skew, sym


def subspace_gradients(
    x: Tensor, y: Tensor, b: Tensor, varied: tuple[int, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """For `(batch, n, p)` frames and a cotangent b: the least cosines, and the gradients."""
    overlap, on_x, on_y = cross_gram(x, y), cross_gram(x, b), cross_gram(y, b)
    left, cosines, right = overlap_svd(overlap)
    rule = lobatto(tuning.SUBSPACE_RULE)
    table = np.stack([np.cos(rule.times * np.pi / 2), rule.weights * np.pi / 2])
    nodes, weights = cosines.new_tensor(table.tolist())
    poles = 1 / (1 + cosines.unsqueeze(2) * nodes)
    f = (poles @ weights).unsqueeze(1)
    sums = (cosines.unsqueeze(1) + cosines.unsqueeze(2)).clamp_min(epsilon(x))
    seen = left.mH @ (on_y.mH - on_x.mH @ overlap) @ right.mH
    slopes = skew(seen) * ((f + f.mT) / sums) - sym(seen) * ((poles * (weights * nodes)) @ poles.mT)
    c_h = (left * f) @ right
    at_overlap = (left @ slopes @ right).baddbmm_(on_x, c_h, alpha=-1)

    def tangent(
        own: Tensor, other: Tensor, across: Tensor, factors: tuple[Tensor, Tensor], seen: Tensor
    ) -> Tensor:
        normal = sym((seen @ factors[0]).baddbmm_(across, factors[1]))
        return (b @ factors[0]).baddbmm_(other, factors[1]).baddbmm_(own, normal, alpha=-1)

    at_x = (
        tangent(x, y, overlap, (-c_h @ overlap.mH, at_overlap.mH), on_x)
        if 0 in varied
        else b.clone()
    )
    at_y = tangent(y, x, overlap.mH, (c_h, at_overlap), on_y) if 1 in varied else b.clone()
    return cosines.amin(1), at_x, at_y
