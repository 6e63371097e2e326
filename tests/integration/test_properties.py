"""Threads, units, ownership and modes, for every public function."""

import contextlib
import inspect
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad

import torch_stiefel_log as tsl

from ..support import public
from ..support.public import NAMES, call_of
from ..support.samples import C64, F32, F64, KINDS, close, each_backend, leaves

each_name = pytest.mark.parametrize("name", NAMES)


def test_every_public_name_is_covered():
    functions = {name for name in tsl.__all__ if inspect.isfunction(getattr(tsl, name))}
    takers = {name for name in functions if inspect.signature(getattr(tsl, name)).parameters}
    assert takers == public.FUNCTIONS.keys() | public.CHANGE_THEIR_ARGUMENT
    assert set(tsl.nn.__all__) == public.LAYERS.keys()


def with_gradients(call, tensors, weight=1.0):
    inputs = leaves(*tensors)
    results = call(*inputs)
    live = [each for each in results if each.requires_grad]
    probes = [weight * torch.arange(z.numel()).sin().view(z.shape).to(z) for z in live]
    gradients = torch.autograd.grad(live, inputs, probes, materialize_grads=True) if live else ()
    return [each.detach() for each in results], list(gradients)


@each_name
@each_backend
def test_threads_get_the_serial_result(name, backend):
    call = call_of(name, backend=backend)
    work = lambda _: [z for part in with_gradients(call, call.tensors.values()) for z in part]  # noqa: E731
    expected, interval = work(0), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            outcomes = list(pool.map(work, range(3)))
    finally:
        sys.setswitchinterval(interval)
    for outcome in outcomes:
        for actual, wanted in zip(outcome, expected, strict=True):
            close(actual, wanted, 1e-12)


@each_name
@settings(max_examples=3)
@given(
    kind=st.sampled_from(KINDS),
    dtype=st.sampled_from([F32, F64, C64]),
    backend=st.sampled_from(["auto", "torch"]),
)
def test_units_do_not_matter(name, kind, dtype, backend):
    """That holds for the arguments that have a degree, and for every cotangent."""
    torch.manual_seed(0)
    call = call_of(name, kind, dtype, backend)
    expected, gradients = with_gradients(call, call.tensors.values())

    def check(actual, wanted, factor):
        for ours, theirs in zip(actual, wanted, strict=True):
            tolerance = (1e-7 if dtype == F64 else 1e-3) * (1 + float(theirs.abs().max()))
            close(ours / factor, theirs, tolerance)

    for unit in (1e-30, 1e30):
        check(with_gradients(call, call.tensors.values(), unit)[1], gradients, unit)
        for argument, degree in call.degrees.items():
            scaled = call.tensors | {argument: unit * call.tensors[argument]}
            results, slopes = with_gradients(call, scaled.values())
            check(results, expected, unit**degree)
            own = list(scaled).index(argument)
            check(slopes[own : own + 1], gradients[own : own + 1], unit ** (degree - 1))


@each_name
@each_backend
@pytest.mark.parametrize("kind", ["stiefel", "flag"])
def test_results_own_their_memory(name, kind, backend):
    call = call_of(name, kind, backend=backend)
    before = [each.clone() for each in call.tensors.values()]
    results = call()
    assert results
    assert all(each.is_contiguous() for each in results)
    held = call.function.parameters() if isinstance(call.function, torch.nn.Module) else ()
    taken = {each.untyped_storage().data_ptr() for each in (*call.tensors.values(), *held)}
    assert taken.isdisjoint(each.untyped_storage().data_ptr() for each in results)
    assert all(map(torch.equal, call.tensors.values(), before))


class Module(torch.nn.Module):
    def __init__(self, call):
        super().__init__()
        self.function = call.function

    def forward(self, *tensors):
        results = self.function(*tensors)
        return results if isinstance(results, torch.Tensor) else public.tensors_of(results)[0]


def by_jvp(function, x):
    return torch.func.jvp(function, (x,), (x.cos(),))[1]


def by_duals(function, x):
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(function(forward_ad.make_dual(x, x.cos()))).tangent
    return torch.zeros(()) if tangent is None else tangent


def by_backward(function, x):
    (x,) = leaves(x)
    loss = function(x).sin().sum()
    return torch.autograd.grad(loss, x)[0] if loss.requires_grad else torch.zeros(())


TRANSFORMS = {
    "call": lambda function, x: function(x),
    "backward": by_backward,
    "jvp": by_jvp,
    "duals": by_duals,
    "grad": lambda function, x: torch.func.grad(lambda z: function(z).sin().sum())(x),
    "vmap": lambda function, x: torch.func.vmap(function)(torch.stack([x, x.flip(0)])),
}
GRAPHS = {
    "compile": lambda module, _: torch.compile(module, backend="aot_eager"),
    "export": lambda module, inputs: torch.export.export(module, inputs).module(),
    "trace": lambda module, inputs: torch.jit.trace(module, inputs, check_trace=False),
}
# Their work depends on their values, which a graph cannot hold.
FITS = {"interpolate", "interpolate_grid", "tangent_pca", "kmeans", "average_states"}
# The compiler takes seconds for each name, so `make soak` has the others.
QUICK = {"dist2", "interpolate"}


def unoptimised(graph):
    """TorchScript's own optimiser drops tangents, with or without this library."""
    return torch.jit.optimized_execution(False) if graph == "trace" else contextlib.nullcontext()


@pytest.mark.skipif(torch.__version__ < "2.13", reason="needs a newer torch")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "graph"),
    [
        pytest.param(
            name, graph, marks=[pytest.mark.slow] * (graph == "compile" and name not in QUICK)
        )
        for name in NAMES
        for graph in GRAPHS
    ],
)
def test_a_transform_of_a_graph_is_eagers(name, graph):
    """Only a fit may refuse a graph or vmap, and only dual numbers may be refused by a graph."""
    if graph == "trace" and not hasattr(torch.jit, "trace"):
        pytest.skip("this torch has no TorchScript")
    torch.compiler.reset()
    call = call_of(name)
    module, (first, *fixed) = Module(call).eval(), call.tensors.values()
    # It is built at other values than it runs at.
    others = tuple(call_of(name).tensors.values())
    try:
        built = GRAPHS[graph](module, others)
    except RuntimeError:
        if name in FITS:
            return
        raise
    for label, transform in TRANSFORMS.items():
        if label == "vmap" and name in FITS:
            continue
        expected = transform(lambda z: module(z, *fixed), first)
        try:
            with unoptimised(graph):
                actual = transform(lambda z: built(z, *fixed), first)
        except RuntimeError as error:
            if label == "duals" and re.search("Dual numbers|forward mode AD", str(error)):
                continue
            raise
        torch.testing.assert_close(actual, expected, msg=label)
