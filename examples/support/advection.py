"""A blob that drifts and spreads on the unit square, and its reduced model.

u_t + (cos theta, sin theta) . grad u = nu laplace u, with u = 0 on the boundary, from a Gaussian at
(x0, 0.3). Space has central differences, and time implicit Euler steps.
"""

import math

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

NAMES = ("theta", "nu", "x0")
LOWEST = torch.tensor([0, 0.01, 0.3], dtype=torch.float64)
HIGHEST = torch.tensor([math.pi, 0.05, 0.7], dtype=torch.float64)
SIDE, STEPS, STEP, WIDTH = 20, 40, 0.0125, 0.08


class Problem:
    """The equation at one value of (theta, nu, x0), with its full solution as `snapshots`."""

    def __init__(self, parameters: Tensor) -> None:
        theta, nu, x0 = parameters.tolist()
        h, shape = 1 / (SIDE + 1), (SIDE, SIDE)
        second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape) / h**2
        first = sparse.diags([-1.0, 1.0], [-1, 1], shape) / (2 * h)
        along = [nu * second - speed * first for speed in (math.sin(theta), math.cos(theta))]
        self.implicit = (sparse.identity(SIDE**2) - STEP * sparse.kronsum(*along)).tocsc()
        x, y = np.meshgrid(*[h * np.arange(1, SIDE + 1)] * 2, indexing="ij")
        states = [np.exp(-((x - x0) ** 2 + (y - 0.3) ** 2) / (2 * WIDTH**2)).ravel()]
        solve = splu(self.implicit).solve
        for _ in range(STEPS):
            states.append(solve(states[-1]))
        self.snapshots = torch.from_numpy(np.stack(states, 1))

    def error(self, basis: Tensor) -> float:
        """The relative error, over the whole trajectory, of the Galerkin model in this basis."""
        step = torch.linalg.inv(basis.T @ torch.from_numpy(self.implicit @ basis.numpy()))
        states = [basis.T @ self.snapshots[:, 0]]
        for _ in range(STEPS):
            states.append(step @ states[-1])
        missed = basis @ torch.stack(states, 1) - self.snapshots
        return float(missed.norm() / self.snapshots.norm())
