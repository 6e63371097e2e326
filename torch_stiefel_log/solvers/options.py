"""What a user can ask of the solvers."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from .. import tuning
from ..arguments import require_between, require_choice, require_count
from ..geometry.frames import gram_noise
from ..linalg.matrices import epsilon, is_double

SolverName = Literal["auto", "scipy"]
FailurePolicy = Literal["raise", "warn"]
ScipyMethod = Literal["trust-ncg", "trust-krylov"]
ScipyStart = Literal["auto", "zero", "projection"]
Backend = Literal["auto", "native", "torch"]

_LOOSEST_TOLERANCE, _MOST_RESTARTS = 1e6, 10**6


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """Limits for the log and the mean. Give them to a manifold as its ``options``.

    Parameters
    ----------
    tolerance : float, optional
        The largest Frobenius distance from a log's end point to its target, and the largest
        norm of the weighted sum of logs at a mean. By default 1e-10 in double precision and
        1e-5 in single. At most 1e6.
    max_iterations : int
        The iteration limit of each solver of the log, for each start.
    restarts : int
        The budget of the search for a shorter geodesic. With 0, any that arrives is kept.
        At most a million; on wide frames less is spent, so that memory stays bounded.
    max_mean_iterations : int
        The iteration limit of the mean.
    scipy_method : {"trust-ncg", "trust-krylov"}
        The trust region of ``scipy.optimize.minimize``. After "trust-krylov", "trust-ncg" finishes.
    scipy_start : {"auto", "zero", "projection"}
        Its first start. "auto" is the projection of y - x for frames, and zero for flags.
    backend : {"auto", "native", "torch"}
        "auto" uses the compiled core if `has_core` and the problem suits it. "native" uses it
        at any size, and raises `RuntimeError` without it. "torch" never does.

    Raises
    ------
    TypeError, ValueError
        If an option has the wrong type or is out of range.

    Examples
    --------
    A looser tolerance takes fewer iterations.

    >>> exact, rough = tsl.Stiefel(), tsl.Stiefel(options=tsl.SolverOptions(tolerance=1e-3))
    >>> x = exact.random(8, 3, dtype=torch.float64)
    >>> y = exact.expmap(x, 0.2 * torch.randn_like(x))
    >>> bool(rough.solve_log(x, y).iterations < exact.solve_log(x, y).iterations)
    True
    """

    tolerance: float | None = None
    max_iterations: int = 100
    restarts: int = 8
    max_mean_iterations: int = 300
    scipy_method: ScipyMethod = "trust-ncg"
    scipy_start: ScipyStart = "auto"
    backend: Backend = "auto"  # also the value for older pickles, which lack the field

    def __post_init__(self) -> None:
        # As Python numbers, since a compiler takes NumPy's for tensors.
        if self.tolerance is not None:
            object.__setattr__(
                self,
                "tolerance",
                require_between("tolerance", self.tolerance, 0, _LOOSEST_TOLERANCE),
            )
        object.__setattr__(
            self, "restarts", require_count("restarts", self.restarts, 0, _MOST_RESTARTS)
        )
        for name in ("max_iterations", "max_mean_iterations"):
            object.__setattr__(self, name, require_count(name, getattr(self, name)))
        require_choice("scipy_method", self.scipy_method, ScipyMethod)
        require_choice("scipy_start", self.scipy_start, ScipyStart)
        require_choice("backend", self.backend, Backend)


@dataclass(frozen=True)
class Settings:
    """Everything a solve depends on, besides the geometry and the tensors."""

    solver: SolverName
    on_failure: FailurePolicy
    options: SolverOptions
    closed_form: bool
    in_layer: bool = False

    def raises(self, task: str) -> bool:
        """A layer only warns, so that one bad batch does not end a run, unless limits were set."""
        defaults = SolverOptions(backend=self.options.backend)
        is_spared = self.in_layer and (task == "derivative" or self.options == defaults)
        return self.on_failure == "raise" and not is_spared

    def tolerance(self, like: Tensor) -> float:
        return self.options.tolerance or (1e-10 if is_double(like) else 1e-5)

    def at_tolerance_of(self, like: Tensor) -> "Settings":
        """Settings that keep this tolerance in any precision."""
        return replace(self, options=replace(self.options, tolerance=self.tolerance(like)))

    def needs_double(self, like: Tensor, size: float) -> bool:
        """Whether single precision would round a log too much, if |C^H C| has this size."""
        share = tuning.CLOSED_FORM_SHARE if self.closed_form else tuning.SINGLE_SHARE
        return not is_double(like) and gram_noise(like) * size > share * self.tolerance(like)

    def flat_curvature(self, like: Tensor) -> float:
        """A mean's Hessian has no smaller eigenvalue that can be told from zero."""
        return tuning.FLAT_CURVATURE * math.sqrt(min(self.tolerance(like), tuning.ROUGHEST_GAP))

    def solver_tolerance(self, like: Tensor) -> float:
        """The tolerance, less a share for rounding while the tangent is put together."""
        return 0.8 * self.tolerance(like)

    def goal(self, like: Tensor) -> float:
        """Where an iteration stops: well inside the tolerance, but above rounding."""
        rounding = 8 * epsilon(like) * math.sqrt(like.shape[-1])
        return min(max(0.3 * self.tolerance(like), rounding), 0.5 * self.tolerance(like))

    def search_goal(self, like: Tensor) -> float:
        """The goal of the stages that run in double precision."""
        return min(self.solver_tolerance(like) / 10, 1e-6)

    def derivative_goal(self, like: Tensor) -> float:
        """The relative residual at which a derivative's linear solve stops."""
        return self.tolerance(like) * (50 if is_double(like) else 1)

    def derivative_limit(self, like: Tensor) -> float:
        """The relative residual past which a derivative has lost half of its digits."""
        return max(math.sqrt(epsilon(like)), 2 * self.derivative_goal(like))
