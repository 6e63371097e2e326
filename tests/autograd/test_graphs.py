"""Whole graphs: the compiler, export, tracing and selective checkpointing."""

import functools
import io

import numpy as np
import pytest
import torch
from torch.utils import checkpoint

import torch_stiefel_log as tsl

from ..support.samples import C128, F64, close, cluster, each_kind, frames, leaves, make, tangents
from ..support.scripts import needs_inductor

needs_new_torch = pytest.mark.skipif(torch.__version__ < "2.13", reason="needs a newer torch")


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def all_layers():
    flag = tsl.Flag((1, 1))
    return torch.nn.Sequential(
        torch.nn.Linear(4, 4),
        tsl.nn.LeadingFrame(2),
        tsl.nn.FrameMap(flag, 6, 5),
        tsl.nn.FrechetConv2d(flag, 1, 1, (1, 2)),
        torch.nn.Flatten(-4, -3),
        tsl.nn.FrechetConv1d(tsl.Grassmann(), 1, 1, 2),
        tsl.nn.FrechetMeanPool(flag, weights=[1, 2], learnable=True),
        tsl.nn.BatchNorm(flag, 5, 2),
        tsl.nn.Log(flag, 5, 2),
        tsl.nn.Exp(flag, 5, 2),
        tsl.nn.PrototypeDistance(flag, 5, 2, 3),
    ).double()


def features(batch):
    return (torch.randn(batch, 1, 1, 1, 6, 4) + 0.1 * torch.randn(batch, 1, 1, 4, 6, 4)).double()


def check_like_eager(runner, eager, x):
    results = []
    for model in (runner, eager):
        output = model(x)
        results.append([output, *torch.autograd.grad(output.sin().sum(), list(model.parameters()))])
    for actual, expected in zip(*results, strict=True):
        close(actual, expected, 1e-7)


@needs_new_torch
@needs_inductor
def test_a_full_graph_with_changing_batch_sizes():
    model = all_layers()
    compiled = torch.compile(model, fullgraph=True)
    for batch in (2, 3):
        check_like_eager(compiled, model, features(batch))
    with torch.compiler.set_stance("fail_on_recompile"):
        check_like_eager(compiled, model, features(7))


@pytest.mark.skipif(torch.__version__ >= "2.13", reason="needs an older torch")
def test_an_old_compiler_breaks_the_graph_or_says_why_not():
    model = all_layers()
    with pytest.raises(RuntimeError, match=r"whole graphs need torch 2\.13"):
        torch.compile(model, fullgraph=True, backend="eager")(features(2))
    check_like_eager(torch.compile(model, backend="aot_eager"), model, features(2))


@needs_new_torch
@pytest.mark.parametrize("strict", [False, True])
def test_export(strict):
    model, file = all_layers(), io.BytesIO()
    sizes = [{0: torch.export.Dim("batch")}]
    program = torch.export.export(model, (features(4),), dynamic_shapes=sizes, strict=strict)
    check_like_eager(program.module(), model, features(3))
    torch.export.save(program, file)
    x = features(5)
    close(torch.export.load(file).module()(x), model(x))


@needs_new_torch
@each_kind
@pytest.mark.parametrize("dtype", [F64, C128], ids=str)
def test_every_method_compiles_whole(kind, dtype):
    manifold = make(kind, alpha0=2.0)

    def everything(points, u):
        x, y = points[0], points[1:]
        results = [
            *manifold.expmap_transp(x, u, u),
            *manifold.solve_log(x, y),
            manifold.geodesic(0.3, x, y),
            *manifold.geodesic_flow(0.3, x, u),
            manifold.parallel_transport(x, u, u),
            manifold.transp(x, y, u),
            manifold.egrad2rgrad(x, u),
            manifold.norm(x, u) + manifold.component_inner(x, u),
            manifold.projx(u),
            manifold.dist(x, y) + manifold.dist_lower_bound(x, y),
            tsl.frechet_mean(manifold, points, [1, 2, 3]),
        ]
        return sum((1 + 1.0 * result).abs().sum() for result in results)

    inputs = leaves(cluster(manifold, 3, 7, 3, dtype=dtype), 0.2 * torch.randn(7, 3, dtype=dtype))
    compiled = torch.compile(everything, fullgraph=True, backend="aot_eager")
    losses = compiled(*inputs), everything(*inputs)
    close(*losses, 1e-5)
    for actual, expected in zip(*(torch.autograd.grad(z, inputs) for z in losses), strict=True):
        close(actual, expected, 1e-7)


