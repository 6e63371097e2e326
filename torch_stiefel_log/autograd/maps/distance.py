"""The squared distance. Its value and its gradient form nothing larger than p x p per pair."""

from dataclasses import dataclass

from torch import Tensor

from ...geometry.coefficients import to_tangent
from ...geometry.frames import nearest_frame
from ...geometry.metric import Geometry
from ...linalg.batches import redo
from ...linalg.matrices import dot, epsilon
from ...solvers.derivatives.gradients import distance_gradients
from ...solvers.failure import require_converged
from ...solvers.log.stages import solve_logs
from ...solvers.options import Settings
from ..function import SmoothMap, Tensors
from ..operator import register_serializable
from .closed_forms import fake_scalars, gradient_frame, raw_gradient
from .log import Log


@register_serializable
@dataclass(frozen=True)
class SquaredDistance(SmoothMap):
    """(x, y) -> |Log_x(y)|^2, then the log's coefficients and x^H y."""

    geometry: Geometry
    settings: Settings

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        length2, x, p = fake_scalars(*inputs), inputs[0], inputs[0].shape[-1]
        return length2, x.new_empty(*length2.shape, 2 * p, p), x.new_empty(*length2.shape, p, p)

    def value(self, *inputs: Tensor) -> Tensors:
        x, y = inputs
        logs = solve_logs(self.geometry, self.settings, x, y, wants_tangents=False)
        require_converged("log", logs.residual, self.settings)
        is_close = logs.length2 < epsilon(x) ** 0.2 * min(1.0, self.geometry.alpha)
        if is_close.any():
            redo([logs.length2], is_close, self._measure, (x, y, logs.coefficients, logs.overlap))
        return logs.length2, logs.coefficients, logs.overlap

    def _measure(self, x: Tensor, y: Tensor, coefficients: Tensor, overlap: Tensor) -> Tensors:
        """1 - M^H M holds only half the digits of a small distance, so measure the tangent."""
        x, y = nearest_frame(x, "x"), nearest_frame(y, "y")
        # What x's own rounding leaves in the tangent is normal to the manifold.
        tangent = self.geometry.project(x, to_tangent(coefficients, x, y, overlap))
        # Within rounding of zero the direction is noise, and dist must not follow it.
        is_resolved = dot(tangent, tangent) > x.shape[-1] * (4 * epsilon(x)) ** 2
        return (self.geometry.inner(x, tangent) * is_resolved,)

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors:
        frames = [
            gradient_frame(z, name, self.settings) for z, name in zip(inputs, "xy", strict=True)
        ]
        given = *frames, outputs[1] * cotangent[..., None, None], outputs[2]
        gradients = distance_gradients(self.geometry, self.settings, varied, *given)
        return tuple(raw_gradient(inputs[i], frames[i], gradients[i]) for i in varied)

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        # C cannot describe every log (see `bounded_coefficients`), so it is solved in full.
        logs = solve_logs(self.geometry, self.settings, inputs[0].detach(), inputs[1].detach())
        solved = logs.tangent, logs.residual <= self.settings.tolerance(logs.residual)
        (tangent,) = Log(self.geometry, self.settings).local_model(order, inputs, solved)
        return (self.geometry.inner(nearest_frame(inputs[0], "x", order), tangent),)
