"""Maps with a closed form, which is its own local model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry.bounds import lower_bound2
from ..geometry.frames import nearest_frame, require_finite, require_same_component
from ..geometry.geodesic import exp
from ..geometry.metric import Geometry
from ..geometry.transport import parallel_transport
from .function import SmoothMap, Tensors
from .modes import recording, without_autocast


@dataclass(frozen=True)
class ClosedForm(SmoothMap):
    """Hides a formula's checks and value-dependent series from `vmap` and the compiler."""

    formula: Callable[..., Tensor]

    def value(self, *inputs: Tensor) -> Tensors:
        return (self.formula(*(x.detach() for x in inputs), order=0),)

    def evaluate(self, inputs: Sequence[Tensor]) -> Tensors:
        # A formula has too few operations for inference mode to repay its copy.
        with without_autocast(inputs[0].device):
            return self.value(*inputs)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        return (self.formula(*inputs, order=order),)


def raw_gradient(raw: Tensor, frame: Tensor, gradient: Tensor) -> Tensor:
    """The gradient in `raw`, given one that is tangent at `frame = nearest_frame(raw)`."""
    gradient = gradient.sum_to_size(raw.shape)
    if frame is raw:
        return gradient
    with recording(raw, gradient) as (leaf, cotangent):
        return torch.autograd.grad(nearest_frame(leaf.requires_grad_(), "x", 1), leaf, cotangent)[0]


def exp_map(geometry: Geometry) -> ClosedForm:
    """(x, u) -> Exp_x(u)."""
    return ClosedForm(lambda x, u, order: exp(geometry, x, u, order))


def transport_map(geometry: Geometry) -> ClosedForm:
    """(x, u, v) -> v carried to Exp_x(u)."""
    return ClosedForm(lambda x, u, v, order: parallel_transport(geometry, x, u, v, order))


def lower_bound_map(geometry: Geometry) -> ClosedForm:
    """(x, y) -> a lower bound on the squared distance."""

    def bound(x: Tensor, y: Tensor, order: int) -> Tensor:
        x, y = nearest_frame(x, "x", order), nearest_frame(y, "y", order)
        if geometry.has_two_components(x):
            require_same_component(x.mT @ y, "pair")
        return lower_bound2(geometry, x, y)

    return ClosedForm(bound)


def nearest_map(name: str) -> ClosedForm:
    """A raw point with this name -> its nearest frame."""
    return tangent_map(torch.clone, name)


def tangent_map(formula: Callable[..., Tensor], point: str, *vectors: str) -> ClosedForm:
    """`formula` of a frame and vectors, as a checked map of raw tensors with these names."""

    def checked(x: Tensor, *inputs: Tensor, order: int) -> Tensor:
        x = nearest_frame(x, point, order)
        for vector, name in zip(inputs, vectors, strict=False):
            require_finite(vector, name)
        return formula(x, *inputs)

    return ClosedForm(checked)
