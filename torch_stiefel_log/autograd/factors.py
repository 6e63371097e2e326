"""Frames taken from matrices, with derivatives that never pass through an SVD's backward."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry.frames import nearest_frame, require_finite
from ..geometry.metric import Geometry
from ..linalg.factorisations import svd, svd_in_double
from ..linalg.matrices import add_identity_, epsilon, frobenius, in_double, largest, phase, sym
from ..linalg.polar import polar
from .closed_forms import ClosedForm
from .function import SmoothMap, Tensors, broadcast_batch
from .operator import portable

_SMALLEST_GAP = 1e3  # in units of the smallest normal number


def _reciprocal(values: Tensor, usable: Tensor) -> Tensor:
    return torch.where(usable, 1 / values, 0.0)


@portable
@dataclass(frozen=True)
class Polar(SmoothMap):
    """a -> its nearest frame. Directions that a rank deficiency leaves open get no gradient."""

    def value(self, *inputs: Tensor) -> Tensors:
        require_finite(inputs[0], "x")
        return (polar(inputs[0]),)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        return (polar_model(inputs[0], outputs[0], order),)


def polar_model(a: Tensor, factor: Tensor, order: int) -> Tensor:
    """Implicit steps on a = q sym(q^H a), around the polar `factor` of a's value."""
    if order == 0:
        return factor
    hermitian = sym(factor.mH @ a.detach())
    if a.shape[-1] == 1:
        values, vectors = hermitian.real.squeeze(-1), torch.ones_like(hermitian)
    else:  # an SVD, since Apple's MPS has no eigh
        vectors, values, _ = svd(hermitian)
    floor = 10 * epsilon(a) * values[..., None, :1]
    sums, singles = values.unsqueeze(-1) + values.unsqueeze(-2), values.unsqueeze(-2)
    turning, leaving = _reciprocal(sums / 2, sums > floor), _reciprocal(singles, singles > floor)
    left, q = factor @ vectors, factor
    for _ in range(order):
        residual = a - q @ sym(q.mH @ a)
        residual = (residual - residual.detach()) @ vectors
        inside = left.mH @ residual
        q = q + (left @ (inside * (turning - leaving)) + residual * leaving) @ vectors.mH
        if order > 1:  # to first order the step is tangent
            q = nearest_frame(q, "x", order)
    return q


def align(geometry: Geometry, frame: Tensor, anchor: Tensor, order: int) -> Tensor:
    """The frame of the same flag that is nearest to `anchor`."""
    parts = []
    for block in geometry.block_slices:
        overlap = frame[..., block].mH @ anchor[..., block]
        parts.append(frame[..., block] @ polar_model(overlap, polar(overlap.detach()), order))
    return torch.cat(parts, -1)


@portable
@dataclass(frozen=True)
class MappedFrame(SmoothMap):
    """(W, x) -> block Gram-Schmidt on W x with a polar factor for each block, then those."""

    geometry: Geometry

    def blank_outputs(self, *inputs: Tensor) -> Tensors:
        shape = *broadcast_batch(*inputs), inputs[0].shape[-2], inputs[1].shape[-1]
        return inputs[1].new_empty(shape), inputs[1].new_empty(shape)

    def _blocks(self, order: int, inputs: Tensors, known: Tensor | None) -> Tensor:
        image = inputs[0] @ nearest_frame(inputs[1], "x", order)
        frame = image[..., :0]
        for block in self.geometry.block_slices or [slice(None)]:
            rest = image[..., block]
            if block.start:
                rest = rest - frame @ (frame.mH @ rest)
            factor = polar(rest) if known is None else polar_model(rest, known[..., block], order)
            frame = torch.cat([frame, factor], -1)
        return frame

    def value(self, *inputs: Tensor) -> Tensors:
        blocks = self._blocks(0, inputs, None)
        return polar(blocks) if self._leans(blocks) else blocks.clone(), blocks

    def _leans(self, blocks: Tensor) -> bool:
        """Where the image lacks rank, a block's completion may lean on the earlier blocks."""
        if len(self.geometry.blocks) < 2:
            return False
        return largest(frobenius(add_identity_(blocks.mH @ blocks, -1.0))) > 20 * epsilon(blocks)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        blocks = self._blocks(order, inputs, outputs[1])
        return (polar_model(blocks, outputs[0], order) if self._leans(outputs[1]) else blocks,)


@portable
@dataclass(frozen=True)
class LeadingVectors(ClosedForm):
    """features -> their p leading left singular vectors, found in double precision."""

    p: int

    def blank_outputs(self, *inputs: Tensor) -> Tensors:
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
        inside = _reciprocal(row.square() - column.square(), ~tied)
        outside = _reciprocal(row.square(), row > row_noise)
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
