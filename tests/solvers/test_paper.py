"""The paper's objective: its gradient, and its two results on the Hessian at zero."""

import numpy as np
import pytest

from torch_stiefel_log.geometry.metric import Geometry
from torch_stiefel_log.solvers.trust_region.objective import Objective, flag_eigenvalues

from ..support.samples import each_field, frames

each_alpha = pytest.mark.parametrize("alpha", [0.1, 0.5, 1.2])


def random_variables(objective, target):
    noise = np.random.default_rng(0).normal(size=(2, *target.shape))
    return objective.variables(noise[0] + 1j * noise[1] if np.iscomplexobj(target) else noise[0])


def hessian_at_zero(objective, size):
    return np.array([objective.hessian_product(np.zeros(size), unit) for unit in np.eye(size)])


@each_field
@each_alpha
@pytest.mark.parametrize("blocks", [(), (2, 1, 1)])
def test_the_gradient_matches_finite_differences(blocks, alpha, dtype):
    target = frames(7, 4, dtype=dtype).numpy()
    objective = Objective(Geometry(alpha, blocks), target)
    z = 0.3 * random_variables(objective, target)
    differences = [objective.value(z + h) - objective.value(z - h) for h in 1e-6 * np.eye(len(z))]
    np.testing.assert_allclose(objective.gradient(z), np.array(differences) / 2e-6, atol=1e-7)


@each_alpha
def test_the_stiefel_hessian_at_zero(alpha):
    coincident = Objective(Geometry(alpha), np.eye(6, 3))
    np.testing.assert_allclose(hessian_at_zero(coincident, 12), np.eye(12), atol=1e-6)

    target = frames(6, 3).numpy()
    objective = Objective(Geometry(alpha), target)
    z = random_variables(objective, target)
    a, r = np.split(objective.velocity(z), 2)
    second_order = np.vstack([a @ a - r.T @ r, (2 - 2 * alpha) * r @ a])
    expected = -np.trace(target.T @ second_order)
    assert z @ hessian_at_zero(objective, 12) @ z == pytest.approx(expected, abs=1e-5)


@each_alpha
def test_the_flag_hessian_at_zero(alpha):
    blocks, spare = (2, 1, 1), 3
    values = flag_eigenvalues(blocks)
    assert values.tolist() == [-1, -1, 1, 2]
    between = [(a - b) ** 2 for i, a in enumerate(values) for b in values[:i] if a != b]
    expected = np.sort([*between, *np.repeat(2 * values**2, spare)])
    objective = Objective(Geometry(alpha, blocks), np.eye(4 + spare, 4))
    hessian = hessian_at_zero(objective, len(expected))
    np.testing.assert_allclose(np.linalg.eigvalsh(hessian), expected, atol=1e-5)
