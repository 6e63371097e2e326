"""The logarithm, differentiated through Exp_x(u) = y."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry.bases import tangent_in_basis
from ...geometry.frames import nearest_frame
from ...geometry.geodesic import exp
from ...geometry.metric import Geometry
from ...linalg.batches import cross_gram, flat_batch
from ...linalg.matrices import largest
from ...solvers.derivatives.differential import InverseDifferential
from ...solvers.derivatives.gradients import log_gradients
from ...solvers.failure import report, require_converged
from ...solvers.log.proof import proven_shortest
from ...solvers.log.stages import solve_logs
from ...solvers.options import Settings
from ..function import SmoothMap, Tensors
from ..implicit import correction
from ..operator import register_serializable
from .closed_forms import fake_scalars, gradient_frame, raw_gradient


@register_serializable
@dataclass(frozen=True)
class Log(SmoothMap):
    """(x, y) -> the tangent, then converged.

    A log that `reports` applies the failure policy. The other kind also returns the remaining
    fields of `LogResult`.
    """

    geometry: Geometry
    settings: Settings
    reports: bool = True

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        real = fake_scalars(*inputs)
        dtypes = [torch.bool] + [real.dtype, torch.long, torch.long, torch.bool] * (
            not self.reports
        )
        return *super().fake_outputs(*inputs), *(torch.empty_like(real, dtype=d) for d in dtypes)

    def value(self, *inputs: Tensor) -> Tensors:
        (x, y), geometry, settings = inputs, self.geometry, self.settings
        logs = solve_logs(geometry, settings, x, y)
        if self.reports:
            return logs.tangent, require_converged("log", logs.residual, settings)
        proven = proven_shortest(geometry, settings, x, y, logs)
        converged = logs.residual <= settings.tolerance(x)
        return logs.tangent, converged, logs.residual, logs.iterations, logs.solver, proven

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors:
        settings = self.settings
        frames = [gradient_frame(z, name, settings) for z, name in zip(inputs, "xy", strict=True)]
        given = *frames, outputs[0], cotangent
        residual, *gradients = log_gradients(self.geometry, settings, varied, *given)
        report_derivative(settings, residual, outputs[1])
        return tuple(raw_gradient(inputs[i], frames[i], gradients[i]) for i in varied)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        x, y = nearest_frame(inputs[0], "x", order), nearest_frame(inputs[1], "y", order)
        tangent, converged = outputs[:2]

        def check(residual: Tensor) -> None:
            report_derivative(self.settings, residual, converged)

        flat = flat_batch(x.detach(), tangent), flat_batch(tangent, tangent)
        geodesics = InverseDifferential(
            self.geometry, tangent_in_basis(self.geometry, *flat), self.settings
        )
        return (log_model(geodesics, x, y, tangent, order, check),)


def report_derivative(settings: Settings, residual: Tensor, converged: Tensor) -> None:
    """Apply the failure policy to a linear solve. An item is not warned of twice."""
    if largest(residual) <= settings.derivative_limit(residual):
        return
    residual = residual.reshape(converged.shape)
    failed = residual > settings.derivative_limit(residual)
    if not settings.raises("derivative"):
        failed = failed & converged
    report("derivative", failed, residual, settings)


def log_model(
    geodesics: InverseDifferential,
    x: Tensor,
    y: Tensor,
    log: Tensor,
    order: int,
    check: Callable[[Tensor], None],
) -> Tensor:
    """Log_x(y) up to `order`, around its value `log` and the `geodesics` for that."""
    geometry = geodesics.geometry

    def inverse(b: Tensor, adjoint: bool) -> Tensor:
        image, residual = geodesics.solve(flat_batch(b, b), adjoint)
        check(residual)
        return image.view(b.shape)

    # The unknown moves in the fixed tangent space at x's value, and counts as its projection.
    for _ in range(order):
        end = exp(geometry, x, log, order)
        aligned = y @ geometry.diagonal_blocks(cross_gram(y, end)) if geometry.blocks else y
        log = log + correction(inverse, aligned - end)
    return geometry.project(x, log)
