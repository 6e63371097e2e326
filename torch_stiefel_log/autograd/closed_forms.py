"""Maps with a closed form, which is its own local model."""

import abc
from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry.bounds import lower_bound2
from ..geometry.frames import nearest_frame, require_finite, require_same_component
from ..geometry.geodesic import exp
from ..geometry.metric import Geometry
from ..geometry.transport import parallel_transport
from ..solvers import native
from ..solvers.options import Settings
from .function import SmoothMap, Tensors
from .modes import recording


class ClosedForm(SmoothMap):
    """Hides a formula's checks and value-dependent series from `vmap` and the compiler."""

    @abc.abstractmethod
    def formula(self, order: int, *inputs: Tensor) -> Tensor: ...

    def value(self, *inputs: Tensor) -> Tensors:
        return (self.formula(0, *inputs),)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        return (self.formula(order, *inputs),)


def gradient_frame(raw: Tensor, name: str, settings: Settings) -> Tensor:
    """`nearest_frame`, but for a drift that is under a derivative's own error."""
    return nearest_frame(raw, name, slack=settings.derivative_goal(raw) * 0.9)


def raw_gradient(raw: Tensor, frame: Tensor, gradient: Tensor) -> Tensor:
    """The gradient in `raw`, given one that is tangent at `frame = gradient_frame(raw)`."""
    gradient = gradient.sum_to_size(raw.shape)
    if frame is raw:
        return gradient
    with recording(raw, gradient) as (leaf, cotangent):
        return torch.autograd.grad(nearest_frame(leaf.requires_grad_(), "x", 1), leaf, cotangent)[0]


@dataclass(frozen=True)
class Follow(ClosedForm):
    """(x, u) -> Exp_x(u), or (x, u, v) -> v carried there."""

    geometry: Geometry
    settings: Settings

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        x, u, *carried = inputs
        if carried:
            return parallel_transport(self.geometry, x, u, carried[0], order)
        return exp(self.geometry, x, u, order)

    def value(self, *inputs: Tensor) -> Tensors:
        end = native.follow(self.geometry, self.settings, *inputs)
        return super().value(*inputs) if end is None else (end,)


@dataclass(frozen=True)
class LowerBound(ClosedForm):
    """(x, y) -> a lower bound on the squared distance."""

    geometry: Geometry

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        x, y = nearest_frame(inputs[0], "x", order), nearest_frame(inputs[1], "y", order)
        if self.geometry.has_two_components(x):
            require_same_component(x.mT @ y, "pair")
        return lower_bound2(self.geometry, x, y)


@dataclass(frozen=True)
class Nearest(ClosedForm):
    """A raw point -> its nearest frame. `names` are for errors: the point's, then the vectors'."""

    names: tuple[str, ...]

    def checked(self, order: int, inputs: Tensors) -> Tensor:
        x = nearest_frame(inputs[0], self.names[0], order)
        for vector, name in zip(inputs[1:], self.names[1:], strict=True):
            require_finite(vector, name)
        return x

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        return self.checked(order, inputs).clone()


@dataclass(frozen=True)
class Project(Nearest):
    """(x, u) -> `Geometry.project`."""

    geometry: Geometry
    power: int

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        return self.geometry.project(self.checked(order, inputs), inputs[1], self.power)


@dataclass(frozen=True)
class Inner(Nearest):
    """(x, u) or (x, u, v) -> the inner product of the tangent parts."""

    geometry: Geometry

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        x = self.checked(order, inputs)
        return self.geometry.inner(x, *(self.geometry.project(x, u) for u in inputs[1:]))
