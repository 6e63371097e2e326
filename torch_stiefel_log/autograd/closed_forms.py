"""Maps with a closed form, which is its own local model."""

import abc
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry.angles import angles_between
from ..geometry.bounds import lower_bound2
from ..geometry.frames import (
    gram_and_drift,
    nearest_frame,
    require_finite,
    require_same_component,
    step_slack,
)
from ..geometry.geodesic import exp, velocity_at
from ..geometry.metric import Geometry
from ..geometry.transport import parallel_transport
from ..solvers.derivatives.gradients import exp_gradients
from ..solvers.geodesics import carry, follow, frames_within, project, squared_norm
from ..solvers.options import Settings
from .function import SmoothMap, Tensors, broadcast_batch
from .modes import recording
from .operator import portable


class ClosedForm(SmoothMap):
    """Hides a formula's checks and value-dependent series from `vmap` and the compiler."""

    @abc.abstractmethod
    def formula(self, order: int, *inputs: Tensor) -> Tensor: ...

    def value(self, *inputs: Tensor) -> Tensors:
        return (self.formula(0, *inputs),)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        return (self.formula(order, *inputs),)


def blank_numbers(*inputs: Tensor) -> Tensor:
    """One real number for each item."""
    return inputs[0].real.new_empty(broadcast_batch(*inputs))


def gradient_frame(raw: Tensor, name: str, settings: Settings) -> Tensor:
    """`nearest_frame`, but for a drift that is under a derivative's own error."""
    return frames_within(settings, raw, name, settings.derivative_goal(raw) * 0.9)


def raw_gradient(raw: Tensor, frame: Tensor, gradient: Tensor) -> Tensor:
    """The gradient in `raw`, given one that is tangent at `frame = gradient_frame(raw)`."""
    gradient = gradient.sum_to_size(raw.shape)
    if frame is raw:
        return gradient
    with recording(raw, gradient) as (leaf, cotangent):
        return torch.autograd.grad(nearest_frame(leaf.requires_grad_(), "x", 1), leaf, cotangent)[0]


@portable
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
        if len(inputs) == 2:
            return tuple(follow(self.geometry, self.settings, *inputs))
        return (carry(self.geometry, self.settings, *inputs),)

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors | None:
        if len(inputs) > 2:
            return None
        (raw, u), wants_x = inputs, 0 in varied

        def through_formula(*inputs: Tensor) -> Tensors:
            with recording(*inputs) as (x, u, b):
                end = exp(self.geometry, x.requires_grad_(wants_x), u.requires_grad_(), 1)
                *at_x, at_u = torch.autograd.grad(end, (x, u) if wants_x else u, b)
            return at_x[0] if wants_x else b[:, :0], at_u

        x = frames_within(self.settings, raw, "x", step_slack(raw))
        given = x, u, outputs[0], cotangent
        at_x, at_u = exp_gradients(self.geometry, self.settings, wants_x, through_formula, *given)
        return tuple(at_u.sum_to_size(u.shape) if i else raw_gradient(raw, x, at_x) for i in varied)


@portable
@dataclass(frozen=True)
class Flow(SmoothMap):
    """(x, u, t) -> the point and the velocity of Exp_x(t u)."""

    geometry: Geometry
    settings: Settings

    @property
    def results(self) -> int:
        return 2

    def blank_outputs(self, *inputs: Tensor) -> Tensors:
        return *super().blank_outputs(*inputs), *super().blank_outputs(*inputs)

    def value(self, *inputs: Tensor) -> Tensors:
        x, u, t = inputs
        require_finite(t, "t")
        require_finite(u, "u")
        (point,) = follow(self.geometry, self.settings, x, t * u)
        return point, velocity_at(self.geometry, x, u, point)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        x, u, t = inputs
        point = exp(self.geometry, x, t * u, order)
        return point, velocity_at(self.geometry, x, u, point, order)


@portable
class Step(Flow):
    """(x, u, v) -> Exp_x(u), and the tangent part of v there. All have one shape."""

    def value(self, *inputs: Tensor) -> Tensors:
        return tuple(follow(self.geometry, self.settings, *inputs))

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        point = exp(self.geometry, inputs[0], inputs[1], order)
        return point, self.geometry.project(point, inputs[2])


@portable
@dataclass(frozen=True)
class LowerBound(ClosedForm):
    """(x, y) -> a lower bound on the squared distance."""

    geometry: Geometry

    def blank_outputs(self, *inputs: Tensor) -> Tensors:
        return (blank_numbers(*inputs),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        x, y = nearest_frame(inputs[0], "x", order), nearest_frame(inputs[1], "y", order)
        if self.geometry.has_two_components(x):
            require_same_component(x.mT @ y, "pair")
        return lower_bound2(self.geometry, x, y)


@portable
@dataclass(frozen=True)
class Angles(ClosedForm):
    """(x, y) -> the principal angles."""

    def blank_outputs(self, *inputs: Tensor) -> Tensors:
        count = min(inputs[0].shape[-1], inputs[1].shape[-1])
        return (inputs[0].real.new_empty(*broadcast_batch(*inputs), count),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        x, y = nearest_frame(inputs[0], "x", order), nearest_frame(inputs[1], "y", order)
        return angles_between(x, y) if x.shape[-1] >= y.shape[-1] else angles_between(y, x)


@portable
@dataclass(frozen=True)
class Nearest(ClosedForm):
    """A raw point -> its nearest frame. `names` are for errors: the point's, then the vectors'.

    Without names nothing is checked, which optimisers cannot afford.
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


@portable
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


@portable
class ProjectFrom(Project):
    """(y, v, x) -> `Project`, after a check of x that no compiler can drop as unused."""

    def blank_outputs(self, *inputs: Tensor) -> Tensors:
        return super().blank_outputs(*inputs[:2])

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        gram_and_drift(inputs[2].detach(), "x")
        return super().formula(order, *inputs[:2])


@portable
@dataclass(frozen=True)
class Inner(Nearest):
    """(x, u) or (x, u, v) -> the inner product of the tangent parts."""

    geometry: Geometry
    settings: Settings | None = None

    def value(self, *inputs: Tensor) -> Tensors:
        if self.settings is None or len(inputs) > 2:
            return super().value(*inputs)
        return (squared_norm(self.geometry, self.settings, *inputs),)

    def blank_outputs(self, *inputs: Tensor) -> Tensors:
        return (blank_numbers(*inputs),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        x, vectors = self.checked(order, inputs), inputs[1:]
        if self.names:
            vectors = tuple(self.geometry.project(x, u) for u in vectors)
        return self.geometry.inner(x, *vectors)


@portable
@dataclass(frozen=True)
class Reframe(ClosedForm):
    """(v, x, y) -> v x^H y: the tangent v at x, written at another frame y of the same point."""

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        v, x, y = inputs
        return v @ (x.mH @ nearest_frame(y, "y", order))


@portable
@dataclass(frozen=True)
class DriftCheck(ClosedForm):
    """A layer's parameter -> a zero for each frame, after a complaint if any is no frame."""

    name: str
    raises: bool

    def blank_outputs(self, *inputs: Tensor) -> Tensors:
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
        return self.blank_outputs(*inputs)[0]
