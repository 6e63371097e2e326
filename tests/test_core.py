"""The compiled core against the torch path, and as a good citizen of the process."""

import _thread
import importlib
import math
import os
import signal
import threading

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_stiefel_log as tsl
from torch_stiefel_log.solvers import native

from .samples import C64, C128, F32, F64, KINDS, close, cluster, each_kind, frames, leaves, make

needs_core = pytest.mark.skipif(
    native.core() is None and not os.environ.get("CI"), reason="no core"
)
NATIVE, TORCH = (tsl.SolverOptions(backend=name) for name in ("native", "torch"))

problems = given(
    kind=st.sampled_from([*KINDS, "full flag"]),
    p=st.sampled_from([1, 2, 3, 4, 5, 7, 9, 13, 18]),
    spare=st.sampled_from([0, 1, 2, 5, 20, 101]),
    alpha=st.sampled_from([0.2, 0.5, 0.7, 1.0, 1.8]),
    dtype=st.sampled_from([F32, F64, C64, C128]),
    count=st.integers(1, 5),
    seed=st.integers(0, 10**6),
)


def strided(x):
    """The same values, transposed in memory, with gaps, and lazily conjugated."""
    return x.conj().mT.repeat_interleave(2, -1)[..., ::2].mH


@needs_core
@problems
def test_maps_and_gradients_agree(kind, p, spare, alpha, dtype, count, seed):
    torch.manual_seed(seed)
    points = cluster(make(kind, p, alpha), count, 3, p + spare, p, radius=0.4, dtype=dtype)
    u, weights = torch.randn_like(points) / (p + spare), torch.rand(3, dtype=dtype.to_real()) + 0.1

    def results(options):
        manifold, inputs = make(kind, p, alpha, options=options), leaves(points, u, weights)
        z, v = strided(inputs[0]), strided(inputs[1])
        log = manifold.solve_log(z[:, :1], z)
        outputs = [
            log.tangent,
            manifold.dist2(z[:1], z[:1, 1:2]),
            manifold.expmap(z, v),
            manifold.parallel_transport(z, v, v.flip(1)),
            tsl.frechet_mean(manifold, z, inputs[2]),
        ]
        gradients = torch.autograd.grad(sum(x.real.sin().sum() for x in outputs), inputs)
        return [*outputs, *gradients, log.converged, log.solver]

    for ours, theirs in zip(results(NATIVE), results(TORCH), strict=True):
        assert ours.dtype == theirs.dtype
        size = 1 + float(theirs.detach().to(C128).norm())
        close(ours, theirs, size * (2e-8 if dtype in (F64, C128) else 1e-4))


@needs_core
@given(
    kind=st.sampled_from([*KINDS, "full flag"]),
    p=st.integers(1, 5),
    spare=st.integers(0, 7),
    alpha=st.sampled_from([0.4, 0.5, 1.0, 1.8]),
    dtype=st.sampled_from([F32, F64, C128]),
    seed=st.integers(0, 10**6),
)
def test_far_pairs_agree(kind, p, spare, alpha, dtype, seed):
    torch.manual_seed(seed)
    x, y = frames(2, 3, p + spare, p, dtype=dtype)
    lengths = (make(kind, p, alpha, options=options).dist(x, y) for options in (NATIVE, TORCH))
    close(*lengths, 2e-5 if dtype == F32 else 1e-9)


@needs_core
@each_kind
def test_distances_between_shared_tall_frames_agree(kind):
    points = torch.cat([cluster(make(kind, 2), 30, 2000, 2), frames(4, 2000, 2)])
    points[0] = -points[-1]
    x, y = points[:17, None], points[17:]
    close(make(kind, 2).dist(x, y), make(kind, 2, options=NATIVE).dist(x, y))


@needs_core
def test_means_converge_where_members_are_nearly_in_their_span():
    """There the cost is noisy, and a descent that forgets it stalls for one set in a hundred."""
    manifold, points = tsl.Stiefel(2.0, options=NATIVE), frames(500, 6, 3, 2)
    mean = tsl.frechet_mean(manifold, points)
    close(manifold.logmap(mean.unsqueeze(1), points).mean(1), 0, 1e-8)


@needs_core
def test_the_core_does_the_work_itself(monkeypatch):
    for name in ("log.stages._solve_in_torch", "mean.rounds.descend_in_torch"):
        monkeypatch.delattr(f"torch_stiefel_log.solvers.{name}")
    for name in ("log.InverseDifferential", "mean.InverseDifferential", "closed_forms.exp"):
        monkeypatch.delattr(f"torch_stiefel_log.autograd.{name}")
    manifold, (points,) = make("flag"), leaves(frames(20, 4, 9, 3, dtype=F32))
    mean = tsl.frechet_mean(manifold, points)
    manifold.logmap(mean, points[:, 0]).sum().backward()
    assert manifold.expmap(mean.detach(), points.grad[:, 0] / 100).isfinite().all()


