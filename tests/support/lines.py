"""Lines in a plane, whose geometry is that of their angles."""

import torch

import torch_stiefel_log as tsl

from .samples import F64, other_representative

LINES = tsl.Grassmann()


def lines(angles):
    """With random signs, as an SVD gives them."""
    angles = torch.as_tensor(angles, dtype=F64)
    vectors = torch.stack([angles.cos(), angles.sin()], -1).unsqueeze(-1)
    return other_representative(LINES, vectors)
