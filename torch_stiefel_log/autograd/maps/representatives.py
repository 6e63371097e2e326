"""Maps that choose a frame for a point, or compare points whatever their frames."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...geometry.chords import squared_chord
from ...geometry.frames import (
    gram_noise,
    item_indices,
    name_items,
    nearest_frame,
    require_finite,
    step_slack,
)
from ...geometry.metric import Geometry
from ...linalg.batches import add_broadcast_product_, cross_gram, product_summed_to
from ...linalg.matrices import epsilon, unit_scale
from ...linalg.polar import gram_schmidt, upper_inverse
from ...solvers import core
from ...solvers.factors import factor, factor_gradient
from ...solvers.geodesics import frames_within
from ...solvers.options import Settings
from ..function import Tensors
from ..operator import register_serializable
from .closed_forms import ClosedForm, fake_scalars, raw_gradient
from .factors import DEFAULT_SETTINGS, align, nearest_turn, tangent_gradient, through_model

# A column is dependent if moving the columns by this many roundings would make it so.
_DEPENDENCE_ROUNDINGS = 32


@register_serializable
@dataclass(frozen=True)
class GramSchmidt(ClosedForm):
    """a -> the frame whose first k columns span what a's do, for every k."""

    settings: Settings = DEFAULT_SETTINGS

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        return gram_schmidt(_unit_columns(inputs[0]))

    def value(self, *inputs: Tensor) -> Tensors:
        def careful(a: Tensor) -> Tensor:
            require_finite(a, "a")
            frame = self.formula(0, a)
            _require_independent(cross_gram(frame, _unit_columns(a)))
            return frame

        return (factor((1,) * inputs[0].shape[-1], self.settings, careful, inputs[0]),)

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors:
        (a,), careful = inputs, through_model(lambda a, _: self.formula(1, a))
        columns = (1,) * a.shape[-1]
        return (factor_gradient(columns, self.settings, careful, a, cotangent, *outputs),)


def _unit_columns(a: Tensor) -> Tensor:
    """Gram-Schmidt ignores the columns' lengths, so these divisors need no gradient."""
    a = a / unit_scale(a.mT.unsqueeze(-1)).squeeze(-1).mT
    lengths = torch.linalg.vector_norm(a.detach(), dim=-2, keepdim=True)
    return a / lengths.masked_fill(lengths == 0, 1)


def _require_independent(r: Tensor) -> None:
    """Column k of R^-1 is long if the first k columns nearly cancel.

    R's diagonal alone would miss a column that is the small difference of two earlier ones.
    """
    limit = _DEPENDENCE_ROUNDINGS * epsilon(r)
    diagonal = r.diagonal(dim1=-2, dim2=-1)
    diagonal.masked_fill_(diagonal.abs() < limit / 2, limit / 2)
    dependent = ~(torch.linalg.vector_norm(upper_inverse(r), dim=-2) < 1 / limit)
    if dependent.any():
        item = item_indices(dependent.any(-1))[0]
        first = item_indices(dependent[item])[0][0]
        cause = "depends on the columns before it" if first else "is zero"
        raise ValueError(
            f"{name_items('a', dependent.any(-1))}: the columns are dependent in {r.dtype}. "
            f"Column {first} of a{list(item) if item else ''}, counting from 0, {cause}, so it "
            "adds no direction. Drop it, or use a lower rank."
            + " If the item is padding, fill it with any frame, and mask it."
            * (first == 0)
        )


@register_serializable
@dataclass(frozen=True)
class Align(ClosedForm):
    """(y, to) -> the frame of y's point that is nearest to `to`."""

    geometry: Geometry
    settings: Settings = DEFAULT_SETTINGS

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        y, to = nearest_frame(inputs[0], "y", order), nearest_frame(inputs[1], "to", order)
        if self.geometry.blocks:
            return align(self.geometry, y, to, order)
        return torch.broadcast_tensors(y, to)[0].clone()

    def value(self, *inputs: Tensor) -> Tensors:
        geometry, settings = self.geometry, self.settings
        if not geometry.blocks:
            return super().value(*inputs)

        def reference(y: Tensor, to: Tensor) -> list[Tensor]:
            y, to = nearest_frame(y, "y"), nearest_frame(to, "to")
            overlap = geometry.diagonal_blocks(cross_gram(y, to))
            return [y @ factor(geometry.blocks, settings, partial(nearest_turn, geometry), overlap)]

        return tuple(core.run("alignments", geometry, settings, inputs, reference))

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors | None:
        geometry, settings = self.geometry, self.settings
        if not geometry.blocks:
            return None

        def reference(y: Tensor, to: Tensor, b: Tensor, aligned: Tensor) -> list[Tensor]:
            overlap, at_turn, turn = (
                geometry.diagonal_blocks(cross_gram(y, z)) for z in (to, b, aligned)
            )
            careful = through_model(lambda overlap, turn: nearest_turn(geometry, overlap, 1, turn))
            at_overlap = geometry.diagonal_blocks(
                factor_gradient(geometry.blocks, settings, careful, overlap, at_turn, turn)
            )
            at_y = add_broadcast_product_(b @ turn.mH, to, at_overlap.mH)
            at_to = product_summed_to(y, at_overlap, to.shape)
            return [tangent_gradient(settings, y, at_y), tangent_gradient(settings, to, at_to)]

        frames = [frames_within(settings, raw, "y", step_slack(raw)) for raw in inputs]
        given = *frames, cotangent, *outputs
        at = core.run("alignment_gradients", geometry, settings, given, reference)
        return tuple(raw_gradient(inputs[i], frames[i], at[i]) for i in varied)


@register_serializable
@dataclass(frozen=True)
class SquaredChord(ClosedForm):
    """(x, y) -> the squared chordal distance."""

    geometry: Geometry

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        return (fake_scalars(*inputs),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        x, y = nearest_frame(inputs[0], "x", order), nearest_frame(inputs[1], "y", order)
        return squared_chord(self.geometry, x, y)

    def value(self, *inputs: Tensor) -> Tensors:
        square = self.formula(0, *inputs)
        # Within rounding of zero the direction is noise, and the root must not follow it.
        return (square * (square > inputs[0].shape[-1] * (2 * gram_noise(square)) ** 2),)
