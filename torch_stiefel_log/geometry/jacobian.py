"""The derivative of a reduced geodesic's end point with respect to its velocity."""

from torch import Tensor

from ..linalg.matrices import identity, largest
from ..linalg.rotate import Rotation
from .metric import Geometry
from .preconditioner import approximate_inverse, mean_square_angle
from .reduced import generator, split


class Jacobian:
    """Maps a change of velocity to the change of end point, in the moving frame.

    `columns` is exp(X) I, and `twist` is exp(B).
    """

    def __init__(
        self,
        geometry: Geometry,
        velocity: Tensor,
        columns: Tensor,
        twist: Tensor | None,
        accuracy: float,
    ) -> None:
        self._geometry, self._velocity, self._twist = geometry, velocity, twist
        self._spread, self._accuracy = mean_square_angle(velocity), accuracy
        self._rotation = Rotation(generator(geometry, velocity))
        self._reach = largest(self._rotation.angle)
        self._left = self._rotation.derivative(columns.mH, self._reach, accuracy)
        if twist is not None:
            untwist = Rotation(-geometry.twist * split(velocity)[0])
            self._right = untwist.derivative(twist, largest(untwist.angle), accuracy)

    @property
    def is_mild(self) -> bool:
        """Whether every geodesic is so short that the preconditioner is nearly the inverse."""
        return self._reach < 1.5

    def outside(self) -> Tensor:
        """A change w normal to the whole basis moves the end point by w times this matrix."""
        rows = identity(self._velocity.mT).expand_as(self._velocity.mT).contiguous()
        factor = self._rotation.average(rows, self._reach, self._accuracy)[..., : rows.shape[1]]
        return factor if self._twist is None else factor @ self._twist

    def __call__(self, change: Tensor, allowed_error: float) -> Tensor:
        # The derivative of exp(-X) exp(X) vanishes, which moves it on to the other factor.
        moved = self._left(generator(self._geometry, change), allowed_error).mH.contiguous().neg_()
        if self._twist is not None:
            turned = self._right(split(change)[0], allowed_error)
            split(moved)[0].add_(turned, alpha=self._geometry.twist)
        self.keep_horizontal_(moved)
        return moved

    def precondition(self, gap: Tensor) -> Tensor:
        return approximate_inverse(self._geometry, self._velocity, gap, self._spread)

    def keep_horizontal_(self, gap: Tensor) -> None:
        """Remove what does not move the end point's flag."""
        top, twist = split(gap)[0], self._twist
        if twist is not None and self._geometry.blocks:
            top.copy_(twist @ self._geometry.horizontal(twist.mH @ top @ twist) @ twist.mH)
        else:
            top.copy_(self._geometry.horizontal(top))
