"""Runs SciPy on the paper's objective, within a budget."""

import contextlib
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import OptimizeResult, minimize
from torch import Tensor

from ...geometry.metric import Geometry
from ..log.record import Logs, measure
from ..options import ScipyMethod, ScipyStart, SolverOptions
from ..policy import Solver
from .objective import Array, Objective

# Closer to the minimum than this, trust-krylov produces NaN; trust-ncg finishes its work.
_KRYLOV_GRADIENT_FLOOR = 1e-6
_GRADIENT_FLOOR = 1e-15
# SciPy does not limit its inner iterations.
_PRODUCTS_PER_ITERATION = 40


class _Interrupted(Exception):
    """The Hessian products ran out, or SciPy asked for one along NaN."""


@dataclass
class Run:
    """One minimisation. `evaluations` weighs values, gradients and Hessian products 1, 2, 4."""

    variables: Array
    iterations: int = 0
    evaluations: int = 0


def minimise(objective: Objective, start: Array, options: SolverOptions, goal: float) -> Run:
    run = Run(start)
    budget = 4 * _PRODUCTS_PER_ITERATION * options.max_iterations

    def value(variables: Array) -> float:
        run.evaluations += 1
        if not np.isfinite(variables).all():
            raise _Interrupted
        return objective.value(variables)

    def gradient(variables: Array) -> Array:
        run.evaluations += 2
        return objective.gradient(variables)

    def hessian_product(variables: Array, direction: Array) -> Array:
        run.evaluations += 4
        if run.evaluations > budget or not np.isfinite(direction).all():
            raise _Interrupted
        return objective.hessian_product(variables, direction)

    def after_step(intermediate_result: OptimizeResult) -> None:
        run.variables, run.iterations = intermediate_result.x, run.iterations + 1
        if 2 * intermediate_result.fun <= goal**2:
            raise StopIteration

    stages: list[tuple[ScipyMethod, float]] = [("trust-ncg", _GRADIENT_FLOOR)]
    if options.scipy_method == "trust-krylov":
        stages.insert(0, ("trust-krylov", _KRYLOV_GRADIENT_FLOOR))
    for method, floor in stages:
        remaining = options.max_iterations - run.iterations
        if remaining == 0 or 2 * objective.value(run.variables) <= goal**2 or not start.size:
            break
        with contextlib.suppress(_Interrupted), np.errstate(all="ignore"):
            minimize(
                value,
                run.variables,
                method=method,
                jac=gradient,
                hessp=hessian_product,
                callback=after_step,
                options={"gtol": floor, "maxiter": remaining},
            )
    return run


def paper_start(geometry: Geometry, target: Tensor, start: ScipyStart) -> Tensor:
    """Zero, or the target itself, whose tangent part is the projection of y - x."""
    from_zero = start == "zero" or (start == "auto" and bool(geometry.blocks))
    return torch.zeros_like(target) if from_zero else target


def trust_region(
    geometry: Geometry, target: Tensor, start: Tensor, goal: float, options: SolverOptions
) -> Logs:
    """Solve each double-precision item from the tangent part of `start`."""
    velocities, iterations = [], []
    for one_target, one_start in zip(
        target.numpy(force=True), start.numpy(force=True), strict=True
    ):
        objective = Objective(geometry, one_target)
        run = minimise(objective, objective.variables(one_start), options, goal)
        velocities.append(objective.velocity(run.variables))
        iterations.append(run.iterations)
    velocity = torch.from_numpy(np.stack(velocities)).to(target)
    counts = torch.tensor(iterations, device=target.device)
    return measure(geometry, velocity, target, counts).by(Solver.SCIPY)
