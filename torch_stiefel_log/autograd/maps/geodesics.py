"""The maps that follow a geodesic."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry.frames import (
    require_finite,
    step_slack,
)
from ...geometry.geodesic import exp, velocity_at
from ...geometry.metric import Geometry
from ...geometry.transport import parallel_transport
from ...solvers import core
from ...solvers.derivatives.gradients import exp_gradients
from ...solvers.geodesics import carry, follow, frames_within
from ...solvers.options import Settings
from ..function import SmoothMap, Tensors
from ..modes import recording
from ..operator import register_serializable
from .closed_forms import ClosedForm, raw_gradient


@register_serializable
@dataclass(frozen=True)
class Exp(ClosedForm):
    """(x, u) -> Exp_x(u)."""

    geometry: Geometry
    settings: Settings

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        return exp(self.geometry, inputs[0], inputs[1], order)

    def value(self, *inputs: Tensor) -> Tensors:
        return tuple(follow(self.geometry, self.settings, *inputs))

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors | None:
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


@register_serializable
@dataclass(frozen=True)
class ParallelTransport(ClosedForm):
    """(x, u, v) -> v carried to Exp_x(u)."""

    geometry: Geometry
    settings: Settings

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        x, u, v = inputs
        return parallel_transport(self.geometry, x, u, v, order)

    def value(self, *inputs: Tensor) -> Tensors:
        return (carry(self.geometry, self.settings, *inputs),)

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors:
        def through_formula(*given: Tensor) -> Tensors:
            with recording(*given) as (*plain, b):
                leaves = [plain[index].requires_grad_() for index in varied]
                found = torch.autograd.grad(self.formula(1, *plain), leaves, b)
            return tuple(dict(zip(varied, found, strict=True)).get(i, b) for i in range(3))

        raw = inputs[0]
        x = frames_within(self.settings, raw, "x", step_slack(raw))
        given = x, *inputs[1:], cotangent
        at = core.run("transport_gradients", self.geometry, self.settings, given, through_formula)
        return tuple(
            at[i].sum_to_size(inputs[i].shape) if i else raw_gradient(raw, x, at[0]) for i in varied
        )


@register_serializable
@dataclass(frozen=True)
class Follow(SmoothMap):
    """The name that stored programs have for `Exp`, and with a third input `ParallelTransport`."""

    geometry: Geometry
    settings: Settings

    def _map(self, inputs: Tensors) -> SmoothMap:
        return (Exp if len(inputs) == 2 else ParallelTransport)(self.geometry, self.settings)

    def value(self, *inputs: Tensor) -> Tensors:
        return self._map(inputs).value(*inputs)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        return self._map(inputs).local_model(order, inputs, outputs)

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors | None:
        return self._map(inputs).pullback(inputs, outputs, cotangent, varied)


@register_serializable
@dataclass(frozen=True)
class Flow(SmoothMap):
    """(x, u, t) -> the point and the velocity of Exp_x(t u)."""

    geometry: Geometry
    settings: Settings

    @property
    def results(self) -> int:
        return 2

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        return *super().fake_outputs(*inputs), *super().fake_outputs(*inputs)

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


@register_serializable
class Step(Flow):
    """(x, u, v) -> Exp_x(u), and the tangent part of v there. All have one shape."""

    def value(self, *inputs: Tensor) -> Tensors:
        return tuple(follow(self.geometry, self.settings, *inputs))

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        point = exp(self.geometry, inputs[0], inputs[1], order)
        return point, self.geometry.project(point, inputs[2])
