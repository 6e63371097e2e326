"""The three manifolds: no blocks, some blocks, one block."""

from collections.abc import Iterable

from torch import Tensor

from ..arguments import require_count
from ..geometry.metric import Geometry
from ..solvers.options import FailurePolicy, SolverName, SolverOptions
from .base import FrameManifold


class Stiefel(FrameManifold):
    """Real or complex `(..., n, p)` matrices with orthonormal columns.

    The metric is alpha0 (|u|^2 + (alpha - 1) |x^H u|^2).

    Parameters
    ----------
    alpha : float
        1/2 is the canonical metric, and 1 the embedded one.
    alpha0 : float
        Scales lengths by its square root, and changes no geodesic.
    solver : {"auto", "scipy"}
        "auto" shoots and searches, and gives SciPy only what is left.
        "scipy" uses the trust region for every item.
    on_failure : {"raise", "warn"}
        Whether a solve that fails raises `ConvergenceError`, or warns and goes on.
    options : SolverOptions, optional
        Tolerance, limits and back end.

    Raises
    ------
    TypeError, ValueError
        If alpha is not in [1e-12, 1e12], alpha0 not positive and finite, or a choice unknown.
    """

    name = "Stiefel"


class Flag(FrameManifold):
    """Nested subspaces, each given by any frame whose leading blocks of columns span them.

    Frames that differ by a rotation inside each block are the same point. Tangents are
    horizontal: the diagonal blocks of x^H u vanish.

    Parameters
    ----------
    blocks : sequence of int
        The blocks' widths, which sum to p. Dimensions 20, 35 and 40 are `(20, 15, 5)`.
    alpha, alpha0, solver, on_failure, options
        As for `Stiefel`, whose metric this inherits.

    Raises
    ------
    TypeError, ValueError
        As for `Stiefel`, and unless `blocks` holds one or more positive integers.
    """

    name = "Flag"

    def __init__(
        self,
        blocks: Iterable[int],
        alpha: float = 0.5,
        alpha0: float = 1.0,
        *,
        solver: SolverName = "auto",
        on_failure: FailurePolicy = "raise",
        options: SolverOptions | None = None,
    ) -> None:
        super().__init__(alpha, alpha0, solver=solver, on_failure=on_failure, options=options)
        if not isinstance(blocks, Iterable):
            raise TypeError(f"blocks must be a sequence of widths such as (2, 3), not {blocks!r}.")
        self.blocks = tuple(require_count("each width in blocks", width) for width in blocks)
        if not self.blocks:
            raise ValueError("blocks is empty; give at least one width, or use Stiefel.")


class Grassmann(FrameManifold):
    """Subspaces, each given by any `(..., n, p)` frame that spans it.

    Exp_x(u) = x cos(sqrt H) + u sin(sqrt H) / sqrt H for H = u^H u, and the log comes from one
    SVD of x^H y, unless `solver="scipy"`. The parameters and errors are those of `Stiefel`;
    alpha has no effect, since x^H u = 0.
    """

    name = "Grassmann"

    def _geometry(self, x: Tensor) -> Geometry:
        return Geometry(0.5, (x.shape[-1],))
