"""Reduced-precision products, and `LeadingFrame` in single precision."""

import contextlib
import threading
import warnings

import pytest
import torch

import torch_stiefel_log as tsl
from torch_stiefel_log.autograd.precision import full_precision

from ..support.samples import F32, close, cluster, each_backend, each_kind, frames, leaves, make

HAS_SWITCHES = hasattr(torch.backends, "fp32_precision")
needs_switches = pytest.mark.skipif(not HAS_SWITCHES, reason="needs torch 2.9")


def read_settings():
    owners = torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    readers = [torch.get_float32_matmul_precision, lambda: torch.backends.cuda.matmul.allow_tf32]
    readings = [owner.fp32_precision for owner in owners]
    for reader in readers:
        with contextlib.suppress(RuntimeError):
            readings.append(reader())
    return readings


@pytest.fixture(autouse=True)
def _default_settings_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")
    if HAS_SWITCHES:
        for owner in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            owner.fp32_precision = "none"


@pytest.fixture
def _products_obey_tf32():
    """On the CPU, cut the operands of float32 products to ten bits while TF32 is allowed."""
    library = torch.library.Library("aten", "IMPL")

    def replace(name, factors):
        exact = torch.library.get_kernel(f"aten::{name}", "CPU")

        def kernel(keys, *operands, **options):
            operands = list(operands)
            for i in factors:
                if operands[i].dtype == F32 and torch.backends.cuda.matmul.fp32_precision == "tf32":
                    operands[i] = (operands[i].clone().view(torch.int32) >> 13 << 13).view(F32)
            return exact.call_boxed(keys, *operands, **options)

        library.impl(name, kernel, "CPU", with_keyset=True)

    with warnings.catch_warnings(action="ignore"):
        for name in ("mm", "bmm"):
            replace(name, (0, 1))
        for name in ("addmm", "addmm_", "baddbmm", "baddbmm_"):
            replace(name, (1, 2))
    yield
    library._destroy()


def every_result(manifold, layers, points, u):
    points, u = leaves(points, u)
    x, y = points[:2]
    results = [
        *manifold.expmap_transp(x, u, u),
        manifold.solve_log(x, y).tangent,
        manifold.parallel_transport(x, u, u),
        manifold.egrad2rgrad(x, u),
        manifold.component_inner(x, u),
        manifold.norm(x, u),
        manifold.projx(u),
        manifold.dist_lower_bound(x, y),
        tsl.frechet_mean(manifold, points),
        tsl.chordal_mean(manifold, points),
        tsl.frechet_median(manifold, points),
        tsl.interpolate(manifold, range(4), points)(1.5),
        tsl.tangent_pca(manifold, points, 2).transform(x),
        *manifold.geodesic_flow(0.5, x, u),
        layers(points),
    ]
    loss = sum(result.sin().sum() for result in results)
    return [*results, *torch.autograd.grad(loss, [points, u, *layers.parameters()])]


@needs_switches
@each_kind
@each_backend
@pytest.mark.usefixtures("_products_obey_tf32")
def test_high_gives_the_results_of_highest(kind, backend):
    manifold = make(kind, options=tsl.SolverOptions(backend=backend))
    points, u = cluster(manifold, 4, 16, 3, dtype=F32), 0.1 * torch.randn(16, 3)
    layers = torch.nn.Sequential(
        tsl.nn.FrameMap(manifold, 16, 8),
        tsl.nn.BatchNorm(manifold, 8, 3),
        tsl.nn.PrototypeDistance(manifold, 8, 3, 2),
    )
    expected, exact_gram = every_result(manifold, layers, points, u), points.mT @ points
    torch.set_float32_matmul_precision("high")
    assert (points.mT @ points - exact_gram).abs().max() > 1e-4
    for actual, wanted in zip(every_result(manifold, layers, points, u), expected, strict=True):
        assert torch.equal(actual, wanted)
    manifold.assert_check_point_on_manifold(manifold.random(16, 3))


@needs_switches
@pytest.mark.parametrize(
    "switch",
    [
        lambda: torch.set_float32_matmul_precision("high"),
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(torch.backends.mkldnn.matmul, "fp32_precision", "bf16"),
        lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    ],
)
def test_the_setting_survives_calls_and_errors(switch):
    switch()
    before, x = read_settings(), frames(5, 2, dtype=F32)
    with full_precision:
        assert read_settings()[1:] == ["ieee", "ieee", "highest", False]
    tsl.Stiefel().logmap(x, x)
    with pytest.raises(ValueError, match="off the manifold"):
        tsl.Stiefel().logmap(x, 2 * x)
    assert read_settings() == before


@needs_switches
def test_an_inherited_setting_stays_inherited():
    torch.backends.fp32_precision = "tf32"
    tsl.Stiefel().projx(torch.randn(4, 2))
    torch.backends.fp32_precision = "ieee"
    assert torch.backends.cuda.matmul.fp32_precision == "ieee"


def test_the_last_thread_out_restores_the_setting():
    torch.set_float32_matmul_precision("high")
    entered, may_leave, seen = threading.Event(), threading.Event(), []

    def slow_call():
        with full_precision:
            entered.set()
            may_leave.wait(10)
            seen.append(torch.get_float32_matmul_precision())

    thread = threading.Thread(target=slow_call)
    with full_precision:
        thread.start()
        entered.wait(10)
    may_leave.set()
    thread.join()
    assert (seen, torch.get_float32_matmul_precision()) == (["highest"], "high")


@pytest.mark.parametrize("top", [1e5, 1e9])
def test_leading_frame_on_a_wide_spectrum(top):
    (features,) = leaves(torch.tensor([top, 2.0, 1.0]).diag())
    u = tsl.nn.LeadingFrame(2)(features)
    (u @ u.T)[1, 2].backward()
    close(features.grad, [[0, 0, 0], [0, 0, 1 / 3], [0, 2 / 3, 0]], 1e-6)


def test_leading_frame_is_as_exact_as_the_svd_on_features_with_a_large_mean():
    features, probe = torch.randn(40, 64, 50) + 300, torch.randn(64, 64)

    def gradient(frame_of, dtype):
        (z,) = leaves(features.to(dtype))
        u = frame_of(z)
        return torch.autograd.grad(((u @ u.mT) * probe).sum(), z)[0].flatten(1)

    def by_svd(z):
        return torch.linalg.svd(z, full_matrices=False).U[..., :3]

    exact = gradient(by_svd, torch.float64)
    ours, torchs = (
        (gradient(f, F32) - exact).norm(dim=1) for f in (tsl.nn.LeadingFrame(3), by_svd)
    )
    assert (ours <= torchs).all()
    assert (ours < 1e-5 * exact.norm(dim=1)).all()


def test_leading_frame_stays_tame_at_ties_that_rounding_has_split():
    x = frames(50, 12, 2, dtype=F32)
    (projectors,) = leaves(x @ x.mT)
    (tsl.nn.LeadingFrame(3)(projectors) * torch.randn(50, 12, 3)).sum().backward()
    assert projectors.grad.abs().max() < 100
