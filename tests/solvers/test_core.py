"""The compiled core as a good citizen of the process."""

import _thread
import importlib.util
import math
import signal
import threading

import numpy as np
import pytest
import torch

import torch_stiefel_log as tsl
from torch_stiefel_log.solvers import core
from torch_stiefel_log.solvers.core import builds
from torch_stiefel_log.solvers.core.plan import plan_for

from ..support.samples import (
    C128,
    F32,
    F64,
    NATIVE,
    TORCH,
    close,
    cluster,
    each_kind,
    frames,
    leaves,
    make,
    needs_core,
)
from ..support.scripts import not_on_windows, run_python


@needs_core
@each_kind
def test_distances_between_shared_tall_frames_agree(kind):
    points = torch.cat([cluster(make(kind, 2), 30, 2000, 2), frames(4, 2000, 2)])
    points[0] = -points[-1]
    x, y = points[:17, None], points[17:]
    close(make(kind, 2).dist(x, y), make(kind, 2, options=TORCH).dist(x, y))


@needs_core
def test_means_converge_where_members_are_nearly_in_their_span():
    """There the cost is noisy, and a descent that forgets it stalls for one set in a hundred."""
    manifold, points = tsl.Stiefel(2.0, options=NATIVE), frames(500, 6, 3, 2)
    mean = tsl.frechet_mean(manifold, points)
    close(manifold.logmap(mean.unsqueeze(1), points).mean(1), 0, 1e-8)


@needs_core
def test_torch_gets_only_the_items_that_the_core_declines(monkeypatch):
    declined, redo = [], core.redo

    def spy(results, where, *rest):
        declined.append(where.nonzero().tolist())
        return redo(results, where, *rest)

    monkeypatch.setattr(core, "redo", spy)
    manifold, (points,) = make("flag"), leaves(frames(20, 4, 9, 3, dtype=F32))
    mean = tsl.frechet_mean(manifold, points)
    manifold.logmap(mean, points[:, 0]).sum().backward()
    assert declined == []
    x, u = points.detach(), torch.randn_like(points)
    u[7, 2] *= 200
    close(manifold.expmap(x, u), make("flag", options=TORCH).expmap(x, u), 1e-4)
    assert declined[0] == [[7, 2]]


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


def give_up(*_):
    return [torch.tensor(2.0)] * 7


@needs_core
@pytest.mark.parametrize("alpha", [1e-12, 1e-3, 50.0, 1e12])
@pytest.mark.parametrize("blocks", [(), (1, 2)])
@pytest.mark.parametrize("n", [3, 4, 9])
def test_extreme_problems_end_with_a_true_residual(n, blocks, alpha):
    manifold = tsl.Flag(blocks, alpha) if blocks else tsl.Stiefel(alpha)
    x = torch.eye(n, 3, dtype=F64)
    y = torch.stack([x, x[:, [1, 2, 0]], x * torch.tensor([-1, -1, 1]), x.roll(3, 0), frames(n, 3)])
    results = core.run(
        "logs",
        manifold._geometry(x),
        manifold._settings(),
        (x[None], y),
        give_up,
        wants_tangents=True,
    )
    tangent, arrived = results[0], results[4] < 1e-10
    assert arrived[0]
    if 1e-6 < alpha < 1e6:
        close(manifold.dist_lower_bound(manifold.expmap(x, tangent[arrived]), y[arrived]), 0, 1e-8)


@needs_core
@pytest.mark.parametrize("operation", ["exp", "project", "squared_norm"])
def test_a_step_copies_nothing_from_another_device(operation):
    manifold, x = tsl.Stiefel(), torch.empty(2, 5, 2, device="meta")  # a copy would raise
    given = manifold._geometry(x), manifold._settings(), (x, x)
    assert core.run(operation, *given, lambda x, _: [x])[0] is x


@needs_core
def test_the_core_checks_shapes_for_itself():
    manifold, x = tsl.Stiefel(), frames(2, 5, 2)
    plan = plan_for(builds.load(False), manifold._geometry(x), manifold._settings(), 5, 2, F64)
    good = x.numpy()
    for other in (good[0], good[:, :4], np.tile(good, (2, 1, 1)), good.astype(int), good + 0j):
        with pytest.raises((ValueError, IndexError)):
            builds.load(False).logs(plan, 1, [good, other], wants_tangents=True)


@needs_core
def test_a_weight_that_the_core_has_read_can_still_be_freed():
    """FSDP frees a gathered weight by resizing its storage."""
    x, u = frames(6, 2), torch.nn.Parameter(torch.randn(6, 2, dtype=F64))
    tsl.Stiefel(options=NATIVE).expmap(x, u).sum().backward()
    assert u.untyped_storage().resize_(0).nbytes() == 0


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
@pytest.mark.skipif(torch.backends.cpu.get_cpu_capability() != "AVX512", reason="no AVX-512")
@pytest.mark.parametrize("dtype", [F32, F64, C128])
@pytest.mark.parametrize(("n", "p"), [(5, 5), (100, 8), (203, 12), (44, 20), (101, 41)])
def test_products_agree_with_and_without_avx512(n, p, dtype):
    manifold, points = (
        tsl.Stiefel(0.8, options=NATIVE),
        cluster(tsl.Stiefel(), 2, n, p, dtype=dtype),
    )
    build, results = builds.load(dtype.is_complex), []
    for is_used in (False, True):
        build.use_avx512(is_used)
        log = manifold.logmap(*points)
        results.append(torch.stack([log, manifold.expmap(points[0], log / 2)]))
    close(*results, 1e-6 if dtype == F32 else 1e-12)


@needs_core
def test_an_older_processor_gets_the_baseline_or_torch():
    """torch is told that there is no AVX2, and no such build may then be loaded."""
    program = (
        "import sys, torch, torch_stiefel_log as tsl;"
        "x = torch.eye(4, 2); print(f'{tsl.Stiefel().dist(x, -x):.4f}', tsl.has_core(),"
        "[name for name in sys.modules if name.endswith('_avx2')])"
    )
    has_baseline = importlib.util.find_spec(f"{core.__name__}._real_baseline") is not None
    output = run_python("-c", program, env={"ATEN_CPU_CAPABILITY": "default"})
    assert f"3.1416 {has_baseline} []" in output


def distances(pairs):
    return tsl.Stiefel(options=NATIVE).dist(*pairs)


@needs_core
@not_on_windows("it has no fork")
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
def test_an_interrupt_stops_a_long_search(count):
    """The timer's thread can only run because the call releases the interpreter's lock."""
    manifold, x = tsl.Stiefel(0.1, options=tsl.SolverOptions(restarts=10**6)), frames(count, 8, 4)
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
    monkeypatch.setattr(builds, "load", lambda is_complex: None)
    assert not tsl.has_core()
    x = frames(5, 2)
    close(tsl.Stiefel().dist(x, x), 0)
    with pytest.raises(RuntimeError, match=r"needs the compiled core.*C\+\+17.*pip install"):
        tsl.Stiefel(options=NATIVE).logmap(x, x)
    with pytest.raises(ValueError, match="backend must be one of"):
        tsl.SolverOptions(backend="cpp")
