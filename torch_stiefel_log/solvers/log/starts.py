"""Deterministic curves to a target, each a parabola through a midpoint."""

import cmath
import math

import torch
from torch import Tensor

from ... import tuning
from ...geometry.metric import Geometry
from ...geometry.reduced import split
from ...linalg.devices import det
from ...linalg.expm import skew_expm
from ...linalg.factorisations import qr, svd
from ...linalg.logm import unitary_log
from ...linalg.matrices import add_identity_, epsilon, identity, skew
from ...linalg.noise import fixed_noise
from ...linalg.polar import cholesky_orthonormalise, polar


def _tangent_noise(like: Tensor, seed: int) -> Tensor:
    noise = fixed_noise(like.shape[1:], like, seed) / math.sqrt(like.shape[1])
    top = split(noise)[0]
    top.copy_(skew(top))
    return noise


def _chord_midpoint(end: Tensor) -> Tensor:
    """The frame nearest to I + end, which suits the embedded metric."""
    return polar(
        add_identity_(end + tuning.CHORD_ROUNDINGS * epsilon(end) * _tangent_noise(end, 0))
    )


def nearest_rotation(end: Tensor, phase: complex = 1) -> Tensor:
    """The rotation nearest to 1 that takes I to the end, which suits the canonical metric.

    It turns flipped columns in pairs, and sends an odd one out through the normal directions.
    A `phase` turns the weakest of those directions.
    """
    size, p = end.shape[1:]
    if size == p:
        return end
    normal = qr(end, mode="complete")[0][..., p:]
    left, _, right = svd(normal[:, p:])
    orientation = det(torch.cat([end, normal @ (left @ right).mH], 2))
    left[..., -1] *= phase if end.is_complex() else orientation.sign().unsqueeze(1)
    return torch.cat([end, normal @ (left @ right).mH], 2)


def _rotation_midpoint(end: Tensor, phase: complex) -> Tensor:
    return skew_expm(unitary_log(nearest_rotation(end, phase)) / 2)[..., : end.shape[-1]]


def start_curve(geometry: Geometry, target: Tensor, index: int) -> Tensor:
    """The three nodes of the curve with this number. The first are the likeliest."""
    rotates = not geometry.blocks and 0 < index <= (tuning.PHASES if target.is_complex() else 1)
    if geometry.blocks and index:
        turn = 2 * geometry.diagonal_blocks(split(_tangent_noise(target, index))[0])
        target = target @ skew_expm(turn * math.sqrt(target.shape[1] / max(geometry.blocks)))
    phase = cmath.exp(2j * math.pi * (index - 1) / tuning.PHASES)
    middle = _rotation_midpoint(target, phase) if rotates else _chord_midpoint(target)
    size = tuning.LARGE_TURN if index and not rotates else tuning.SMALL_TURN
    middle = cholesky_orthonormalise(middle + size * _tangent_noise(target, index + 1))
    return torch.stack([identity(target).expand_as(target), middle, target], 1)