@needs_core
@pytest.mark.parametrize("poison", [math.nan, math.inf, 1e200, 3.0])
@pytest.mark.parametrize("method", ["logmap", "dist", "expmap", "parallel_transport"])
@pytest.mark.parametrize("argument", [0, 1])
def test_bad_input_has_the_same_outcome(method, argument, poison):
    inputs = list(frames(2 + (method == "parallel_transport"), 5, 6, 2))
    inputs[argument][3, 1, 1] = poison
    outcomes = []
    for options in (NATIVE, TORCH):
        try:
            outcomes.append(getattr(tsl.Stiefel(options=options), method)(*inputs))
        except ValueError as error:
            outcomes.append(str(error))
    if isinstance(outcomes[1], str):
        assert outcomes[0] == outcomes[1]
    else:
        close(*outcomes)


@needs_core
@pytest.mark.parametrize("alpha", [1e-12, 1e-3, 50, 1e12])
@pytest.mark.parametrize("blocks", [(), (1, 2)])
@pytest.mark.parametrize("n", [3, 4, 9])
def test_extreme_problems_end_with_a_true_residual(n, blocks, alpha):
    manifold = tsl.Flag(blocks, alpha) if blocks else tsl.Stiefel(alpha)
    x = torch.eye(n, 3, dtype=F64)
    y = torch.stack([x, x[:, [1, 2, 0]], x * torch.tensor([-1, -1, 1]), x.roll(3, 0), frames(n, 3)])
    *fields, _, tangent = native.logs(manifold._geometry(x), manifold._settings(), x[None], y, True)
    arrived = fields[2] < 1e-10
    assert arrived[0]
    if 1e-6 < alpha < 1e6:
        close(manifold.dist_lower_bound(manifold.expmap(x, tangent[arrived]), y[arrived]), 0, 1e-8)


@needs_core
def test_the_core_checks_shapes_for_itself():
    manifold, x = tsl.Stiefel(), frames(2, 5, 2)
    plan = native._plan(native.core(), manifold._geometry(x), manifold._settings(), 5, 2, F64)
    good = x.numpy()
    for other in (good[0], good[:, :4], np.tile(good, (2, 1, 1)), good.astype(int), good + 0j):
        with pytest.raises((ValueError, IndexError)):
            native.core().logs(plan, 1, [good, other], True)


@needs_core
def test_results_depend_on_neither_threads_nor_batch():
    manifold, (x, y) = make("flag"), frames(2, 500, 9, 3)
    expected = manifold.logmap(x, y)
    torch.set_num_threads(3)
    try:
        assert torch.equal(manifold.logmap(x, y), expected)
    finally:
        torch.set_num_threads(1)
    assert torch.equal(manifold.logmap(x[7], y[7]), expected[7])


@needs_core
@pytest.mark.parametrize("dtype", [F64, C128], ids=str)
@pytest.mark.parametrize("p", [2, 6])
def test_the_baseline_build_agrees(p, dtype, monkeypatch):
    manifold, (x, y) = make("flag", p), frames(2, 5, 13, p, dtype=dtype)
    expected = manifold.logmap(x, y)
    baseline = importlib.import_module("torch_stiefel_log.solvers._core")
    monkeypatch.setattr(native, "core", lambda: baseline)
    close(manifold.logmap(x, y), expected, 1e-8)


def distances(pairs):
    return tsl.Stiefel(options=NATIVE).dist(*pairs)


@needs_core
@pytest.mark.filterwarnings("ignore:.*fork.*", "ignore:This DataLoader will create")
def test_forked_workers(monkeypatch):
    """Only the core gets two threads: torch's own pool does not survive a fork."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    pairs = list(frames(3, 2, 200, 8, 4))
    expected = [distances(pair) for pair in pairs]
    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 60}
    loader = torch.utils.data.DataLoader(pairs, None, collate_fn=distances, **options)
    assert torch.equal(torch.stack(list(loader)), torch.stack(expected))


@needs_core
@pytest.mark.parametrize("count", [1, 200])
def test_an_interrupt_stops_an_endless_search(count):
    """The timer's thread can only run because the call releases the interpreter's lock."""
    manifold, x = tsl.Stiefel(options=tsl.SolverOptions(restarts=10**12)), frames(count, 8, 4)
    torch.set_num_threads(2)
    # A process that a script starts in the background ignores interrupts.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, _thread.interrupt_main).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            manifold.logmap(x, -x)
    finally:
        signal.signal(signal.SIGINT, handler)
        torch.set_num_threads(1)
    close(tsl.Stiefel().dist(x, x), 0)


def test_without_a_core_only_native_is_refused(monkeypatch):
    monkeypatch.setattr(native, "core", lambda: None)
    x = frames(5, 2)
    close(tsl.Stiefel().dist(x, x), 0)
    with pytest.raises(RuntimeError, match=r"needs the compiled core.*C\+\+17.*pip install"):
        tsl.Stiefel(options=NATIVE).logmap(x, x)
    with pytest.raises(ValueError, match="backend must be one of"):
        tsl.SolverOptions(backend="cpp")
