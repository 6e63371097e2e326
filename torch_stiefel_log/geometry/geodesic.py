"""The exponential map on n x p tensors: smooth at any rank, with no basis to choose."""

import math

import torch
from torch import Tensor

from ..linalg.batches import add_broadcast_product_, gram, multiply_add
from ..linalg.expm import expm, skew_expm1, taylor_degree
from ..linalg.matrices import add_identity_, epsilon, frobenius, identity, largest
from ..linalg.polar import cholesky_orthonormalise
from ..linalg.probes import largest_eigenvalue
from .frames import frame_correction, name_items, nearest_frame, require_finite, step_slack
from .metric import Geometry

# Past this angle u^H u is too inexact a record of u's small directions.
_LONG_ANGLE = 5.0
# Past this one the terms of the series cancel, so it is summed to half way and doubled.
_HALVED_ANGLE = 2.0


def exp(geometry: Geometry, x: Tensor, u: Tensor, order: int = 0) -> Tensor:
    """The geodesic's end point, from raw x and u, with exact derivatives up to `order`."""
    # The nearest frame is x @ root. Keeping root apart saves a pass over the tall matrix.
    root, along = frame_correction(x, "x", order, step_slack(x)), x.mH @ u
    speed = gram(u) if x.shape[-2] > x.shape[-1] else None
    factors = short_change(geometry, along if root is None else root @ along, speed, order)
    if factors is None:
        require_resolvable(geometry, u)
        return _long_exp(geometry, x if root is None else x @ root, u)
    on_x, on_u = factors
    if root is not None:
        on_x = add_identity_(root + root @ on_x, -1.0)
    # With x added last, rounding is relative to the step.
    change = x @ on_x
    return (change if on_u is None else add_broadcast_product_(change, u, on_u)).add_(x)


def short_change(
    geometry: Geometry, along: Tensor, speed: Tensor | None, order: int = 0
) -> tuple[Tensor, Tensor | None] | None:
    """p x p factors with Exp_x(u) = x + x on_x + u on_u, or None if u is long or not finite.

    Takes x^H u, and u^H u unless the frames are square, where Exp is x exp(A).
    """
    a = geometry.horizontal(along)
    if speed is None:
        square = a @ a
        angle = math.sqrt(largest_eigenvalue(square))
        if not (angle <= _LONG_ANGLE and largest(frobenius(along)) * epsilon(a) < 1):
            return None
        return skew_expm1(a, square, angle, order), None
    normal_speed = multiply_add(speed, along.mH, along, -1)
    if len(geometry.blocks) == 1:
        turn, second, widening = None, -normal_speed, 1.0
    else:
        turn = a if geometry.alpha == 0.5 else 2 * geometry.alpha * a
        second = multiply_add(normal_speed, turn, turn, beta=-1)
        widening = 4 / 3  # the most by which |X|^2 exceeds |X I|^2
    angle = math.sqrt(widening * largest_eigenvalue(second))
    # A long part that is not tangent would leave its rounding in the normal speed.
    if not (angle <= _LONG_ANGLE and largest(frobenius(along)) <= _LONG_ANGLE * a.shape[-1] ** 0.5):
        return None
    on_x, on_u = _series(turn, normal_speed, second, along, angle, order)
    if geometry.twist:
        b = geometry.twist * a
        square = b @ b
        twist = skew_expm1(b, square, math.sqrt(largest_eigenvalue(square)), order)
        return multiply_add(on_x + twist, on_x, twist), multiply_add(on_u, on_u, twist)
    return on_x, on_u


def _series(
    turn: Tensor | None, speed: Tensor, second: Tensor, along: Tensor, angle: float, order: int
) -> tuple[Tensor, Tensor]:
    """E - 1 - along F, and F, for exp([[turn, -speed], [1, 0]]) = [[E, -F speed], [F, *]].

    Horner's rule on the first block column is h(k) = 1 + (turn h(k + 1) - speed h(k + 2) / (k + 1))
    / k. It ends with E = h(1) and its integrals F = h(2) and G = h(3) / 2. `second` is the top
    left block of the square, and so holds the first step.
    """
    t = 1.0 if angle <= _HALVED_ANGLE else 0.5
    k = max(taylor_degree(t * angle, epsilon(speed) / 2) + order, 3)
    one = identity(speed)
    later = one.expand_as(speed) if turn is None else torch.add(one, turn, alpha=t / k)
    last = torch.add(one, second, alpha=t * t / (k * (k - 1)))
    if turn is not None:
        last.add_(turn, alpha=t / (k - 1))
    for step in range(k - 2, 1, -1):
        new = multiply_add(one, speed, later, -t * t / (step * (step + 1)))
        later, last = (
            last,
            new if turn is None else add_broadcast_product_(new, turn, last, t / step),
        )
    if t == 1:
        leading = -along if turn is None else turn - along
        return add_broadcast_product_(leading @ last, speed, later, -0.5), last
    # The second half starts from the first one's end.
    bottom, double_integral = t * last, t * t / 2 * later
    top = -(speed @ double_integral) if turn is None else turn @ bottom - speed @ double_integral
    pull = speed @ bottom
    twice_bottom = 2 * bottom + bottom @ top - double_integral @ pull
    return 2 * top + top @ top - bottom @ pull - along @ twice_bottom, twice_bottom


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


def is_resolvable(geometry: Geometry, u: Tensor) -> Tensor:
    """Whether each u is finite, and so short that rounding moves its end by under a radian."""
    return frobenius(u) * geometry.stretch * epsilon(u) <= 1


def require_resolvable(geometry: Geometry, u: Tensor) -> None:
    require_finite(u, "u")
    if (lost := ~is_resolvable(geometry, u)).any():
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
