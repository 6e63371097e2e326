"""The gradient of the block polar factor q of a = q R.

R is block upper triangular, and its diagonal blocks are positive definite. With one block q is the
polar factor, and with blocks of one column it is that of Gram-Schmidt. Turn each block to the
eigenvectors of its part of R. Then R is triangular, with the eigenvalues s on its diagonal, and

    dq = q Omega + (1 - q q^H) da R^-1,        Omega = S * C - (S * C)^H,        C = q^H da R^-1,

where * is entrywise, and S is one below the diagonal blocks, zero above them, and s_j / (s_i + s_j)
inside. No difference of eigenvalues divides, so ties need no care. With G = q^H b, the gradient of
<b, q> is

    (b + q (S * (G - G^H) - G)) R^-H.
"""

import torch
from torch import Tensor

from .. import tuning
from ..linalg.batches import add_broadcast_product_, cross_gram
from ..linalg.factorisations import svd
from ..linalg.matrices import frobenius, identity, sym
from ..linalg.polar import upper_inverse
from .metric import Geometry


def block_polar_gradient(
    geometry: Geometry, a: Tensor, q: Tensor, b: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradient in a, and whether it holds: not if a is ill-conditioned or of extreme scale."""
    r = cross_gram(q, a)
    vectors = identity(r).expand_as(r).clone()
    for block in geometry.block_slices:
        if block.stop - block.start > 1:  # an SVD, which more devices have than eigh
            vectors[..., block, block] = svd(sym(r[..., block, block]))[0]
    r, along = (vectors.mH @ z @ vectors for z in (r, cross_gram(q, b)))
    values, inverse = r.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2), upper_inverse(r)
    below = torch.ones_like(identity(r.real)).tril_(-1)
    shares = geometry.diagonal_blocks(values / (values + values.mT) - below).add_(below)
    back = (vectors @ inverse).mH
    turning = (along - along.mH).mul_(shares)
    if a.shape[-2] == a.shape[-1]:  # b - q G vanishes, and would leave only its rounding
        gradient = q @ (vectors @ turning @ back)
    else:
        on_q = vectors @ turning.sub_(along) @ back
        gradient = add_broadcast_product_(b @ (vectors @ back), q, on_q)
    return gradient, frobenius(r) * frobenius(inverse) < tuning.REGULAR_CONDITION
