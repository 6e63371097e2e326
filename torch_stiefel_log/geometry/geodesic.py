"""The exponential map on n x p tensors: smooth at any rank, with no basis to choose."""

import torch
from torch import Tensor

from ..linalg.batches import add_broadcast_product_
from ..linalg.expm import csr_ssr, expm
from ..linalg.matrices import epsilon, frobenius, identity, largest
from ..linalg.polar import cholesky_orthonormalise, inverse_root
from .frames import gram_and_drift, name_items, nearest_frame, require_finite
from .metric import Geometry

# Past this angle u^H u is too inexact a record of u's small directions.
_LONG_ANGLE = 5.0


def exp(geometry: Geometry, x: Tensor, u: Tensor, order: int = 0) -> Tensor:
    """The geodesic's end point, from raw x and u, with exact derivatives up to `order`."""
    gram, drift = gram_and_drift(x, "x")
    speed = u.mH @ u
    if not largest(frobenius(speed)) * geometry.stretch**2 <= _LONG_ANGLE**2:
        require_resolvable(geometry, u)
        return _long_exp(geometry, nearest_frame(x, "x", order), u)

    # The nearest frame is x @ root. Keeping root apart saves a pass over the tall matrix.
    root = inverse_root(gram, drift, order)
    along = root @ (x.mH @ u)
    normal_speed = speed - along.mH @ along
    if len(geometry.blocks) == 1:
        top, bottom = csr_ssr(normal_speed)
        correction = -along
    else:
        a = geometry.horizontal(along)
        top, bottom = _coefficients(geometry, a, normal_speed)
        correction = a - along
    return add_broadcast_product_(u @ bottom, x, root @ (top + correction @ bottom))


def flow(
    geometry: Geometry, x: Tensor, u: Tensor, t: Tensor, order: int = 0
) -> tuple[Tensor, Tensor]:
    """The point y at the times t, and its velocity: the geodesic's rotation of y, plus y B."""
    require_finite(t, "t")
    require_finite(u, "u")
    x = nearest_frame(x, "x", order)
    y, along = exp(geometry, x, t * u, order), x.mH @ u
    a, overlap = geometry.horizontal(along), x.mH @ y
    on_x = (2 * geometry.alpha * a - along + along.mH) @ overlap - u.mH @ y
    velocity = add_broadcast_product_(u @ overlap, x, on_x)
    return y, velocity + y @ (geometry.twist * a) if geometry.twist else velocity


def _coefficients(geometry: Geometry, a: Tensor, normal_speed: Tensor) -> tuple[Tensor, Tensor]:
    """Exp = x top + u bottom, for [top; bottom] = exp([[-B, -B A - H], [1, A]]) [exp(B); 0]."""
    p, b = a.shape[-1], geometry.twist * a
    pull = normal_speed + b @ a if geometry.twist else normal_speed
    rows = [torch.cat([b, pull], -1).neg_(), torch.cat([identity(a).expand_as(a), a], -1)]
    columns = expm(torch.cat(rows, -2))[..., :p]
    if geometry.twist:
        columns = columns @ expm(b)
    return columns[..., :p, :], columns[..., p:, :]


def require_resolvable(geometry: Geometry, u: Tensor) -> None:
    require_finite(u, "u")
    lost = ~(frobenius(u) * geometry.stretch * epsilon(u) <= 1)
    if lost.any():
        raise ValueError(
            f"{name_items('u', lost)}: so long that rounding in {u.dtype} moves the end point "
            "by a whole radian. Shorten the step, or use float64."
        )


def frame_rotation(geometry: Geometry, a: Tensor, normal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Columns q and a p x p matrix r with q r = `normal`, and the generator X in the basis [x q].

    X = [[2 alpha A, -r^H q^H q], [r, 0]] holds for every invertible r, so r needs no gradient.
    This one makes q orthonormal in the directions where `normal` is long, and X nearly skew.
    """
    r = torch.linalg.qr(torch.cat([normal.detach(), identity(a).expand_as(a)], -2)).R
    q = torch.linalg.solve_triangular(r, normal, upper=True, left=False)
    top = torch.cat([2 * geometry.alpha * a, -r.mH @ (q.mH @ q)], -1)
    return q, r, torch.cat([top, torch.cat([r, torch.zeros_like(r)], -1)], -2)


def _long_exp(geometry: Geometry, x: Tensor, u: Tensor) -> Tensor:
    """[x q] exp(X) I exp(B), whose error grows only linearly with the length of u."""
    p, along = x.shape[-1], x.mH @ u
    a = geometry.horizontal(along)
    normal = u - x @ along
    q, _, generator = frame_rotation(geometry, a, normal - x @ (x.mH @ normal))
    columns = expm(generator)[..., :p]
    if geometry.twist:
        columns = columns @ expm(geometry.twist * a)
    # Repeated squaring leaves the result off the manifold by about |u| roundings.
    return cholesky_orthonormalise(x @ columns[..., :p, :] + q @ columns[..., p:, :])
