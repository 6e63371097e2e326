"""One sample of points, as the statistics take it."""

import torch
from torch import Tensor

from ..manifolds.base import FrameManifold
from ..manifolds.inputs import prepare, require_points
from ..torch_private import is_tracing


def checked_sample(manifold: FrameManifold, points: Tensor) -> tuple[Tensor, torch.dtype]:
    """Exact, constant frames in their working precision, and the results' dtype."""
    if is_tracing():
        raise RuntimeError(
            "A trace cannot hold the iterations of a fit. Fit first, and then trace."
        )
    (working,), dtype = prepare(manifold.blocks, points=points)
    if working.ndim != 3:
        raise ValueError(f"points must have shape (N, n, p), not {tuple(working.shape)}.")
    return require_points(working.detach(), "points"), dtype
