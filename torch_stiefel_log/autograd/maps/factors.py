"""Frames taken from matrices, with derivatives that never pass through an SVD's backward."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import tuning
from ...geometry.frames import gram_error, nearest_frame, require_finite, step_slack
from ...geometry.metric import Geometry
from ...linalg.batches import Solve, cross_gram, product_summed_to, redo
from ...linalg.factorisations import svd
from ...linalg.matrices import epsilon, frobenius, sym
from ...linalg.polar import polar
from ...solvers import core
from ...solvers.factors import factor, factor_gradient
from ...solvers.geodesics import frames_within, project_gradient
from ...solvers.options import Settings, SolverOptions
from ..function import SmoothMap, Tensors, broadcast_batch
from ..modes import recording
from ..operator import register_serializable
from .closed_forms import raw_gradient

# For a map that has no manifold, or was stored without settings. Only the back end is read.
DEFAULT_SETTINGS = Settings("auto", "raise", SolverOptions(), closed_form=False)


def reciprocal(values: Tensor, usable: Tensor) -> Tensor:
    return torch.where(usable, 1 / values, 0.0)


def through_model(model: Callable[..., Tensor]) -> Solve:
    """The careful route of `factor_gradient`: autograd through `model(a, *outputs)`."""

    def gradient(*inputs: Tensor) -> Tensors:
        with recording(*inputs) as (a, cotangent, *outputs):
            return torch.autograd.grad(model(a.requires_grad_(), *outputs), a, cotangent)

    return gradient


def tangent_gradient(settings: Settings, x: Tensor, gradient: Tensor) -> Tensor:
    """The gradient in a matrix that is its own nearest frame x, from any gradient in that frame."""
    return project_gradient(Geometry(1.0), settings, x, gradient.sum_to_size(x.shape))


@register_serializable
@dataclass(frozen=True)
class Polar(SmoothMap):
    """a -> its nearest frame. Directions that a rank deficiency leaves open get no gradient."""

    settings: Settings = DEFAULT_SETTINGS

    def value(self, *inputs: Tensor) -> Tensors:
        def careful(a: Tensor) -> Tensor:
            require_finite(a, "x")
            return polar(a)

        return (factor((inputs[0].shape[-1],), self.settings, careful, inputs[0]),)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        return (polar_model(inputs[0], outputs[0], order),)

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors:
        (a,), careful = inputs, through_model(lambda a, frame: polar_model(a, frame, 1))
        return (factor_gradient((a.shape[-1],), self.settings, careful, a, cotangent, *outputs),)


def polar_model(a: Tensor, frame: Tensor, order: int) -> Tensor:
    """Implicit steps on a = q sym(q^H a), around the polar factor `frame` of a's value."""
    if order == 0:
        return frame
    hermitian = sym(cross_gram(frame, a.detach()))
    if a.shape[-1] == 1:
        values, vectors = hermitian.real.squeeze(-1), torch.ones_like(hermitian)
    else:  # an SVD, since Apple's MPS has no eigh
        vectors, values, _ = svd(hermitian)
    floor = 10 * epsilon(a) * values[..., None, :1]
    sums, singles = values.unsqueeze(-1) + values.unsqueeze(-2), values.unsqueeze(-2)
    turning, leaving = reciprocal(sums / 2, sums > floor), reciprocal(singles, singles > floor)
    left, q = frame @ vectors, frame
    for _ in range(order):
        residual = a - q @ sym(cross_gram(q, a))
        residual = (residual - residual.detach()) @ vectors
        inside = cross_gram(left, residual)
        q = q + (left @ (inside * (turning - leaving)) + residual * leaving) @ vectors.mH
        if order > 1:  # to first order the step is tangent
            q = nearest_frame(q, "x", order)
    return q


def nearest_turn(
    geometry: Geometry, overlap: Tensor, order: int = 0, known: Tensor | None = None
) -> Tensor:
    """The polar factors of the diagonal blocks, in their places. Their value may be `known`."""
    turn = torch.zeros_like(overlap)
    for block in geometry.block_slices:
        part = overlap[..., block, block]
        value = polar(part.detach()) if known is None else known[..., block, block]
        turn[..., block, block] = polar_model(part, value, order)
    return turn


