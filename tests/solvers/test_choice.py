"""Which back end takes a call."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torch_stiefel_log as tsl
from torch_stiefel_log.solvers import core
from torch_stiefel_log.solvers.core import builds
from torch_stiefel_log.solvers.core.choice import SOLVES, STEPS, Call, prefers_core

from ..support.samples import C64, C128, F32, F64, NATIVE, TORCH, cluster, frames, needs_core

calls = st.builds(
    Call,
    operation=st.sampled_from([*STEPS, *SOLVES]),
    on_cpu=st.booleans(),
    dtype=st.sampled_from([F32, F64, C64, C128]),
    n=st.sampled_from([8, 64, 768, 30000]),
    p=st.sampled_from([1, 2, 8]),
    items=st.sampled_from([0, 1, 7, 256, 10**5]),
    threads=st.sampled_from([1, 2, 64]),
    has_avx2=st.booleans(),
)


def call(operation, items, n, p, **changes):
    return Call(operation, True, F32, n, p, items, 1, True)._replace(**changes)


@pytest.mark.parametrize(
    ("taken", "left"),
    [
        (call("exp", 48, 768, 32), call("exp", 48, 768, 33)),
        (call("logs", 4, 512, 96, dtype=F64), call("logs", 4, 512, 96)),
        (call("logs", 4, 512, 48), call("subspace_logs", 4, 512, 48)),
        (call("project", 1, 64, 8, dtype=C64), call("project", 4096, 64, 8, dtype=C64)),
        (call("exp", 64, 64, 1), call("exp", 4096, 64, 1)),
        (call("exp", 16, 4096, 32, threads=16), call("exp", 1, 4096, 32, threads=16)),
        (call("logs", 1, 256, 32, has_avx2=False), call("logs", 64, 256, 32, has_avx2=False)),
        (call("logs", 320, 16, 3, on_cpu=False), call("logs", 4096, 64, 8, on_cpu=False)),
    ],
    ids=["width", "precision", "subspaces", "complex64", "columns", "threads", "build", "device"],
)
def test_each_field_can_decide(taken, left):
    assert prefers_core(taken)
    assert not prefers_core(left)


@given(calls)
def test_only_a_solve_is_copied_from_a_device(call):
    if prefers_core(call._replace(on_cpu=False)):
        assert call.operation in SOLVES
        assert call.items * call.n * call.p < 10**6
        assert prefers_core(call._replace(on_cpu=True))


@given(calls)
def test_the_core_gets_one_small_frame_and_no_very_wide_one(call):
    assert prefers_core(call._replace(on_cpu=True, items=1, n=8))
    assert not prefers_core(call._replace(n=1024, p=512))


@needs_core
def test_the_table_has_each_operation_of_the_core():
    offered = {name for name in dir(builds.load(False)) if not name.startswith("_")}
    others = {"Plan", "set_tables", "use_avx512", "has_avx2"}
    assert offered - others == {*STEPS, *SOLVES} - {"subspace_logs"}


@pytest.fixture
def asked(monkeypatch):
    seen = []
    monkeypatch.setattr(core, "prefers_core", seen.append)  # which answers no
    return seen


@needs_core
def test_a_call_counts_its_broadcast_items(asked):
    points = cluster(tsl.Stiefel(), 3, 4, 6, 2, dtype=F32)
    asked.clear()
    tsl.Grassmann().logmap(points[:, :1], points[:1])
    assert asked[0][:6] == ("subspace_logs", True, F32, 6, 2, 12)
    tsl.frechet_mean(tsl.Stiefel(), points)
    assert {each.items for each in asked if each.operation == "means"} == {12}


@needs_core
@pytest.mark.parametrize("options", [NATIVE, TORCH])
def test_a_named_back_end_does_not_consult_the_table(options, asked):
    tsl.Stiefel(options=options).logmap(*frames(2, 9, 2))
    assert not asked


def test_both_paths_are_two_at_any_width(both_paths, request):
    x = frames(300, 300)
    build = core._build_for("exp", tsl.Stiefel()._settings(), (x, x))
    assert (build is not None) == (request.node.callspec.params["both_paths"] == "core")
