"""The logarithm, differentiated through Exp_x(u) = y."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry.frames import nearest_frame
from ..geometry.geodesic import exp
from ..geometry.metric import Geometry
from ..linalg.batches import flat_batch
from ..linalg.matrices import frobenius
from ..solvers.derivatives.differential import InverseDifferential, derivative_limit
from ..solvers.failure import report
from ..solvers.log.pairs import Pairs
from ..solvers.log.proof import proven_shortest
from ..solvers.log.stages import solve_logs
from ..solvers.options import Settings
from .closed_forms import raw_gradient
from .function import SmoothMap, Tensors
from .implicit import correction


@dataclass(frozen=True)
class Log(SmoothMap):
    """(x, y) -> the tangent, then converged, residual, iterations, solver and proven.

    A log that `reports` raises or warns. Only one that `proves` ever sets proven.
    """

    geometry: Geometry
    settings: Settings
    reports: bool = True
    proves: bool = False

    def value(self, *inputs: Tensor) -> Tensors:
        x, y = nearest_frame(inputs[0], "x"), nearest_frame(inputs[1], "y")
        pairs = Pairs(x, y)
        logs = solve_logs(self.geometry, self.settings, pairs)
        converged = ~logs.missed(self.settings.tolerance(x))
        proven = (
            proven_shortest(self.geometry, self.settings, pairs, logs)
            if self.proves
            else converged & False
        )
        fields = converged, logs.residual, logs.iterations, logs.solver, proven
        status = [pairs.shaped(field) for field in fields]
        if self.reports:
            report("log", ~status[0], status[1], self.settings.on_failure)
        with torch.inference_mode(False):  # saves copying the largest output
            return pairs.tangent(logs), *status

    def _geodesics(self, x: Tensor, tangent: Tensor) -> InverseDifferential:
        start, tolerance = flat_batch(x.detach(), tangent), self.settings.tolerance(x)
        return InverseDifferential(self.geometry, start, flat_batch(tangent, tangent), tolerance)

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors:
        x, y = frames = nearest_frame(inputs[0], "x"), nearest_frame(inputs[1], "y")
        geodesics, b = self._geodesics(x, outputs[0]), flat_batch(cotangent, cotangent)
        coordinates = geodesics.coordinates(b)
        inside, residual = geodesics.solve_inside(coordinates, adjoint=True)
        report_derivative(self.settings, residual.masked_fill(frobenius(b) == 0, 0), outputs[1])
        gradients = []
        for index in varied:
            if index == 0:
                gradient = geodesics.base_gradient(inside, b, coordinates)
            else:
                target = flat_batch(y, cotangent)
                gradient = geodesics.target_gradient(inside, b, coordinates, target)
            gradient = gradient.view(cotangent.shape)
            gradients.append(raw_gradient(inputs[index], frames[index], gradient))
        return tuple(gradients)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        x, y = nearest_frame(inputs[0], "x", order), nearest_frame(inputs[1], "y", order)
        tangent, converged = outputs[:2]

        def check(residual: Tensor) -> None:
            report_derivative(self.settings, residual, converged)

        return (log_model(self._geodesics(x, tangent), x, y, tangent, order, check),)


def report_derivative(settings: Settings, residual: Tensor, converged: Tensor) -> None:
    """Apply the failure policy to a linear solve. An item is not warned of twice."""
    residual = residual.reshape(converged.shape)
    failed = residual > derivative_limit(residual, settings.tolerance(residual))
    if settings.on_failure == "warn":
        failed = failed & converged
    report("derivative", failed, residual, settings.on_failure)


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
        aligned = y @ geometry.diagonal_blocks(y.mH @ end) if geometry.blocks else y
        log = log + correction(inverse, aligned - end)
    return geometry.project(x, log)
