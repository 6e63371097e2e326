"""What the averages of sets share: the way from raw inputs to a solver, and back.

The core takes each set from its raw members to its aligned average, in one call, and likewise
for the gradient. Torch arranges the sets that the core does not take.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...geometry.metric import Geometry
from ...linalg.batches import Solve, rows_where
from ...linalg.matrices import in_precision_of, is_double, largest
from ...solvers import core
from ...solvers.failure import require_converged
from ...solvers.mean.ranks import Ranks
from ...solvers.mean.sets import Sets
from ...solvers.options import Settings
from ..function import SmoothMap, Tensors
from ..modes import recording
from .closed_forms import gradient_frame, raw_gradient
from .factors import align
from .log import report_derivative
from .sets import arrange, checked_sets, members_last

# Takes flat sets, their averages, the cotangents and any state. Returns the residuals, the tangent
# gradients in the points, and those in the weights.
SolveGradients = Callable[..., Sequence[Tensor]]


@dataclass(frozen=True)
class Average(SmoothMap):
    """(points, weights, mask) -> the average, then any state, and converged.

    The weights and the mask have the points' batch shape, and `dim` (negative) is the members'
    dimension in it. Masked members must already hold a frame and the weight zero.
    """

    geometry: Geometry
    settings: Settings
    dim: int

    @property
    def sharing(self) -> Ranks:
        """The ranks that share each set's members."""
        return Ranks()

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        points, batch = inputs[0], inputs[1].movedim(self.dim, -1).shape[:-1]
        converged = points.new_empty(batch, dtype=torch.bool)
        return points.new_empty(*batch, *points.shape[-2:]), converged

    @property
    @abc.abstractmethod
    def operation(self) -> str | None:
        """The core's name for `solve`, if it has one."""

    @abc.abstractmethod
    def solve(self, sets: Sets) -> Tensors:
        """In torch: the residuals, the `aligned` averages, and any state."""

    def aligned(self, average: Tensor, sets: Sets, order: int = 0) -> Tensor:
        """A flag comes as its frame that is nearest to the anchor."""
        blocks = self.geometry.blocks
        return align(self.geometry, average, sets.anchor, order) if blocks else average

    def _solve_or_repeat(self, sets: Sets) -> Sequence[Tensor]:
        """`solve`, and again in double precision for the sets that missed in single.

        The roundings of a sum over constant columns do not cancel, and can exceed the tolerance.
        """
        results, tolerance = self.solve(sets), self.settings.tolerance(sets.points)
        if is_double(sets.points) or largest(results[0]) <= tolerance:
            return results
        rows = rows_where(~(results[0] <= tolerance))
        exact = replace(self, settings=self.settings.at_tolerance_of(sets.points))
        for whole, part in zip(results, exact.solve(sets.take(rows).in_double()), strict=True):
            whole[rows] = in_precision_of(whole, part)
        return results

    def _run(self, operation: str | None, given: Tensors, reference: Solve) -> Sequence[Tensor]:
        if operation is None or self.sharing.group is not None:
            return reference(*given)
        return core.run(operation, self.geometry, self.settings, given, reference)

    def solve_raw(self, *inputs: Tensor) -> Sequence[Tensor]:
        """`solve` for raw inputs, on either back end. It reports no failure to converge."""

        def reference(*given: Tensor) -> list[Tensor]:
            try:
                sets, batch = checked_sets(self.geometry, *given, dim=-1, ranks=self.sharing)
            except ValueError:  # which must name the items by their places in the caller's tensors
                checked_sets(self.geometry, *inputs, dim=self.dim, ranks=self.sharing)
                raise
            return [z.reshape(batch + z.shape[1:]) for z in self._solve_or_repeat(sets)]

        return self._run(self.operation, members_last(*inputs, dim=self.dim), reference)

    def value(self, *inputs: Tensor) -> Tensors:
        residual, *outputs = self.solve_raw(*inputs)
        return *outputs, require_converged("mean", residual, self.settings)

    def pulled_back(
        self,
        operation: str,
        solve: SolveGradients,
        inputs: Tensors,
        outputs: Tensors,
        cotangent: Tensor,
        varied: tuple[int, ...],
    ) -> Tensors:
        """`pullback`, by `solve` or by the core's `operation`."""

        def reference(*given: Tensor) -> list[Tensor]:
            return self._gradients_in_torch(solve, given)

        average, *state, converged = outputs
        frames = gradient_frame(inputs[0], "points", self.settings)
        given = *members_last(frames, *inputs[1:], dim=self.dim), average, cotangent, *state
        residual, at_points, at_weights = self._run(operation, given, reference)
        report_derivative(self.settings, residual, converged)
        if 0 in varied:
            at_points = raw_gradient(inputs[0], frames, at_points.movedim(-3, self.dim - 2))
        return tuple((at_points, at_weights.movedim(-1, self.dim))[index] for index in varied)

    def _gradients_in_torch(self, solve: SolveGradients, given: Tensors) -> list[Tensor]:
        """Autograd does the cheap parts: the arrangement into sets, and the alignment."""
        with recording(*given) as (points, weights, mask, *solution):
            leaves = points.requires_grad_(), weights.requires_grad_()
            sets, batch = arrange(*leaves, mask, dim=-1, ranks=self.sharing)
            average, cotangent, *state = (
                z.reshape(batch.numel(), *z.shape[len(batch) :]) for z in solution
            )
            ends, cotangents = [sets.points, sets.weights], []
            if self.geometry.blocks:
                aligned = self.aligned(average.requires_grad_(), sets, 1)
                cotangent, at_anchor = torch.autograd.grad(
                    aligned, (average, sets.anchor), cotangent
                )
                at_anchor = Geometry(1.0).project(sets.anchor.detach(), at_anchor)
                ends, cotangents = [*ends, sets.anchor], [at_anchor]

        residual, *gradients = solve(sets.detach(), average.detach(), cotangent, *state)
        with recording(*gradients) as first:
            at_leaves = torch.autograd.grad(ends, leaves, [*first, *cotangents])
        return [residual.reshape(batch), *at_leaves]
