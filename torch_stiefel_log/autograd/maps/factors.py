"""Frames taken from matrices, with derivatives that never pass through an SVD's backward."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry.frames import nearest_frame, require_finite
from ...geometry.metric import Geometry
from ...linalg.factorisations import svd
from ...linalg.matrices import add_identity_, epsilon, frobenius, largest, sym
from ...linalg.polar import polar
from ..function import SmoothMap, Tensors, broadcast_batch
from ..operator import register_serializable


def reciprocal(values: Tensor, usable: Tensor) -> Tensor:
    return torch.where(usable, 1 / values, 0.0)


@register_serializable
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
    turning, leaving = reciprocal(sums / 2, sums > floor), reciprocal(singles, singles > floor)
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


@register_serializable
@dataclass(frozen=True)
class MappedFrame(SmoothMap):
    """(W, x) -> block Gram-Schmidt on W x with a polar factor for each block, then those."""

    geometry: Geometry

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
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
