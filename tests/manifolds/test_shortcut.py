"""Small eager calls go straight to the core, and nothing but their time shows it."""

import inspect

import pytest
import torch

import torch_stiefel_log as tsl
from torch_stiefel_log.autograd.function import SmoothMap
from torch_stiefel_log.manifolds import shortcut
from torch_stiefel_log.solvers.core import builds

from ..support.public import tensors_of
from ..support.samples import C64, F32, F64, TORCH, cluster, each_kind, leaves, make, needs_core

pytestmark = needs_core
METHODS = [
    "expmap",
    "logmap",
    "proju",
    "egrad2rgrad",
    "component_inner",
    "expmap_transp",
    "parallel_transport",
]
each_method = pytest.mark.parametrize("name", METHODS)


@pytest.fixture
def maps(monkeypatch):
    """The maps that were evaluated, of which the shortcut needs none."""
    seen, evaluate = [], SmoothMap.evaluate
    monkeypatch.setattr(shortcut, "_kernels", {})
    monkeypatch.setattr(SmoothMap, "evaluate", lambda *z: seen.append(z[0]) or evaluate(*z))
    return seen


def arguments(manifold, name, dtype=F64, batch=()):
    x, y = cluster(manifold, *batch, 2, 6, 3, dtype=dtype).unbind(-3)
    drawn = {"x": x, "y": y, "u": torch.randn_like(x) / 4, "v": torch.randn_like(x)}
    parameters = inspect.signature(getattr(manifold, name)).parameters.values()
    return {each.name: drawn[each.name] for each in parameters if each.default is each.empty}


@each_method
@each_kind
@pytest.mark.parametrize(("dtype", "batch", "alpha0"), [(F64, (), 1), (F32, (2,), 3), (C64, (), 1)])
def test_the_results_are_the_full_routes(name, kind, dtype, batch, alpha0, maps):
    manifold = make(kind)
    manifold.alpha0 = alpha0
    named = arguments(manifold, name, dtype, batch)
    maps.clear()
    short = getattr(manifold, name)(*named.values())
    assert not maps
    full = getattr(manifold, name)(**named)
    assert maps
    assert type(short) is type(full)
    torch.testing.assert_close(tensors_of(short), tensors_of(full), atol=0, rtol=0)


@each_method
def test_what_needs_more_takes_the_full_route(name, maps, monkeypatch):
    manifold = tsl.Stiefel()
    method, tensors = getattr(manifold, name), list(arguments(manifold, name).values())
    method(*tensors)
    assert tensors_of(method(*leaves(*tensors)))[0].requires_grad
    assert tensors_of(method(*(z.bfloat16() for z in tensors)))[0].dtype == torch.bfloat16
    maps.clear()
    manifold.options = TORCH
    method(*tensors)
    assert maps
    maps.clear()
    manifold.options = tsl.SolverOptions()
    monkeypatch.setattr(builds, "load", lambda is_complex: None)
    method(*tensors)
    assert maps


def test_a_changed_alpha_is_seen():
    manifold = tsl.Stiefel(0.5)
    x, u = arguments(manifold, "expmap").values()
    manifold.expmap(x, u)
    manifold.alpha = 1.0
    assert torch.equal(manifold.expmap(x, u), tsl.Stiefel(1.0).expmap(x=x, u=u))
