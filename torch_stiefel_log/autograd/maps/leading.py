"""Leading singular vectors, with derivatives that stay finite at ties."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...geometry.frames import nearest_frame, require_finite
from ...linalg.batches import cross_gram, redo
from ...linalg.devices import convert, has_double
from ...linalg.factorisations import svd_in_double
from ...linalg.leading import Spectrum, is_clear, leading_pullback, leading_vectors, peak_phases
from ...linalg.matrices import epsilon, in_double
from ...solvers.factors import eigenpairs
from ..function import SmoothMap, Tensors
from ..operator import register_serializable
from .factors import DEFAULT_SETTINGS, reciprocal, through_model

_SMALLEST_GAP = 1e3  # in units of the smallest normal number


@register_serializable
@dataclass(frozen=True)
class LeadingVectors(SmoothMap):
    """features -> their p leading left singular vectors, then their `Spectrum`."""

    p: int

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        (features,), (*batch, n, m) = inputs, inputs[0].shape
        k = torch.sym_min(n, m)
        shapes = zip([(k, k), (1, k), (1, self.p)], _spectrum_dtypes(features), strict=True)
        spectrum = [features.new_empty(*batch, *shape, dtype=dtype) for shape, dtype in shapes]
        return features.new_empty(*batch, n, self.p), *spectrum

    def value(self, *inputs: Tensor) -> Tensors:
        (features,) = inputs
        require_finite(features, "features")
        frame, spectrum = leading_vectors(features, self.p, partial(eigenpairs, DEFAULT_SETTINGS))
        parts = zip(spectrum, _spectrum_dtypes(features), strict=True)
        return convert(frame, features), *(convert(z, features, dtype) for z, dtype in parts)

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors:
        (features,), (frame, basis, values, peaks) = inputs, outputs
        double = in_double(features)
        spectrum = Spectrum(in_double(basis), in_double(values), peaks.to(double.device))
        left, right = leading_pullback(double, spectrum, in_double(cotangent))
        gradient = convert(left, features) @ convert(right, features).mH
        if (unclear := ~is_clear(spectrum.values, self.p)).any():
            given = features, cotangent, frame, peaks
            redo([gradient], unclear.to(features.device), through_model(partial(_model, 1)), given)
        return (gradient,)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        return (_model(order, inputs[0], outputs[0], outputs[3]),)


def _spectrum_dtypes(features: Tensor) -> tuple[torch.dtype, ...]:
    dtype = torch.promote_types(features.dtype, torch.float64)
    dtype = dtype if has_double(features) else features.dtype
    return dtype, dtype.to_real(), torch.long


def _model(order: int, given: Tensor, value: Tensor, peaks: Tensor) -> Tensor:
    """The vectors as a function of the `given` features, at any rank and with any ties."""
    features, p = in_double(given), value.shape[-1]
    left, values, right = svd_in_double(given.detach())
    scale = values[..., None, :1].clamp_min(torch.finfo(values.dtype).tiny ** 0.5)
    features, column = features / scale, values.unsqueeze(-1) / scale
    noise = _rounding(features.detach(), left, column, right, epsilon(given))
    # A gap whose reciprocal would overflow the gradient is a tie too.
    noise = noise + _SMALLEST_GAP * torch.finfo(given.dtype).tiny / scale
    row, row_noise = column[..., :p, :].mT, noise[..., :p, :].mT
    # Values that rounding cannot tell apart are a tie, within which any choice is as good.
    tied = (row - column).abs() <= noise + row_noise
    inside = reciprocal(row.square() - column.square(), ~tied)
    outside = reciprocal(row.square(), row > row_noise)
    # The value has chosen the signs, and the vectors within each tie. This takes its rounding off.
    frame = in_double(value)
    chosen = cross_gram(left, frame)
    frame = left @ (chosen * tied) + (frame - left @ chosen) * (row <= row_noise)
    for _ in range(order):
        # Implicit steps on F F^H u = u diag(s^2), in the basis of all left singular vectors.
        loadings = cross_gram(features, frame)
        residual = features @ loadings - frame @ (loadings.mH @ loadings * tied[..., :p, :])
        residual = residual - residual.detach()
        coordinates = cross_gram(left, residual)
        step = left @ (coordinates * inside)
        if left.shape[-1] < left.shape[-2]:
            step = step + (residual - left @ coordinates) * outside
        frame = nearest_frame(frame + step, "features", order)
    if frame.is_complex():
        # A phase that rounding hides, as on denormal features, has no derivative.
        loadings = cross_gram(features, frame)
        loadings = torch.where(row > row_noise, loadings, loadings.detach())
        frame = frame * peak_phases(loadings, peaks.to(frame.device))
    return convert(frame, given)


def _rounding(features: Tensor, left: Tensor, values: Tensor, right: Tensor, eps: float) -> Tensor:
    """How far each singular value is moved by rounding the entries, and by the SVD itself."""
    spread = (left.abs().square().mT @ features.abs().square()) * right.abs().square()
    return 4 * eps * (values + spread.sum(-1, keepdim=True).sqrt()) + 16 * epsilon(values)
