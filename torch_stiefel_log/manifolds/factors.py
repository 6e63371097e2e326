"""Points made from matrices that are not yet frames."""

import geoopt
import torch
from torch import Tensor

from ..autograd.closed_forms import Nearest
from ..autograd.factors import LeadingVectors, Polar
from ..autograd.modes import autocast_is_on, opaque, without_autocast
from .inputs import prepare, working_dtype
from .mean import unscaled


@opaque
def leading_frame(features: Tensor, p: int) -> Tensor:
    working = working_dtype(features, "features")
    if features.ndim < 2 or min(features.shape[-2:]) < p:
        raise ValueError(
            f"features must have shape (..., n, m) with n and m at least p = {p}, "
            f"not {tuple(features.shape)}."
        )
    frame = LeadingVectors(p)(features.to(working))[0]
    return frame if autocast_is_on(features.device) else frame.to(features.dtype)


@opaque
def map_frame(manifold: geoopt.Manifold, matrix: Tensor, x: Tensor) -> Tensor:
    """Block Gram-Schmidt on `matrix @ x`, with a polar factor for each block."""
    manifold = unscaled(manifold)
    (x,), dtype = prepare(manifold.blocks, x=x)
    (m, n), p = matrix.shape, x.shape[-1]
    if x.shape[-2] != n or p > m:
        raise ValueError(f"x must have shape (..., {n}, p) with p <= {m}, not {tuple(x.shape)}.")
    if working_dtype(matrix, "weight") != x.dtype:
        raise TypeError(f"x has dtype {dtype} and the layer {matrix.dtype}; convert one with .to.")
    blocks = manifold._geometry(x).block_slices or [slice(None)]
    with without_autocast(x.device):
        image = matrix.to(x.dtype) @ Nearest(("x",))(x)[0]
        frame = Polar()(image[..., blocks[0]])[0]
        for block in blocks[1:]:
            rest = image[..., block] - frame @ (frame.mH @ image[..., block])
            frame = torch.cat([frame, Polar()(rest)[0]], -1)
    # Where the image lacks rank, a block's completion may lean on the earlier blocks.
    return (Polar()(frame)[0] if len(blocks) > 1 else frame).to(dtype)
