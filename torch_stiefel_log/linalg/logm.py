"""The logarithm of unitary matrices, exact at and near an eigenvalue of -1."""

import torch
from torch import Tensor

from .. import tuning
from .batches import rows_where
from .factorisations import eigh
from .matrices import add_identity_, epsilon, skew, sym
from .noise import fixed_noise
from .polar import newton_schulz_step, polar


def unitary_log(u: Tensor) -> Tensor:
    """A skew logarithm of least norm for `(batch, s, s)` matrices; real ones need determinant one.

    On an eigenspace of sym(u) with eigenvalue cos t, skew(u) is J sin t for some J with J^2 = -1,
    and the log is J t. Large angles are written as J pi - J (pi - t), with J from a polar factor.
    """
    cosines, vectors = eigh(sym(u))
    cosines = cosines.clamp(-1, 1)
    lowest = tuning.LARGE_ANGLE_COSINE
    # Cutting at the widest gap keeps equal angles on one side.
    edges = torch.nn.functional.pad(cosines.clamp(lowest, 0), (1, 0), value=lowest)
    edges = torch.nn.functional.pad(edges, (0, 1))
    large = torch.arange(u.shape[-1], device=u.device) < edges.diff().argmax(1, keepdim=True)
    sines = skew(vectors.mH @ u @ vectors) * (large.unsqueeze(1) == large.unsqueeze(2))
    sign = 1 - 2 * large.to(cosines.dtype)
    log = sines * (sign / torch.sinc((sign * cosines).acos() / torch.pi)).unsqueeze(1)
    rows = rows_where(large[:, 0])
    if len(rows):
        log[rows] += torch.pi * _complex_structure(sines[rows], large[rows])
    return skew(vectors @ log @ vectors.mH)


def _complex_structure(sines: Tensor, large: Tensor) -> Tensor:
    """J on the `large` coordinates. Where the sines vanish any J will do, and noise picks one."""
    inside = large.unsqueeze(1) & large.unsqueeze(2)
    noise = skew(fixed_noise(sines.shape[1:], sines)) * (
        tuning.STRUCTURE_ROUNDINGS * epsilon(sines)
    )
    structure = skew(polar(add_identity_((sines + noise) * inside, ~large))) * inside
    for _ in range(tuning.POLAR_STEPS):
        structure = skew(newton_schulz_step(structure))
    return structure
