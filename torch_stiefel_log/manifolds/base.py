"""The `geoopt.Manifold` interface, written once for frames, flags and subspaces."""

import torch
from torch import Tensor

import geoopt
from geoopt.manifolds.base import ScalingInfo

from ..arguments import require_between, require_choice, require_positive
from ..autograd.closed_forms import Flow, Follow, Inner, LowerBound, Project, ProjectFrom, Step
from ..autograd.distance import SquaredDistance
from ..autograd.factors import Polar
from ..autograd.log import Log
from ..autograd.modes import exact_arithmetic, opaque_to_old_torch
from ..autograd.representatives import Align, GramSchmidt, SquaredChord
from ..geometry.metric import Geometry
from ..linalg.matrices import identity, safe_root, unit_scale
from ..linalg.polar import orthonormalise
from ..solvers.options import (
    FailurePolicy,
    Settings,
    SolverName,
    SolverOptions,
)
from .inputs import (
    in_dtype,
    prepare,
    prepare_times,
    same_rank,
    scalars_like,
    shape_problem,
    working_dtype,
)
from .result import LogResult
from .transport import transport_to

Verdict = tuple[bool, str | None]

# Past it, one of the metric's two terms is mostly the other's rounding.
_LARGEST_ALPHA = 1e12


class FrameManifold(geoopt.Manifold):
    """The methods of `Stiefel`, `Flag` and `Grassmann`.

    Points x, y and vectors u, v have shape `(..., n, p)`, and leading dimensions broadcast.
    A point that has drifted counts as its nearest frame, and a vector as its tangent part.
    Methods raise `TypeError` for integer or mismatched dtypes, and `ValueError` for bad
    shapes, NaN or inf, and points with an entry of |x^H x - I| above 1e-2.
    """

    ndim = 2
    reversible = False
    blocks: tuple[int, ...] | None = None

    __scaling__ = geoopt.Manifold.__scaling__.copy()
    __scaling__["parallel_transport"] = ScalingInfo(u=-1)
    __scaling__["geodesic_flow"] = ScalingInfo(0, 1, u=-1)
    __scaling__["dist_lower_bound"] = ScalingInfo(1)
    __scaling__["chordal_dist"] = ScalingInfo(1)
    __scaling__["solve_log"] = ScalingInfo.NotCompatible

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

    def extra_repr(self) -> str:
        blocks = f"blocks={self.blocks}, " if self.blocks else ""
        return f"{blocks}alpha={self.alpha}, alpha0={self.alpha0}"

    @opaque_to_old_torch
    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the geodesic from x with velocity u, `(..., n, p)`.

        With A = x^H u and u - x A = Q R, it is
        [x Q] exp([[2 alpha A, -R^H], [R, 0]]) [exp((1 - 2 alpha) A); 0].
        Raises `ValueError` if u is longer than the reciprocal of the dtype's epsilon.
        """
        (x, u), dtype = prepare(self.blocks, x=x, u=u)
        return Follow(self._geometry(x), self._settings())(x, u)[0].to(dtype)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The retraction is `expmap`."""
        return self.expmap(x, u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The shortest tangent u found with `expmap(x, u)` at y or y's flag, `(..., n, p)`.

        Raises `ConvergenceError` if no geodesic arrives, and in backward at a conjugate point.
        Raises `ValueError` for square real frames in different components of O(n).
        """
        return self._log(x, y, reports=True)[0]

    def solve_log(self, x: Tensor, y: Tensor) -> LogResult:
        """`logmap` with a report on each item, in place of `ConvergenceError`."""
        return LogResult(*self._log(x, y, reports=False))

    @opaque_to_old_torch
    def _log(
        self, x: Tensor, y: Tensor, reports: bool, in_layer: bool = False
    ) -> tuple[Tensor, ...]:
        (x, y), dtype = prepare(self.blocks, x=x, y=y)
        tangent, *status = Log(self._geometry(x), self._settings(in_layer), reports)(x, y)
        return in_dtype(tangent, dtype), *status

    @opaque_to_old_torch
    def _distance(
        self, x: Tensor, y: Tensor, squared: bool, keepdim: bool, in_layer: bool = False
    ) -> Tensor:
        (x, y), dtype = prepare(self.blocks, x=x, y=y)
        square = SquaredDistance(self._geometry(x), self._settings(in_layer))(x, y)[0]
        return scalars_like(self.alpha0 * square if squared else self._root(square), dtype, keepdim)

    def _root(self, square: Tensor) -> Tensor:
        length: Tensor = self.alpha0**0.5 * safe_root(square)
        return length

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The squared norm of `logmap(x, y)`, `(...)`. Raises as that does in forward."""
        return self._distance(x, y, True, keepdim)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The square root of `dist2`, `(...)`, with gradient zero at x = y."""
        return self._distance(x, y, False, keepdim)

    @opaque_to_old_torch
    def dist_lower_bound(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """A length that no curve from x to y is shorter than, `(...)`, in closed form.

        With b = min(alpha, 1), its square is alpha0 (b sum_j d(block j)^2 + (1 - b) d(span)^2),
        for oriented Grassmann distances d; see docs/shortest.md. It is the distance itself on
        spheres, Grassmannians and square frames. It has kinks where an angle is largest twice.
        Raises `ValueError` for square real frames in different components of O(n).
        """
        (x, y), dtype = prepare(self.blocks, x=x, y=y)
        return scalars_like(self._root(LowerBound(self._geometry(x))(x, y)[0]), dtype, keepdim)

    @opaque_to_old_torch
    def chordal_dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The distance whose squares `chordal_mean` minimises, `(...)`."""
        (x, y), dtype = prepare(self.blocks, x=x, y=y)
        return scalars_like(self._root(SquaredChord(self._geometry(x))(x, y)[0]), dtype, keepdim)

    @opaque_to_old_torch
    def geodesic(self, t: float | Tensor, x: Tensor, y: Tensor) -> Tensor:
        """`expmap(x, t * logmap(x, y))`, `(..., n, p)`. Raises as those do.

        A tensor t has one time for each item: its shape broadcasts with the leading dimensions,
        or is such a shape followed by `(1, 1)`, as geoopt writes it.
        """
        (x, y), dtype = prepare(self.blocks, x=x, y=y)
        return self.expmap(x, prepare_times(t, x=x, y=y) * self.logmap(x, y)).to(dtype)

    @opaque_to_old_torch
    def geodesic_flow(self, t: float | Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The point `expmap(x, t * u)` and its derivative in t, each `(..., n, p)`.

        t is as in `geodesic`. With `u = logmap(x, y)` these are the input and the regression
        target of flow matching. Raises as `expmap` does.
        """
        (x, u), dtype = prepare(self.blocks, x=x, u=u)
        tensors = same_rank([x, u, prepare_times(t, x=x, u=u)])
        point, velocity = Flow(self._geometry(x), self._settings())(*tensors)
        return point.to(dtype), velocity.to(dtype)

    @opaque_to_old_torch
    def parallel_transport(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """v carried along t -> `expmap(x, t u)` to t = 1 by the Levi-Civita connection.

        Returns `(..., n, p)`. The work grows with the length of u, and past a few thousand
        radians it raises `ValueError`, except on spheres and Grassmannians.
        """
        (x, u, v), dtype = prepare(self.blocks, x=x, u=u, v=v)
        return Follow(self._geometry(x), self._settings())(x, u, v)[0].to(dtype)

    @opaque_to_old_torch
    def transport(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """v carried along `logmap(x, y)`, as a tangent at the frame y, `(..., n, p)`."""
        (x, y, v), dtype = prepare(self.blocks, x=x, y=y, v=v)
        return transport_to(self, x, self.logmap(x, y), v, y).to(dtype)

    @opaque_to_old_torch
    def _project(self, power: int, **named: Tensor) -> Tensor:
        (x, u), dtype = prepare(self.blocks, **named)
        tangent = Project(tuple(named), self._geometry(x), power, self._settings())(x, u)[0]
        return in_dtype(tangent if power == 0 or self.alpha0 == 1 else tangent / self.alpha0, dtype)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """The orthogonal projection of u on the tangents at x, `(..., n, p)`.

        It is u - x x^H u + x skew(x^H u), less the diagonal blocks of x^H u on a flag.
        """
        return self._project(0, x=x, u=u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """The tangent g with `inner(x, g, v)` = Re tr(u^H v) for all tangents v, `(..., n, p)`."""
        return self._project(-1, x=x, u=u)

    @opaque_to_old_torch
    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """`proju(y, v)`: the cheap transport for optimisers. Otherwise use `transport`."""
        (x, *rest), dtype = prepare(self.blocks, x=x, y=y, v=v)
        tangent = ProjectFrom(("y", "v"), self._geometry(x), 0)(*rest, x.detach())[0]
        return tangent.reshape(tangent.shape[-max(y.ndim, v.ndim) :]).to(dtype)

    @opaque_to_old_torch
    def expmap_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """y = `expmap(x, u)`, and `transp(x, y, v)`. For optimisers: v's values are not checked."""
        (x, u, v), dtype = prepare(self.blocks, x=x, u=u, v=v)
        geometry, settings = self._geometry(x), self._settings()
        if x.shape == u.shape == v.shape:
            y, carried = Step(geometry, settings)(x, u, v)
        else:
            y = Follow(geometry, settings)(x, u)[0]
            carried = Project((), geometry, 0, settings)(y, v)[0]
        return in_dtype(y, dtype), in_dtype(carried, dtype)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The same as `expmap_transp`."""
        return self.expmap_transp(x, u, v)

    @opaque_to_old_torch
    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        """alpha0 Re(tr(u^H v) + (alpha - 1) tr(u^H x x^H v)), `(...)`. v defaults to u."""
        vectors = {"u": u} if v is None else {"u": u, "v": v}
        tensors, dtype = prepare(self.blocks, x=x, **vectors)
        product = Inner(("x", *vectors), self._geometry(x))(*tensors)[0]
        return scalars_like(self.alpha0 * product, dtype, keepdim)

    @opaque_to_old_torch
    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        """`inner` of tangents, `(..., 1, 1)`. For optimisers: it checks and projects no values."""
        (x, *vectors), dtype = prepare(self.blocks, x=x, u=u, **({} if v is None else {"v": v}))
        product = Inner((), self._geometry(x), self._settings())(x, *vectors)[0]
        return scalars_like(product if self.alpha0 == 1 else self.alpha0 * product, dtype, True)

    @opaque_to_old_torch
    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        """The square root of `inner(x, u)`, `(...)`, with gradient zero at u = 0."""
        (x, u), dtype = prepare(self.blocks, x=x, u=u)
        scale = unit_scale(u)
        square = Inner(("x", "u"), self._geometry(x))(x, u / scale)[0]
        return scalars_like(self._root(square) * scale[..., 0, 0], dtype, keepdim)

    @opaque_to_old_torch
    def projx(self, x: Tensor) -> Tensor:
        """The nearest frame x (x^H x)^(-1/2) to any finite x, `(..., n, p)`.

        It leaves a frame as it is. Below full rank it returns one of the nearest frames.
        """
        (x,), dtype = prepare(self.blocks, x=x)
        return Polar()(x)[0].to(dtype)

    @opaque_to_old_torch
    def orthonormalise(self, a: Tensor) -> Tensor:
        """The frame with the same nested spans as a, `(..., n, p)`, by Gram-Schmidt."""
        (a,), dtype = prepare(self.blocks, a=a)
        return GramSchmidt()(a)[0].to(dtype)

    @opaque_to_old_torch
    def align(self, y: Tensor, to: Tensor) -> Tensor:
        """The frame of y's flag or subspace that is nearest to `to`, `(..., n, p)`."""
        (y, to), dtype = prepare(self.blocks, y=y, to=to)
        return Align(self._geometry(y))(y, to)[0].to(dtype)

    def random(
        self,
        *size: int | tuple[int, ...],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> geoopt.ManifoldTensor:
        """Uniformly distributed points of shape `size`; square frames cover all of O(n)."""
        frames = self._sample(geoopt.utils.size2shape(*size), dtype, device, generator)
        return geoopt.ManifoldTensor(frames, manifold=self)

    def _sample(
        self,
        shape: tuple[int, ...],
        dtype: torch.dtype | None,
        device: torch.device | str | None,
        generator: torch.Generator | None,
    ) -> Tensor:
        self._assert_check_shape(shape, "size")
        like = torch.empty(0, dtype=dtype, device=device)
        working = working_dtype(like, "the sample")
        gaussian = torch.randn(shape, dtype=working, device=device, generator=generator)
        return orthonormalise(gaussian).to(like.dtype).contiguous()

    def origin(
        self,
        *size: int | tuple[int, ...],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: int | None = 42,
    ) -> geoopt.ManifoldTensor:
        """The first p columns of the identity, of shape `size`. `seed` has no effect."""
        shape = geoopt.utils.size2shape(*size)
        self._assert_check_shape(shape, "size")
        frames = torch.empty(shape, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(frames.copy_(identity(frames)), manifold=self)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        problem = shape_problem(shape, name, self.blocks)
        return problem is None, problem

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        if x.is_meta:
            return True, None
        with exact_arithmetic(x):
            gram = x.mH @ x
        ok = torch.allclose(gram, identity(gram), atol=atol, rtol=rtol)
        return ok, None if ok else f"x^H x is not the identity with atol={atol}, rtol={rtol}"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        with exact_arithmetic(x):
            ok = torch.allclose(self._geometry(x).project(x, u), u, atol=atol, rtol=rtol)
        return ok, None if ok else f"u differs from proju(x, u) with atol={atol}, rtol={rtol}"
