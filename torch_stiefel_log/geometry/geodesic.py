"""The exponential map on n x p tensors: smooth at any rank, with no basis to choose."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..linalg.batches import add_broadcast_product_, cross_gram, gram, multiply_add
from ..linalg.devices import solve_triangular
from ..linalg.expm import skew_expm, skew_expm1
from ..linalg.factorisations import qr
from ..linalg.matrices import add_identity_, epsilon, frobenius, identity
from ..linalg.polar import cholesky_orthonormalise
from .frames import frame_correction, name_items, nearest_frame, require_finite, step_slack
from .metric import Geometry
from .rotation import Rotation


class Factors(NamedTuple):
    """Exp_x(u) = x + x on_x + u on_u. Square frames have no `on_u`."""

    on_x: Tensor
    on_u: Tensor | None

    def end(self, x: Tensor, u: Tensor) -> Tensor:
        """With x added last, rounding is relative to the step."""
        moved = x @ self.on_x
        return (moved if self.on_u is None else add_broadcast_product_(moved, u, self.on_u)).add_(x)


def exp(geometry: Geometry, x: Tensor, u: Tensor, order: int = 0) -> Tensor:
    """The geodesic's end point, from raw x and u, with exact derivatives up to `order`."""
    # The nearest frame is x @ root. Keeping root apart saves a pass over the tall matrix.
    root, along = frame_correction(x, "x", order, step_slack(x)), cross_gram(x, u)
    speed = gram(u) if x.shape[-2] > x.shape[-1] else None
    factors = short_change(geometry, along if root is None else root @ along, speed, order)
    if factors is None:
        require_resolvable(geometry, u)
        return _long_exp(geometry, x if root is None else x @ root, u, order)
    if root is not None:
        factors = factors._replace(on_x=add_identity_(root + root @ factors.on_x, -1.0))
    return factors.end(x, u)


def is_short(along: Tensor) -> Tensor:
    """Whether each x^H u is short. If not, its rounding spoils the tangent part of u."""
    return frobenius(along.detach()) <= tuning.LONG_ANGLE * along.shape[-1] ** 0.5


def short_rotation(geometry: Geometry, along: Tensor, a: Tensor, speed: Tensor) -> Rotation | None:
    """From x^H u, its horizontal part, and u^H u. None if u is long or not finite."""
    normal_speed = multiply_add(speed, along.mH, along, -1)
    # A long x^H u makes the angle infinite, so both tests take one read of the device.
    normal_speed = normal_speed.where(is_short(along)[..., None, None], torch.inf)
    rotation = Rotation(geometry.turn(a), normal_speed)
    return rotation if rotation.angle <= tuning.LONG_ANGLE else None


def short_change(
    geometry: Geometry, along: Tensor, speed: Tensor | None, order: int = 0
) -> Factors | None:
    """From x^H u, and u^H u unless the frames are square. None if u is long or not finite."""
    a = geometry.horizontal(along)
    if speed is None:
        return Factors(skew_expm1(a, order=order), None) if is_short(along).all() else None
    if (rotation := short_rotation(geometry, along, a, speed)) is None:
        return None
    on_x, on_u, _ = rotation.whole(order=order, less=along)
    if geometry.twist:
        twist = skew_expm1(geometry.twist * a, order=order)
        on_x, on_u = multiply_add(on_x + twist, on_x, twist), multiply_add(on_u, on_u, twist)
    return Factors(on_x, on_u)


def velocity_at(geometry: Geometry, x: Tensor, u: Tensor, y: Tensor, order: int = 0) -> Tensor:
    """At a point y of the geodesic from raw x along u: its rotation of y, plus y B."""
    x = nearest_frame(x, "x", order)
    along = cross_gram(x, u)
    a, overlap = geometry.horizontal(along), cross_gram(x, y)
    on_x = (2 * geometry.alpha * a - along + along.mH) @ overlap - cross_gram(u, y)
    velocity = add_broadcast_product_(u @ overlap, x, on_x)
    return velocity + y @ (geometry.twist * a) if geometry.twist else velocity


def longest_resolvable(geometry: Geometry, like: Tensor) -> float:
    """The length up to which rounding moves a geodesic's end by under a radian."""
    return 1 / (geometry.stretch * epsilon(like))


def is_resolvable(geometry: Geometry, u: Tensor) -> Tensor:
    """Whether each u is finite, and no longer than that."""
    return frobenius(u) <= longest_resolvable(geometry, u)


def require_resolvable(geometry: Geometry, u: Tensor) -> None:
    require_finite(u, "u")
    if (lost := ~is_resolvable(geometry, u)).any():
        raise ValueError(
            f"{name_items('u', lost)}: so long that rounding in {u.dtype} moves the end point "
            "by a whole radian. Shorten the step, or use float64."
        )


def rotate_far(
    geometry: Geometry,
    x: Tensor,
    big_a: Tensor,
    normal: Tensor,
    a: Tensor,
    seen: Tensor | None,
    order: int,
) -> Tensor:
    """The geodesic's rotation of x a + r, less r, for r normal to x with `seen` = N^H r.

    Its error grows only linearly with the length. With N = q s, the generator in the basis [x q]
    is [[2 alpha A, -s^H q^H q], [s, 0]] for every invertible s, so s needs no gradient. This one
    makes q orthonormal in the directions where N is long, and the generator nearly skew.
    """
    p, pad = x.shape[-1], torch.nn.functional.pad
    s = qr(torch.cat([normal.detach(), identity(a).expand_as(big_a)], -2))[1]
    q = solve_triangular(s, normal, upper=True, left=False)
    top = torch.cat([2 * geometry.alpha * big_a, -s.mH @ gram(q)], -1)
    generator = torch.cat([top, pad(s, (0, p))], -2)
    if seen is not None:  # r is p further columns, which drive the others
        generator = pad(torch.cat([generator, pad(-seen, (0, 0, 0, p))], -1), (0, 0, 0, p))
    rotation = skew_expm(generator, order + 1)[..., : 2 * p, :]
    columns = rotation[..., :p] @ a + (0 if seen is None else rotation[..., 2 * p :])
    return x @ columns[..., :p, :] + q @ columns[..., p:, :]


def _long_exp(geometry: Geometry, x: Tensor, u: Tensor, order: int) -> Tensor:
    along = cross_gram(x, u)
    a, normal = geometry.horizontal(along), u - x @ along
    twist = skew_expm(geometry.twist * a, order)
    end = rotate_far(geometry, x, a, normal - x @ cross_gram(x, normal), twist, None, order)
    # Repeated squaring leaves the result off the manifold by about |u| roundings.
    return cholesky_orthonormalise(end)
