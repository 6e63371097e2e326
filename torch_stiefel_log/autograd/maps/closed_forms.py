"""Maps with a closed form, which is its own local model."""

import abc
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry.angles import angles_between
from ...geometry.bounds import lower_bound2
from ...geometry.frames import (
    gram_and_drift,
    nearest_frame,
    require_finite,
    require_same_component,
    step_slack,
)
from ...geometry.metric import Geometry
from ...linalg.batches import cross_gram
from ...solvers.geodesics import frames_within, project, squared_norm
from ...solvers.options import Settings
from ..function import SmoothMap, Tensors, broadcast_batch
from ..modes import recording
from ..operator import register_serializable


class ClosedForm(SmoothMap):
    """Hides a formula's checks and value-dependent series from `vmap` and the compiler."""

    @abc.abstractmethod
    def formula(self, order: int, *inputs: Tensor) -> Tensor: ...

    def value(self, *inputs: Tensor) -> Tensors:
        return (self.formula(0, *inputs),)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        return (self.formula(order, *inputs),)


def fake_scalars(*inputs: Tensor) -> Tensor:
    """One real number for each item."""
    return inputs[0].real.new_empty(broadcast_batch(*inputs))


def gradient_frame(raw: Tensor, name: str, settings: Settings) -> Tensor:
    """`nearest_frame`, or `raw` itself if its drift is under a derivative's own error."""
    return frames_within(settings, raw, name, settings.derivative_goal(raw) * 0.9)


def raw_gradient(raw: Tensor, frame: Tensor, gradient: Tensor) -> Tensor:
    """The gradient in `raw`, given one that is tangent at `frame = gradient_frame(raw)`."""
    gradient = gradient.sum_to_size(raw.shape)
    if frame is raw:
        return gradient
    with recording(raw, gradient) as (leaf, cotangent):
        return torch.autograd.grad(nearest_frame(leaf.requires_grad_(), "x", 1), leaf, cotangent)[0]


@register_serializable
@dataclass(frozen=True)
class LowerBound(ClosedForm):
    """(x, y) -> a lower bound on the squared distance."""

    geometry: Geometry

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        return (fake_scalars(*inputs),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        x, y = nearest_frame(inputs[0], "x", order), nearest_frame(inputs[1], "y", order)
        if self.geometry.has_two_components(x):
            require_same_component(x.mT @ y, "pair")
        return lower_bound2(self.geometry, x, y)


@register_serializable
@dataclass(frozen=True)
class Angles(ClosedForm):
    """(x, y) -> the principal angles."""

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        count = min(inputs[0].shape[-1], inputs[1].shape[-1])
        return (inputs[0].real.new_empty(*broadcast_batch(*inputs), count),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        x, y = nearest_frame(inputs[0], "x", order), nearest_frame(inputs[1], "y", order)
        return angles_between(x, y) if x.shape[-1] >= y.shape[-1] else angles_between(y, x)


@register_serializable
@dataclass(frozen=True)
class Nearest(ClosedForm):
    """A raw point -> its nearest frame. `names` are for errors: the point's, then the vectors'.

    Without names nothing is checked, for optimiser steps, where a check would cost too much.
    """

    names: tuple[str, ...]

    def slack(self, like: Tensor) -> float:
        return step_slack(like) if len(self.names) > 1 else 0.0

    def checked(self, order: int, inputs: Tensors) -> Tensor:
        if not self.names:
            return inputs[0]
        x = nearest_frame(inputs[0], self.names[0], order, self.slack(inputs[0]))
        for vector, name in zip(inputs[1:], self.names[1:], strict=True):
            require_finite(vector, name)
        return x

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        return self.checked(order, inputs).clone()


@register_serializable
@dataclass(frozen=True)
class Project(Nearest):
    """(x, u) -> `Geometry.project`."""

    geometry: Geometry
    power: int
    settings: Settings | None = None

    def value(self, *inputs: Tensor) -> Tensors:
        if self.settings is None or not self.names:
            return super().value(*inputs)
        return (project(self.geometry, self.settings, inputs[0], inputs[1], self.power),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        return self.geometry.project(self.checked(order, inputs), inputs[1], self.power)


@register_serializable
class ProjectFrom(Project):
    """(y, v, x) -> `Project`, after a check of x that no compiler can drop as unused."""

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        return super().fake_outputs(*inputs[:2])

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        gram_and_drift(inputs[2].detach(), "x")
        return super().formula(order, *inputs[:2])


@register_serializable
@dataclass(frozen=True)
class Inner(Nearest):
    """(x, u) or (x, u, v) -> the inner product of the tangent parts."""

    geometry: Geometry
    settings: Settings | None = None

    def value(self, *inputs: Tensor) -> Tensors:
        if self.settings is None or len(inputs) > 2:
            return super().value(*inputs)
        return (squared_norm(self.geometry, self.settings, *inputs),)

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        return (fake_scalars(*inputs),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        x, vectors = self.checked(order, inputs), inputs[1:]
        if self.names:
            vectors = tuple(self.geometry.project(x, u) for u in vectors)
        return self.geometry.inner(x, *vectors)


@register_serializable
@dataclass(frozen=True)
class Reframe(ClosedForm):
    """(v, x, y) -> v x^H y: the tangent v at x, written at another frame y of the same point."""

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        v, x, y = inputs
        return v @ cross_gram(x, nearest_frame(y, "y", order))


@register_serializable
@dataclass(frozen=True)
class DriftCheck(ClosedForm):
    """A layer's parameter -> a zero for each frame. It warns or raises if any has drifted."""

    name: str
    raises: bool

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        return (inputs[0].new_zeros(*inputs[0].shape[:-2], 1, 1),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        try:
            gram_and_drift(inputs[0], self.name)
        except ValueError:
            require_finite(inputs[0], self.name)
            message = (
                f"{self.name} has left its manifold: its columns are not orthonormal. Train it "
                "with follow_geodesics or geoopt.optim.RiemannianAdam, in float32 or float64, or "
                "under another trainer use parametrize. After averaging weights, call "
                "project_(model). After to_empty, call reset_parameters."
            )
            if self.raises:
                raise ValueError(message) from None
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self.fake_outputs(*inputs)[0]
