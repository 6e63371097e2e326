"""The gradients of <b, Exp_x(u)> at a frame x, with no basis and no pass back through a series.

With u = x M + N and A = horizontal(M), the end is (x E + N F) exp(B), for the blocks E and F of
`Rotation`. They solve E' = turn E - speed F and F' = E. Put c = b exp(-B). The adjoint of that
equation carries c back over a time s to L(s) = E(s)^H x^H c + F(s)^H N^H c, so the gradients in
the turn and the speed are the integrals over [0, 1] of

    L(1 - t) E(t)^H   and   -L(1 - t) F(t)^H.

This is the adjoint of the `Jacobian`, and takes the same quadrature. Exp commutes with every
rotation Omega of R^n, so the gradient in x is that of <b, Omega y> - <gradient in u, Omega u>.
"""

import torch
from torch import Tensor

from .. import tuning
from ..linalg.batches import cross_gram, gram
from ..linalg.expm import mean_conjugate
from ..linalg.lobatto import lobatto
from ..linalg.matrices import add_identity_, epsilon, skew
from .geodesic import is_short, short_rotation
from .jacobian import rule_degree
from .metric import Geometry
from .reduced import twist_of


def exp_pullback(
    geometry: Geometry, x: Tensor, u: Tensor, y: Tensor, b: Tensor, wants_x: bool
) -> list[Tensor] | None:
    """For `(batch, n, p)` tensors with y = Exp_x(u): the gradients in x and in u.

    An unwanted gradient has no rows. Returns None if u is long.
    """
    along = cross_gram(x, u)
    a = geometry.horizontal(along)
    if x.shape[-2] == x.shape[-1]:
        return _of_square(geometry, x, along, y, b, a, wants_x) if is_short(along).all() else None
    if (rotation := short_rotation(geometry, along, a, gram(u))) is None:
        return None

    top, twist = cross_gram(x, b), twist_of(geometry, a)
    seen = cross_gram(u, b).baddbmm_(along.mH, top, alpha=-1)
    if twist is not None:
        top, seen = top @ twist.mH, seen @ twist.mH
    rule = lobatto(rule_degree(rotation.angle, epsilon(x) / 2))
    # Doubling at every node would cost more than the one digit that a single series may lose.
    change, f, _ = rotation.at(tuple(rule.times.tolist()), 0.0, tuning.LONG_ANGLE)
    e = add_identity_(change)
    back = (e.mH @ top).add_(f.mH @ seen)
    # The nodes are symmetric, so in reverse they are the times 1 - t.
    weighted = back.flip(0).mul_(b.new_tensor(rule.weights.tolist()).view(-1, 1, 1, 1))
    at_a = (weighted @ e.mH).sum(0).mul_(2 * geometry.alpha)
    if twist is not None:
        first = skew(back[-1])
        at_twist = mean_conjugate(-geometry.twist * a, first, twist.mH @ first @ twist)
        if at_twist is None:
            return None
        at_a.add_(at_twist, alpha=geometry.twist)
    at_a, at_speed = geometry.horizontal(at_a), (weighted @ f.mH).sum(0).neg_()
    at_normal, e, f = at_speed + at_speed.mH, e[-1], f[-1]

    def assemble(on_x: Tensor, on_c: Tensor, on_normal: Tensor) -> Tensor:
        """x on_x + (the normal part of c) on_c + N on_normal."""
        on_x = on_x.baddbmm(top, on_c, alpha=-1).baddbmm_(along, on_normal, alpha=-1)
        on_b = on_c if twist is None else twist.mH @ on_c
        return (b @ on_b).baddbmm_(u, on_normal).baddbmm_(x, on_x)

    at_x = b[:, :0]
    if wants_x:
        at_x = assemble(
            skew((top @ e.mH).baddbmm_(at_a, along.mH, alpha=-1)),
            torch.baddbmm(e, along, f, alpha=-1).mH,
            torch.baddbmm(at_a.mH, f, top.mH, alpha=-1).baddbmm_(at_normal, along.mH, alpha=-1),
        )
    return [at_x, assemble(at_a, f.mH, at_normal)]


def _of_square(
    geometry: Geometry, x: Tensor, along: Tensor, y: Tensor, b: Tensor, a: Tensor, wants_x: bool
) -> list[Tensor] | None:
    """There y = x exp(A)."""
    last = skew(x.mH @ (b @ y.mH) @ x)
    if (at_a := mean_conjugate(a, skew(y.mH @ b), last)) is None:
        return None
    at_a = geometry.horizontal(at_a)
    at_x = x @ (last - skew(at_a @ along.mH)) if wants_x else b[:, :0]
    return [at_x, x @ at_a]
