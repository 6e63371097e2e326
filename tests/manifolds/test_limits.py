"""Arguments at the edges: stated limits, time stamps, and what stands in for a tensor."""

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from torch.autograd import forward_ad

import torch_stiefel_log as tsl
from torch_stiefel_log import torch_private
from torch_stiefel_log.geometry.metric import Geometry
from torch_stiefel_log.solvers.policy import search_budget

from ..support.samples import F64, close, cluster, frames, leaves

S = tsl.Stiefel()
ANGLES = torch.tensor([0, 0.9, 0.3, 1.2, 0.5, 1.4, 0.4], dtype=F64)
CIRCLE = torch.stack([ANGLES.cos(), ANGLES.sin()], 1).unsqueeze(-1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tsl.SolverOptions(restarts=10**9), "at most 1,000,000"),
        (lambda: tsl.SolverOptions(tolerance=1e300), "tolerance must be between"),
        (lambda: tsl.Stiefel(1e300), "between 1e-12 and 1e"),
        (lambda: tsl.Flag((1, 1), 1e-300), "between 1e-12 and 1e"),
        (lambda: tsl.Stiefel(10**400), "positive and finite"),
        (lambda: tsl.kmeans(S, CIRCLE, 2, generator=3), r"generator.*manual_seed"),
        (lambda: tsl.interpolate(S, np.arange(7).astype("datetime64[s]"), CIRCLE), "times must"),
        (
            lambda: tsl.interpolate(S, 1.7e9 + np.arange(7), CIRCLE)(1),
            "1700000000.0 to 1700000006.0",
        ),
        (lambda: S.egrad2rgrad(CIRCLE, CIRCLE / 0), "NaN or inf in u"),
    ],
)
def test_a_quick_error_names_the_argument(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("p", [2, 30, 150])
def test_the_largest_budget_is_bounded_in_memory(p):
    budget = search_budget(Geometry(0.1, (1,) * p), torch.empty(0, p), 10**6)
    assert 8 * p * p * max(budget.classes, 14 * budget.starts) < 2**28


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize(
    ("origin", "step"),
    [(0.0, 8.64e13), (0.0, 4e-30), (1_700_000_000_000_000_001, 4), (-(2**63), 2**61)],
)
def test_a_spline_is_scipys_in_any_unit_and_from_any_origin(origin, step):
    quarter = step // 4 if isinstance(step, int) else step / 4
    curve = tsl.interpolate(S, [origin + step * k for k in range(7)], CIRCLE)
    points = curve([origin + quarter * k for k in range(25)])
    close(points[:, 1, 0].atan2(points[:, 0, 0]), CubicSpline(range(7), ANGLES)(np.arange(25) / 4))


def test_a_curve_owns_its_times():
    times, points = torch.arange(7, dtype=F64), CIRCLE.clone()
    curve = tsl.interpolate(S, times, points)
    times += 1
    points.zero_()
    close(curve(np.arange(7.0)[::-1]), CIRCLE.flip(0))


def test_arrays_stand_in_for_numbers():
    points, backwards = cluster(S, 4, 5, 2), np.arange(4.0, 0, -1)[::-1]
    close(tsl.frechet_mean(S, points, backwards), tsl.frechet_mean(S, points, [1, 2, 3, 4]))
    close(tsl.interpolate(S, backwards, points)(2), points[1])
    pca = tsl.tangent_pca(S, points, 3)
    close(pca.inverse_transform(pca.transform(points).numpy()), points, 1e-8)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="needs a newer torch")
def test_a_compiled_transport_checks_its_start():
    x, y = frames(2, 5, 2)
    with pytest.raises(ValueError, match="x: off the manifold"):
        torch.compile(S.transp, fullgraph=True, backend="aot_eager")(2 * x, y, y)
    assert torch.Tag.cudagraph_unsafe in torch.ops.torch_stiefel_log.evaluate.default.tags


def test_eager_calls_outlive_torchs_private_names(monkeypatch):
    class Without:
        """A module as a later torch might have it."""

        def __init__(self, module):
            self.module = module

        def __getattr__(self, name):
            if name.startswith("_") and name != "_C":
                raise AttributeError(name)
            return Without(None) if name == "_C" else getattr(self.module, name)

    x, y = leaves(*cluster(S, 2, 5, 2))
    results = []
    for _ in range(2):
        log = S.logmap(x, y)
        along = torch.func.jvp(lambda z: S.logmap(x, z), (y,), (x,))[1]
        results.append(torch.stack([log, along, *torch.autograd.grad(log.sum(), (x, y))]))
        monkeypatch.setattr(torch_private, "torch", Without(torch))
        monkeypatch.setattr(torch_private, "forward_ad", Without(forward_ad))
    assert torch_private.is_transformed() is torch_private.in_dual_level() is None
    close(*results, 0)


@pytest.mark.parametrize("later", [False, True])
def test_batch_norm_without_momentum_is_a_cumulative_average(later):
    layer = tsl.nn.BatchNorm(S, 2, 1, momentum=0.5 if later else None, dtype=F64)
    layer(CIRCLE)
    layer.momentum = None
    layer.reset_running_stats()
    for batch in CIRCLE[:6].split(2):
        layer(batch)
    close(layer.running_mean[1].atan2(layer.running_mean[0]), ANGLES[:6].mean())
    close(layer.running_var, ANGLES[:6].view(3, 2).var(1).mean())
    assert torch.nn.SyncBatchNorm.convert_sync_batchnorm(layer) is layer
