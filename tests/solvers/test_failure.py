"""A solve that did not converge is never passed off as one that did."""

import math
import pickle
import warnings

import pytest
import torch

import torch_stiefel_log as tsl

from ..support.reference import worst_miss
from ..support.samples import F32, F64, close, cluster, frames, leaves, near

pytestmark = pytest.mark.usefixtures("both_paths")

STARVED = tsl.SolverOptions(max_iterations=1, restarts=0)


def mixed_batch():
    """Only item 1 needs more than one iteration."""
    x = frames(3, 8, 3)
    y = x.clone()
    y[1] = near(tsl.Stiefel(), x[1], 2.8)
    return x, y


@pytest.mark.parametrize("solver", ["auto", "scipy"])
@pytest.mark.parametrize("method", ["logmap", "dist", "dist2"])
def test_the_error_names_items_residual_and_remedy(solver, method):
    manifold = tsl.Stiefel(solver=solver, options=STARVED)
    with pytest.raises(
        tsl.ConvergenceError, match=r"item\[1\]: residual .* max_iterations"
    ) as info:
        getattr(manifold, method)(*mixed_batch())
    error = pickle.loads(pickle.dumps(info.value))
    assert isinstance(error, RuntimeError)
    assert error.items == [(1,)]
    assert error.residuals[0] > 1e-10


def test_solve_log_reports_the_true_residual():
    manifold, (x, y) = tsl.Stiefel(options=STARVED), mixed_batch()
    result = manifold.solve_log(x, y)
    assert result.converged.tolist() == result.proven_shortest.tolist() == [True, False, True]
    close(result.residual[1], worst_miss(manifold, x, result.tangent, y))


@pytest.mark.parametrize("method", ["logmap", "dist2"])
def test_warn_gives_one_warning_a_result_and_finite_gradients(method):
    manifold, (x, y) = tsl.Stiefel(on_failure="warn", options=STARVED), leaves(*mixed_batch())
    with pytest.warns(tsl.ConvergenceWarning) as caught:
        output = getattr(manifold, method)(x, y)
    output.sum().backward()
    assert [warning.message.items for warning in caught] == [[(1,)]]
    close(output, getattr(tsl.Stiefel(), method)(x, y), 0.3)
    assert torch.cat([x.grad, y.grad]).isfinite().all()


def test_a_long_run_is_warned_once():
    manifold = tsl.Stiefel(on_failure="warn", options=STARVED)
    manifold.solve_log(*mixed_batch())  # a first import would reset the filter's memory
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(5):
            manifold.logmap(*mixed_batch())
    assert len(caught) == 1


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("n", [3, 4, 9])
def test_backward_at_a_conjugate_point_follows_the_policy(n, dtype):
    x = frames(2, n, 1, dtype=dtype)
    x, y = leaves(x, torch.stack([near(tsl.Stiefel(), x[0], 1.0), -x[1]]))
    with pytest.raises(tsl.ConvergenceError, match=r"derivative .* item\[1\].* conjugate"):
        tsl.Stiefel().logmap(x, y).sum().backward()
    with pytest.warns(tsl.ConvergenceWarning, match="derivative") as caught:
        tsl.Stiefel(on_failure="warn").logmap(x, y).sum().backward()
    assert len(caught) == 1
    assert torch.cat([x.grad, y.grad]).isfinite().all()
    assert y.grad[0].abs().max() > 0


def test_a_conjugate_point_inside_the_span():
    x, y = leaves(torch.eye(4, dtype=F64), -torch.eye(4, dtype=F64))
    log = tsl.Stiefel().logmap(x, y)
    close(log.norm(), 2 * math.pi, 1e-8)
    with pytest.raises(tsl.ConvergenceError, match="derivative"):
        (log * torch.randn_like(log)).sum().backward()


def test_the_mean_follows_the_policy():
    options = tsl.SolverOptions(max_mean_iterations=1)
    (points,) = leaves(cluster(tsl.Stiefel(), 2, 5, 6, 2, radius=1.2))
    with pytest.raises(tsl.ConvergenceError, match=r"mean .* item\[0\], item\[1\]"):
        tsl.frechet_mean(tsl.Stiefel(options=options), points)
    with pytest.warns(tsl.ConvergenceWarning, match="mean"):
        mean = tsl.frechet_mean(tsl.Stiefel(options=options, on_failure="warn"), points)
    mean.sum().backward()
    close(mean, tsl.frechet_mean(tsl.Stiefel(), points), 0.1)
    assert points.grad.isfinite().all()


def test_a_mean_whose_logs_fail_fails():
    options = tsl.SolverOptions(tolerance=1e-20, max_iterations=10, restarts=1)
    with pytest.raises(tsl.ConvergenceError):
        tsl.frechet_mean(tsl.Stiefel(options=options), frames(3, 4, 2))


def test_a_mean_that_is_not_isolated_has_no_derivative():
    x = frames(4, 1)
    (points,) = leaves(torch.stack([x, -x]))
    with pytest.raises(tsl.ConvergenceError, match="derivative"):
        tsl.frechet_mean(tsl.Stiefel(), points).sum().backward()
