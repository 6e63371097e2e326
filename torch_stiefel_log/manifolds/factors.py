"""Points made from matrices that are not yet frames."""

import torch
from torch import Tensor

import geoopt

from ..autograd.maps.closed_forms import DriftCheck
from ..autograd.maps.factors import MappedFrame
from ..autograd.maps.leading import LeadingVectors
from ..autograd.modes import autocast_is_on, graph_break_before_2_13
from .inputs import prepare, working_dtype
from .scaling import unscaled


@graph_break_before_2_13
def leading_frame(features: Tensor, p: int) -> Tensor:
    working = working_dtype(features, "features")
    if features.ndim < 2 or features.shape[-2] < p or features.shape[-1] < p:
        raise ValueError(
            f"features must have shape (..., n, m) with n and m at least p = {p}, "
            f"not {tuple(features.shape)}."
        )
    frame = LeadingVectors(p)(features.to(working))[0]
    return frame if autocast_is_on(features) else frame.to(features.dtype)


@graph_break_before_2_13
def map_frame(manifold: geoopt.Manifold, matrix: Tensor, x: Tensor) -> Tensor:
    """Block Gram-Schmidt on `matrix @ x`, with a polar factor for each block."""
    manifold = unscaled(manifold)
    (x,), dtype = prepare(manifold.blocks, x=x)
    (m, n), p = matrix.shape[-2:], x.shape[-1]
    if x.shape[-2] != n or p > m:
        raise ValueError(f"x must have shape (..., {n}, p) with p <= {m}, not {tuple(x.shape)}.")
    if working_dtype(matrix, "weight") != x.dtype:
        raise TypeError(f"x has dtype {dtype} and the layer {matrix.dtype}; convert one with .to.")
    matrix = matrix.to(x.dtype)[(None,) * (x.ndim - matrix.ndim)]
    return MappedFrame(manifold._geometry(x), manifold._settings())(matrix, x)[0].to(dtype)


@graph_break_before_2_13
def checked_parameter(frames: Tensor, name: str) -> Tensor:
    """`frames`, after an error if they have drifted."""
    zero = DriftCheck(name, True)(frames.detach().to(working_dtype(frames, name)))[0]
    # The sum keeps the check in a compiled graph.
    return torch.add(frames, zero.to(frames.dtype))
