"""Leading singular vectors, with derivatives that stay finite at ties."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry.frames import nearest_frame, require_finite
from ...linalg.factorisations import svd_in_double
from ...linalg.matrices import epsilon, in_double, phase
from ..function import Tensors
from ..operator import register_serializable
from .closed_forms import ClosedForm
from .factors import reciprocal

_SMALLEST_GAP = 1e3  # in units of the smallest normal number


@register_serializable
@dataclass(frozen=True)
class LeadingVectors(ClosedForm):
    """features -> their p leading left singular vectors, found in double precision."""

    p: int

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        return (inputs[0].new_empty(*inputs[0].shape[:-1], self.p),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        require_finite(inputs[0], "features")
        features, p = in_double(inputs[0]), self.p
        left, values, right = svd_in_double(inputs[0].detach())
        first = frame = _fix_phases(left[..., :p], features.detach())
        if order == 0:
            return frame.to(inputs[0])
        scale = values[..., None, :1].clamp_min(torch.finfo(values.dtype).tiny ** 0.5)
        features, column = features / scale, values.unsqueeze(-1) / scale
        noise = _rounding(features.detach(), left, column, right, epsilon(inputs[0]))
        # A gap whose reciprocal would overflow the gradient is a tie too.
        noise = noise + _SMALLEST_GAP * torch.finfo(inputs[0].dtype).tiny / scale
        row, row_noise = column[..., :p, :].mT, noise[..., :p, :].mT
        # Values that rounding cannot tell apart are a tie, within which any choice is as good.
        tied = (row - column).abs() <= noise + row_noise
        inside = reciprocal(row.square() - column.square(), ~tied)
        outside = reciprocal(row.square(), row > row_noise)
        for _ in range(order):
            # Implicit steps on F F^H u = u diag(s^2), in the basis of all left singular vectors.
            loadings = features.mH @ frame
            residual = features @ loadings - frame @ (loadings.mH @ loadings * tied[..., :p, :])
            residual = residual - residual.detach()
            coordinates = left.mH @ residual
            step = left @ (coordinates * inside)
            if left.shape[-1] < left.shape[-2]:
                step = step + (residual - left @ coordinates) * outside
            frame = nearest_frame(frame + step, "features", order)
        return (_fix_phases(frame, features, first) if frame.is_complex() else frame).to(inputs[0])


def _rounding(features: Tensor, left: Tensor, values: Tensor, right: Tensor, eps: float) -> Tensor:
    """How far each singular value is moved by rounding the entries, and by the SVD itself."""
    spread = (left.abs().square().mT @ features.abs().square()) * right.abs().square()
    return 4 * eps * (values + spread.sum(-1, keepdim=True).sqrt()) + 16 * epsilon(values)


def _fix_phases(frame: Tensor, features: Tensor, reference: Tensor | None = None) -> Tensor:
    """Turn each column so that its largest loading is positive, a rule that rotations keep."""
    loadings = features.mH @ frame
    sizes = (loadings if reference is None else features.mH @ reference).detach().abs()
    peak = loadings.take_along_dim(sizes.argmax(-2, keepdim=True), -2)
    visible = peak.abs() > epsilon(sizes) * sizes.amax((-2, -1), keepdim=True)
    return frame * phase(torch.where(visible, peak, 1.0)).conj()
