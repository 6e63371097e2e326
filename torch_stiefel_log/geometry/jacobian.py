"""The derivative of a reduced geodesic's end point in its velocity, in the moving frame.

It is the integral over [0, 1] of exp(-tX) dX exp(tX) I + I exp(tB) dB exp(-tB), taken by
quadrature, so that the exponentials are formed once for all directions.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from .. import tuning
from ..linalg.lobatto import lobatto
from ..linalg.matrices import add_identity_
from ..linalg.polar import inverse
from ..linalg.secants import solve_linear
from .lift import LiftedInverse, is_lifted, is_regular
from .metric import Geometry
from .preconditioner import approximate_inverse, mean_square_angle, series_error
from .reduced import rotation_of, split, twist_of
from .rotation import Blocks


def rule_degree(angle: float, accuracy: float) -> int:
    """Of a Lobatto rule for products of two rotations by this angle."""
    degree, log_error = 1, 2 * math.log(angle + accuracy) - math.log(3)
    while log_error > math.log(tuning.QUADRATURE_SLACK * accuracy):
        log_error += math.log((angle / 2) ** 2 / ((2 * degree + 1) * (2 * degree + 2)))
        degree += 1
    return degree


class Jacobian:
    """The nodes' matrices lie side by side, `(batch, p, nodes, p)`, so a sum is one product."""

    def __init__(self, geometry: Geometry, velocity: Tensor, accuracy: float) -> None:
        self._geometry, self._velocity = geometry, velocity
        self._spread, self._rotation = mean_square_angle(velocity), rotation_of(geometry, velocity)
        twisting = abs(geometry.twist) / (2 * geometry.alpha) * self._rotation.angle
        self._angle = max(self._rotation.angle, min(twisting, tuning.LARGEST_ANGLE))
        self._series_error = series_error(geometry, self._angle)
        self._rule = lobatto(rule_degree(self._angle, accuracy))
        self._accuracy = accuracy**2 / tuning.ROUGHEST_GAP
        self._nodes: tuple[Tensor, Tensor | None] | None = None
        if self._series_error <= accuracy * tuning.JACOBIAN_MARGIN:  # a step needs no product
            self.whole = self._rotation.whole(self._accuracy)
            self.twist = twist_of(geometry, split(velocity)[0], self._accuracy)
        else:
            self._nodes = self._at_nodes()

    def _at_nodes(self) -> tuple[Tensor, Tensor | None]:
        """The rotation's blocks and the twist. The last node also gives `whole` and `twist`."""
        geometry, velocity, rule = self._geometry, self._velocity, self._rule
        # Each term has two factors from its node, which share the weight.
        times, roots = velocity.new_tensor(
            [rule.times[1:].tolist(), (rule.weights[1:] ** 0.5).tolist()]
        ).unsqueeze(2)
        blocks = self._rotation.at(tuple(rule.times[1:].tolist()), self._accuracy)
        self.whole, self.twist = Blocks(*(each[-1] for each in blocks)), None
        nodes = torch.stack([each.movedim(0, 2) for each in blocks]).contiguous()
        add_identity_(nodes[0].transpose(1, 2))
        twists = twist_of(geometry, times[..., None, None] * split(velocity)[0], self._accuracy)
        if twists is not None:
            self.twist, twists = twists[-1], (twists.movedim(0, 2) * roots).contiguous()
        return nodes.mul_(roots), twists

    @cached_property
    def _lifted(self) -> LiftedInverse | None:
        geometry, velocity = self._geometry, self._velocity
        is_due = self._spread > tuning.LIFTED_SPREAD and is_lifted(geometry, velocity.shape[-1])
        if is_due and is_regular(geometry, velocity).all():
            return LiftedInverse(geometry, velocity)
        return None

    def __call__(self, change: Tensor) -> Tensor:
        geometry, big_r, (a, r) = self._geometry, split(self._velocity)[1], split(change)
        nodes, twists = self._nodes = self._nodes or self._at_nodes()
        (e, f, _), (e_h, f_h, g_h) = nodes.flatten(3), nodes.flatten(2, 3).mH
        mixed, stacked = big_r.mH @ r, e_h.mT.shape
        # At each node: the top of dX exp(tX) I, and R^H times its rest.
        pulled, seen = (mixed.mH @ f).view(stacked), (mixed @ e).view(stacked)
        top = (a @ e).view(stacked).mul_(2 * geometry.alpha).sub_(pulled)
        rest = (r @ self.whole.f).baddbmm_(big_r, (f_h @ top).baddbmm_(g_h, seen), alpha=-1)
        # Only the skew part counts, and there F^H seen equals -E^H pulled.
        moved = a.baddbmm(e_h, top.sub_(pulled), beta=float(self._rule.weights[0]))
        if twists is not None:
            turned = (twists.flatten(1, 2) @ a).view(e.shape)
            moved.baddbmm_(turned, twists.flatten(2).mH, alpha=geometry.twist)
        return self._keep_horizontal(moved, rest)

    def inverse_outside(self) -> Tensor:
        """A change w times this matrix, normal to the whole basis, moves the end point by w."""
        outside = self.whole.f if self.twist is None else self.whole.f @ self.twist
        drift = self._rotation.angle / 2 + (0 if self.twist is None else self._angle)
        return inverse(outside, drift, self._accuracy)

    def unrotate(self, z: Tensor) -> Tensor:
        """exp(-X) z."""
        return self.whole.unrotate(split(self._velocity)[1], *split(z))

    def solve(
        self, gap: Tensor, goal: float | Tensor, largest_gain: float = math.inf
    ) -> tuple[Tensor, Tensor]:
        """The change of velocity that moves the end point by `gap`, and the relative residual."""

        def operator(vector: Tensor, allowed_error: float) -> tuple[Tensor, list[Tensor]]:
            if self._lifted:
                step = self._lifted(vector, allowed_error)
            else:
                step = approximate_inverse(self._geometry, self._velocity, vector, self._spread)
            return vector if self._series_error <= allowed_error else self(step), [step]

        (change,), residual = solve_linear(
            operator, self._keep_horizontal(*split(gap)), goal, [gap], largest_gain
        )
        return change, residual

    def _keep_horizontal(self, top: Tensor, rest: Tensor) -> Tensor:
        """Remove what does not move the end point's flag."""
        horizontal, twist = self._geometry.horizontal, self.twist
        if twist is None or not self._geometry.blocks:
            return torch.cat([horizontal(top), rest], 1)
        return torch.cat([twist @ horizontal(twist.mH @ top @ twist) @ twist.mH, rest], 1)