def align(geometry: Geometry, frame: Tensor, anchor: Tensor, order: int) -> Tensor:
    """The frame of the same flag that is nearest to `anchor`."""
    return frame @ nearest_turn(geometry, cross_gram(frame, anchor), order)


@register_serializable
@dataclass(frozen=True)
class MappedFrame(SmoothMap):
    """(W, x) -> the block polar factor of W x, then its blocks before they are made orthogonal.

    The two differ only where the image lacks rank. There a block's completion may overlap the
    earlier blocks.
    """

    geometry: Geometry
    settings: Settings = DEFAULT_SETTINGS

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        shape = *broadcast_batch(*inputs), inputs[0].shape[-2], inputs[1].shape[-1]
        return inputs[1].new_empty(shape), inputs[1].new_empty(shape)

    def _widths(self, like: Tensor) -> tuple[int, ...]:
        return self.geometry.blocks or (like.shape[-1],)

    def _blocks(self, image: Tensor, order: int = 0, known: Tensor | None = None) -> Tensor:
        frame = image[..., :0]
        for block in self.geometry.block_slices or [slice(None)]:
            rest = image[..., block]
            if block.start:
                rest = rest - frame @ cross_gram(frame, rest)
            part = polar(rest) if known is None else polar_model(rest, known[..., block], order)
            frame = torch.cat([frame, part], -1)
        return frame

    def _model(self, image: Tensor, frame: Tensor, known: Tensor, order: int = 1) -> Tensor:
        blocks = self._blocks(image, order, known)
        return blocks if torch.equal(frame, known) else polar_model(blocks, frame, order)

    def _run(self, operation: str, inputs: Tensors, reference: Solve, **options: bool) -> Tensors:
        """`core.run` for inputs that start with x and W."""
        if inputs[1].shape[-2:].numel() > tuning.LARGEST_CORE_MATRIX:
            return tuple(reference(*inputs))
        geometry = Geometry(1.0, self._widths(inputs[0]))
        return tuple(core.run(operation, geometry, self.settings, inputs, reference, **options))

    def value(self, *inputs: Tensor) -> Tensors:
        def reference(raw: Tensor, matrix: Tensor) -> list[Tensor]:
            image = cross_gram(matrix.mH, frames_within(self.settings, raw, "x", step_slack(raw)))
            blocks = factor(self._widths(image), self.settings, self._blocks, image)
            if len(self.geometry.blocks) < 2:
                return [blocks.clone(), blocks]
            overlaps = frobenius(gram_error(blocks)) > 20 * epsilon(blocks)
            return [*redo([blocks.clone()], overlaps, lambda z: [polar(z)], (blocks,)), blocks]

        return self._run("mapped_frames", inputs[::-1], reference)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        image = cross_gram(inputs[0].mH, nearest_frame(inputs[1], "x", order))
        return (self._model(image, outputs[0], outputs[1], order),)

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors:
        (matrix, raw), settings, wants_x = inputs, self.settings, 1 in varied

        def reference(x: Tensor, matrix: Tensor, *rest: Tensor) -> list[Tensor]:
            image, careful = cross_gram(matrix.mH, x), through_model(self._model)
            at_image = factor_gradient(self._widths(x), settings, careful, image, *rest)
            if not wants_x:
                return [at_image, at_image[..., :0, :]]
            return [at_image, tangent_gradient(settings, x, cross_gram(matrix, at_image))]

        x = frames_within(settings, raw, "x", step_slack(raw))
        given = x, matrix, cotangent, *outputs
        at_image, at_x = self._run("mapped_frame_gradients", given, reference, wants_x=wants_x)
        return tuple(
            raw_gradient(raw, x, at_x) if index else product_summed_to(at_image, x.mH, matrix.shape)
            for index in varied
        )
