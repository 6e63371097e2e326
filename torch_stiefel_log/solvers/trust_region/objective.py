"""The paper's objective for one reduced pair, in NumPy, with its gradient by `expm_frechet`."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm, expm_frechet

from ...geometry.metric import Geometry

Array = NDArray[Any]

_DIFFERENCE_STEP = 1e-8


def flag_eigenvalues(blocks: tuple[int, ...]) -> Array:
    """The diagonal of Lambda: a nonzero integer for each block, centred on zero."""
    values = np.arange(len(blocks), dtype=float) - len(blocks) // 2
    return np.repeat(values + (values >= 0), blocks)


class Objective:
    """Half the squared distance from the geodesic's end Y to the target T.

    Frames compare as |Y - T|, and flags as |Y Lambda Y^H - T Lambda T^H|. The paper's traces
    have the same gradient, but cancel near the minimum. The variables are orthonormal real
    coordinates of the velocity [A; R].
    """

    def __init__(self, geometry: Geometry, target: Array) -> None:
        self._geometry, self._target = geometry, target
        size, p = target.shape
        self._eigenvalues = flag_eigenvalues(geometry.blocks)
        free = np.tri(size, p, -1, dtype=bool)
        for block in geometry.block_slices:
            free[block, block] = False
        scale = np.ones((size, p))
        scale[:p] = math.sqrt(0.5)
        self._scale = scale * free
        if np.iscomplexobj(target):
            phases = 0.5 * np.eye(size, p) * (not geometry.blocks)
            self._scale = np.stack([self._scale, self._scale + phases], -1).reshape(size, -1)
        self._free = self._scale > 0
        self._cached: tuple[Array, Array] | None = None

    def velocity(self, variables: Array) -> Array:
        entries = np.zeros(self._scale.shape)
        entries[self._free] = variables * self._scale[self._free]
        velocity = entries.view(self._target.dtype)
        a = velocity[: velocity.shape[1]]
        a -= a.conj().T.copy()
        return velocity

    def variables(self, matrix: Array) -> Array:
        """The coordinates of the tangent part of a (p + k) x p matrix."""
        matrix = np.array(matrix, dtype=self._target.dtype, order="C")
        a = matrix[: matrix.shape[1]]
        a -= a.conj().T.copy()
        coordinates: Array = (matrix.view(float) * self._scale)[self._free]
        return coordinates

    def _follow(self, variables: Array) -> tuple[Array, Array, Array, Array, Array]:
        """X, B, exp(X) I, exp(B), and the difference whose norm is minimised."""
        velocity = self.velocity(variables)
        size, p = velocity.shape
        x = np.zeros((size, size), dtype=velocity.dtype)
        x[:, :p], x[:p, p:] = velocity, -velocity[p:].conj().T
        x[:p, :p] *= 2 * self._geometry.alpha
        b = self._geometry.twist * velocity[:p]
        left, right = expm(x)[:, :p], expm(b) if self._geometry.twist else np.eye(p)
        end, target = left @ right, self._target
        if self._geometry.blocks:
            end, target = ((z * self._eigenvalues) @ z.conj().T for z in (end, target))
        return x, b, left, right, end - target

    def value(self, variables: Array) -> float:
        return float(np.linalg.norm(self._follow(variables)[-1]) ** 2 / 2)

    def gradient(self, variables: Array) -> Array:
        x, b, left, right, slope = self._follow(variables)
        p = len(b)
        if self._geometry.blocks:
            slope = 2 * (slope @ left @ right) * self._eigenvalues
        # The adjoint of the Frechet derivative at a skew matrix is the one at its negative.
        direction = np.zeros_like(x)
        direction[:, :p] = slope @ right.conj().T
        outer = expm_frechet(-x, direction, compute_expm=False, check_finite=False)
        top = 2 * self._geometry.alpha * outer[:p, :p]
        if self._geometry.twist:
            inner = expm_frechet(-b, left.conj().T @ slope, compute_expm=False, check_finite=False)
            top += self._geometry.twist * inner
        return self.variables(np.vstack([top, outer[p:, :p] - outer[:p, p:].conj().T]))

    def hessian_product(self, variables: Array, direction: Array) -> Array:
        """By a forward difference of the gradient, as in the paper."""
        length = np.linalg.norm(direction)
        if length == 0:
            return np.zeros_like(direction)
        if self._cached is None or not np.array_equal(self._cached[0], variables):
            self._cached = variables.copy(), self.gradient(variables)
        step = _DIFFERENCE_STEP / length
        product: Array = (self.gradient(variables + step * direction) - self._cached[1]) / step
        return product
