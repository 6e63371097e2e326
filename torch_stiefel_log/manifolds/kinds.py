"""The three manifolds: no blocks, some blocks, one block."""

from collections.abc import Iterable

from torch import Tensor

from ..arguments import require_count
from ..geometry.metric import Geometry
from ..solvers.options import FailurePolicy, SolverName, SolverOptions
from .base import FrameManifold
from .habits import takes_no_sizes


class Stiefel(FrameManifold):
    r"""Frames: real or complex matrices ``(..., n, p)`` with orthonormal columns.

    Every column matters, and so does its sign. Choose this for orthogonal weights. With p = 1 it is
    a sphere. It is a ``geoopt.Manifold``, so geoopt's parameters and optimisers work with it. A
    tangent u at the frame x has the squared length

    .. math:: \alpha_0 \big( \lVert u \rVert_F^2 + (\alpha - 1) \lVert x^H u \rVert_F^2 \big).

    Parameters
    ----------
    alpha : float
        The cost of turning the columns among themselves, against that of moving them out of their
        span. 0.5 is the canonical metric, and 1 measures as the surrounding matrices do.
    alpha0 : float
        A positive factor on the whole metric. It scales lengths by its square root, and changes no
        geodesic.
    solver : {"auto", "scipy"}
        How logs are solved. "auto" uses the fast methods, and gives SciPy only what is left.
        "scipy" uses SciPy's trust region for every item.
    on_failure : {"raise", "warn"}
        Whether a solve that fails raises `ConvergenceError`, or gives a `ConvergenceWarning` and
        goes on. A log or a mean is then the best one found, with finite gradients, and a
        derivative's failed solve adds nothing to that item's gradient.
    options : SolverOptions, optional
        The tolerance, the limits and the back end.

    Raises
    ------
    TypeError, ValueError
        If alpha is not between 1e-12 and 1e12, alpha0 is not positive and finite, or a choice is
        unknown. Also for sizes such as ``n=10``: a manifold reads them from each tensor.

    Warns
    -----
    UserWarning
        For integers by position that look like sizes, as in ``Stiefel(10, 3)``. They set alpha and
        alpha0.

    Examples
    --------
    >>> manifold = tsl.Stiefel()
    >>> x, y = manifold.random(2, 8, 3, dtype=torch.float64)
    >>> u = manifold.logmap(x, y)
    >>> torch.allclose(manifold.expmap(x, u), y, atol=1e-8)
    True
    """

    name = "Stiefel"


class Flag(FrameManifold):
    """Flags: nested subspaces, such as a line inside a plane.

    You store a flag as a frame ``(..., n, p)`` whose columns come in blocks. The first block spans
    the smallest subspace, the first two blocks span the next, and so on. Only these spans matter,
    so two frames that differ by signs, or by a rotation inside each block, are at distance zero.
    Choose this for the leading vectors of an SVD or a PCA, whose order has a meaning and whose
    signs have none. A tangent u at x turns no block within itself: the diagonal blocks of
    :math:`x^H u` are zero.

    Parameters
    ----------
    blocks : sequence of int
        The blocks' widths, which sum to p. Subspaces of dimensions 20, 35 and 40 are
        ``(20, 15, 5)``.
    alpha, alpha0, solver, on_failure, options
        As for `Stiefel`, whose metric this inherits.

    Raises
    ------
    TypeError, ValueError
        As for `Stiefel`, and unless ``blocks`` holds one or more positive integers.

    Examples
    --------
    Swapping the two columns of a block changes nothing. Swapping across blocks gives another flag.

    >>> manifold = tsl.Flag((1, 2))
    >>> x = manifold.random(8, 3, dtype=torch.float64)
    >>> bool(manifold.dist(x, x[:, [0, 2, 1]]) < 1e-9)
    True
    >>> bool(manifold.dist(x, x[:, [1, 0, 2]]) > 1)
    True
    """

    name = "Flag"

    @takes_no_sizes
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
        if not isinstance(blocks, Iterable):
            raise TypeError(
                f"blocks must be a sequence of widths such as (2, 3), not {blocks!r}. "
                "A Flag takes no n, since it reads that from each tensor."
            )
        super().__init__(
            alpha=alpha, alpha0=alpha0, solver=solver, on_failure=on_failure, options=options
        )
        self.blocks = tuple(require_count("each width in blocks", width) for width in blocks)
        if not self.blocks:
            raise ValueError("blocks is empty; give at least one width, or use Stiefel.")


class Grassmann(FrameManifold):
    r"""Subspaces of dimension p, in a space of dimension n.

    You store a subspace as any frame ``(..., n, p)`` whose columns span it. Two frames of the same
    subspace are at distance zero. It is a `Flag` with one block. The squared distance is the sum of
    the squared `principal_angles`, the log comes from one SVD of :math:`x^H y`, and

    .. math::
        \mathrm{Exp}_x(u) = x \cos \sqrt{H} + u \, \frac{\sin \sqrt{H}}{\sqrt{H}}, \qquad H = u^H u.

    Parameters
    ----------
    alpha : float
        It has no effect, since every tangent has :math:`x^H u = 0`.
    alpha0, solver, on_failure, options
        As for `Stiefel`. With ``solver="scipy"`` the log does not use its closed form.

    Raises
    ------
    TypeError, ValueError
        As for `Stiefel`.

    Examples
    --------
    >>> manifold = tsl.Grassmann()
    >>> x, y = manifold.random(2, 8, 3, dtype=torch.float64)
    >>> torch.allclose(manifold.dist(x, y), tsl.principal_angles(x, y).norm())
    True
    """

    name = "Grassmann"

    def _geometry(self, x: Tensor) -> Geometry:
        return Geometry(0.5, (x.shape[-1],))
