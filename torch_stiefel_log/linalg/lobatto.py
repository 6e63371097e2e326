"""The Gauss-Lobatto rule on [0, 1]. The core is given the same tables."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray


class Rule(NamedTuple):
    times: NDArray[np.float64]
    weights: NDArray[np.float64]
    derivative: NDArray[np.float64]  # d/dt
    green: NDArray[np.float64]  # the inverse of -d2/dt2 with zeros at both ends


@functools.cache
def lobatto(degree: int) -> Rule:
    top = legendre.Legendre.basis(degree)
    roots = np.array([-1, *np.sort(top.deriv().roots().real), 1])
    weights = 1 / (degree * (degree + 1) * top(roots) ** 2)
    lagrange = np.linalg.inv(legendre.legvander(roots, degree))
    derivative = 2 * legendre.legval(roots, legendre.legder(lagrange)).T
    stiffness = derivative.T @ (weights[:, None] * derivative)
    green = np.pad(np.linalg.inv(stiffness[1:-1, 1:-1]), 1)
    return Rule((roots + 1) / 2, weights, derivative, green)


@functools.cache
def interpolation(degree: int, new_degree: int) -> NDArray[np.float64]:
    """The matrix from the nodes of one degree to those of another."""
    old, new = (legendre.legvander(2 * lobatto(d).times - 1, degree) for d in (degree, new_degree))
    return new @ np.linalg.inv(old)
