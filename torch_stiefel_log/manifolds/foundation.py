"""A manifold's parameters, and geoopt's checks."""

import torch
from torch import Tensor

import geoopt

from ..arguments import require_between, require_choice, require_positive
from ..autograd.modes import exact_arithmetic
from ..geometry.metric import Geometry
from ..linalg.batches import gram
from ..linalg.matrices import identity, safe_root
from ..solvers.options import (
    FailurePolicy,
    Settings,
    SolverName,
    SolverOptions,
)
from .habits import takes_no_sizes
from .inputs import shape_problem

Verdict = tuple[bool, str | None]

# Past it, one of the metric's two terms is mostly the other's rounding.
_LARGEST_ALPHA = 1e12


class Foundation(geoopt.Manifold):
    ndim = 2
    reversible = False
    blocks: tuple[int, ...] | None = None

    @takes_no_sizes
    def __init__(
        self,
        alpha: float = 0.5,
        alpha0: float = 1.0,
        *,
        solver: SolverName = "auto",
        on_failure: FailurePolicy = "raise",
        options: SolverOptions | None = None,
    ) -> None:
        super().__init__()
        require_choice("solver", solver, SolverName)
        require_choice("on_failure", on_failure, FailurePolicy)
        if not isinstance(options, SolverOptions | None):
            raise TypeError(f"options must be a SolverOptions, not {type(options).__name__}.")
        # Python floats, since a buffer would be rounded by a module's dtype.
        self.alpha = require_between("alpha", alpha, 1 / _LARGEST_ALPHA, _LARGEST_ALPHA)
        self.alpha0 = require_positive("alpha0", alpha0)
        self.solver, self.on_failure = solver, on_failure
        self.options = options or SolverOptions()

    def _geometry(self, x: Tensor) -> Geometry:
        return Geometry(self.alpha, self.blocks or ())

    def _settings(self, in_layer: bool = False) -> Settings:
        closed_form = self.name == "Grassmann" and self.solver == "auto"
        return Settings(self.solver, self.on_failure, self.options, closed_form, in_layer)

    def _root(self, square: Tensor) -> Tensor:
        length: Tensor = self.alpha0**0.5 * safe_root(square)
        return length

    def extra_repr(self) -> str:
        blocks = f"blocks={self.blocks}, " if self.blocks else ""
        return f"{blocks}alpha={self.alpha}, alpha0={self.alpha0}"

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        problem = shape_problem(shape, name, self.blocks)
        return problem is None, problem

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        if x.is_meta:
            return True, None
        with exact_arithmetic(x):
            products = gram(x)
        ok = torch.allclose(products, identity(products), atol=atol, rtol=rtol)
        return ok, None if ok else f"x^H x is not the identity with atol={atol}, rtol={rtol}"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        with exact_arithmetic(x):
            ok = torch.allclose(self._geometry(x).project(x, u), u, atol=atol, rtol=rtol)
        return ok, None if ok else f"u differs from proju(x, u) with atol={atol}, rtol={rtol}"