@needs_new_torch
def test_numpy_options_compile():
    options = tsl.SolverOptions(tolerance=np.float64(1e-9), restarts=np.int64(3))
    distance, (x, y) = tsl.Stiefel(np.float64(0.7), options=options).dist, frames(2, 5, 2)
    close(torch.compile(distance, fullgraph=True, backend="eager")(x, y), distance(x, y))


@needs_new_torch
def test_a_compiled_model_reports_bad_input_and_drift():
    layer = tsl.nn.Log(tsl.Stiefel(), 5, 2, dtype=F64)
    compiled, x = torch.compile(layer, fullgraph=True, backend="aot_eager"), frames(5, 2)
    with pytest.raises(ValueError, match="off the manifold"):
        compiled(2 * x)
    layer.base.data.mul_(2)
    with pytest.raises(ValueError, match=r"Log\.base has left"):
        compiled(x)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_func_transforms_inside_a_compiled_function():
    manifold, (x, y) = tsl.Stiefel(), frames(2, 3, 6, 2)
    gradients = torch.func.vmap(torch.func.grad(manifold.dist2))
    close(torch.compile(gradients, backend="aot_eager")(x, y), gradients(x, y))


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no TorchScript")
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_a_trace_holds_at_other_values():
    manifold, x = tsl.Stiefel(), frames(6, 2)
    u = tangents(manifold, x, 2.0)
    traced = torch.jit.trace(lambda x, u: manifold.expmap(x, u), (x, 0.01 * u))
    close(traced(x, u), manifold.expmap(x, u))
    model = all_layers()
    check_like_eager(torch.jit.trace(model, features(2)), model, features(2))


@pytest.mark.skipif(torch.__version__ < "2.5", reason="needs torch 2.5")
@pytest.mark.parametrize("saved", [[], ["mm", "bmm", "addmm", "baddbmm"], ["evaluate"]])
@pytest.mark.parametrize("method", ["logmap", "dist", "expmap"])
def test_selective_checkpointing(method, saved):
    def policy(context, operation, *arguments, **options):
        rule = checkpoint.CheckpointPolicy
        return (
            rule.MUST_SAVE if operation.__name__.split(".")[0] in saved else rule.PREFER_RECOMPUTE
        )

    manifold = make("flag", options=tsl.SolverOptions(backend="torch"))
    inputs = leaves(*frames(2, 3, 7, 3, dtype=C128))
    loss = lambda x, y: getattr(manifold, method)(x, y).real.sin().sum()  # noqa: E731
    contexts = functools.partial(checkpoint.create_selective_checkpoint_contexts, policy)
    saving = checkpoint.checkpoint(loss, *inputs, use_reentrant=False, context_fn=contexts)
    gradients = (torch.autograd.grad(z, inputs) for z in (saving, loss(*inputs)))
    for actual, expected in zip(*gradients, strict=True):
        close(actual, expected)


@needs_new_torch
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_linearize():
    manifold, (x, y) = tsl.Stiefel(), cluster(tsl.Stiefel(), 2, 6, 2)
    log, change = functools.partial(manifold.logmap, x), torch.randn_like(y)
    close(torch.func.linearize(log, y)[1](change), torch.func.jvp(log, (y,), (change,))[1])


@each_kind
def test_every_output_is_contiguous(kind):
    manifold = make(kind)
    points = cluster(manifold, 4, 3, 6, 3).mT.contiguous().mT.transpose(0, 1)
    x, y = points[:2]
    outputs = [
        tsl.nn.LeadingFrame(2)(points),
        tsl.nn.FrameMap(manifold, 6, 4, dtype=F64)(points),
        tsl.frechet_mean(manifold, points, dim=0),
        manifold.parallel_transport(x, y, y),
        *manifold.expmap_transp(x, y, y),
        *manifold.solve_log(points, y),
        *(method(points, y) for method in (manifold.proju, manifold.dist, manifold.inner)),
        manifold.projx(points),
    ]
    assert [output.is_contiguous() for output in outputs] == [True] * len(outputs)
