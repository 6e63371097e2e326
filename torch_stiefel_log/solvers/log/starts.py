"""Deterministic curves to a target, each given by its midpoint and its end."""

import cmath
import math

import torch
from torch import Tensor

from ...geometry.metric import Geometry
from ...geometry.reduced import split
from ...linalg.expm import expm
from ...linalg.logm import unitary_log
from ...linalg.matrices import add_identity_, epsilon, fixed_noise, skew
from ...linalg.polar import cholesky_orthonormalise, polar

# Breaks the symmetry of special targets, whose plainest curve runs through a saddle.
_SMALL_TURN = 0.05
_LARGE_TURN = 0.6


def _tangent_noise(like: Tensor, seed: int) -> Tensor:
    noise = fixed_noise(like.shape[1:], like, seed) / math.sqrt(like.shape[1])
    top = split(noise)[0]
    top.copy_(skew(top))
    return noise


def _chord_midpoint(end: Tensor) -> Tensor:
    """The frame nearest to I + end, which suits the embedded metric."""
    return polar(add_identity_(end + 1000 * epsilon(end) * _tangent_noise(end, 0)))


def _rotation_midpoint(end: Tensor, phase: complex = 1) -> Tensor:
    """Half of the rotation nearest to 1 that takes I to the end, which suits the canonical metric.

    It turns flipped columns in pairs, and sends an odd one out through the normal directions.
    A `phase` turns the weakest of those directions.
    """
    size, p = end.shape[1:]
    rotation = end
    if size > p:
        normal = torch.linalg.qr(end, mode="complete").Q[..., p:]
        left, _, right = torch.linalg.svd(normal[:, p:])
        orientation = torch.linalg.det(torch.cat([end, normal @ (left @ right).mH], 2))
        left[..., -1] *= phase if end.is_complex() else orientation.sign().unsqueeze(1)
        rotation = torch.cat([end, normal @ (left @ right).mH], 2)
    return expm(unitary_log(rotation) / 2)[..., :p]


def start_curve(geometry: Geometry, target: Tensor, index: int) -> tuple[Tensor, Tensor]:
    """The midpoint and the end of the curve with this number. The first are the likeliest."""
    if geometry.blocks and index:
        turn = 2 * geometry.diagonal_blocks(split(_tangent_noise(target, index))[0])
        target = target @ expm(turn * math.sqrt(target.shape[1] / max(geometry.blocks)))
    elif index == 1:
        return _rotation_midpoint(target), target
    elif index in (2, 3) and target.is_complex():
        return _rotation_midpoint(target, cmath.exp(2j * math.pi * (index - 1) / 3)), target
    noise = (_LARGE_TURN if index else _SMALL_TURN) * _tangent_noise(target, index + 1)
    return cholesky_orthonormalise(_chord_midpoint(target) + noise), target
