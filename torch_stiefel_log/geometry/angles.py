"""The principal angles between two subspaces."""

import torch
from torch import Tensor

from ..linalg.batches import cross_gram
from ..linalg.factorisations import svdvals
from ..linalg.matrices import epsilon


def angles_between(x: Tensor, y: Tensor) -> Tensor:
    """For frames, of which y is not the wider. The smallest angle comes first."""
    overlap = cross_gram(x, y)
    # Sines keep the digits of small angles, once x's own rounding is taken out of them.
    normal = y - x @ overlap
    sines = svdvals(normal - x @ cross_gram(x, normal)).flip(-1)
    # Within rounding of zero an angle's direction is noise, which a gradient must not follow.
    sines = torch.where(sines > 8 * epsilon(x) * x.shape[-1] ** 0.5, sines, sines.detach())
    return torch.atan2(sines, svdvals(overlap))
