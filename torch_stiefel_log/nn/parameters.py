"""What the layers share about their parameters."""

import geoopt
import torch
from torch import Tensor

from ..arguments import require_count
from ..manifolds.mean import unscaled

Device = torch.device | str | None


class ManifoldLayer(torch.nn.Module):
    """A layer that works on `manifold`."""

    def __init__(self, manifold: geoopt.Manifold) -> None:
        super().__init__()
        unscaled(manifold)
        self.manifold = manifold


def random_frames(
    manifold: geoopt.Manifold, device: Device, dtype: torch.dtype | None, **sizes: int
) -> geoopt.ManifoldParameter:
    """A parameter of uniform frames; square real ones are taken from SO(n)."""
    shape = [require_count(name, size) for name, size in sizes.items()]
    frames: Tensor = manifold.random(*shape, dtype=dtype, device=device).data
    if shape[-2] == shape[-1] and not frames.is_complex():
        frames[..., 0] *= torch.linalg.det(frames.float()).sign().unsqueeze(-1)
    return geoopt.ManifoldParameter(frames, manifold=manifold)


def convex_weights(logits: Tensor) -> Tensor:
    """The softmax over the last dimension. `.to(complex dtype)` makes even logits complex."""
    return logits.real.softmax(-1)
