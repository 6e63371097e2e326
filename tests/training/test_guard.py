"""A constrained weight that leaves its manifold gets one warning, whose remedy works."""

import contextlib
import copy
import functools
import gc
import io
import pickle
import warnings
import weakref

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.optim.optimizer import _global_optimizer_pre_hooks
from torch.utils import checkpoint

import torch_stiefel_log as tsl
from torch_stiefel_log.training import drift as drift_module

import geoopt

from ..support.networks import WHOLE_GRAPHS, drift, fit, is_plain, small_network, warns_once
from ..support.samples import close
from ..support.scripts import needs_inductor

X = torch.randn(5, 4, generator=torch.Generator().manual_seed(0))
needs_graphs = pytest.mark.skipif(not WHOLE_GRAPHS, reason="needs a newer torch")


def train(model, steps=30, follow=True, forward=None):
    optimiser = torch.optim.Adam(model.parameters(), 0.02)
    if follow:
        tsl.follow_geodesics(optimiser, model)
    fit(optimiser, lambda: (forward or model)(X).sin().sum(), steps)


def pickled(model):
    return pickle.loads(pickle.dumps(model))


def use_in_every_way(model):
    train(model)
    model.eval()(X)
    model.train().state_dict()


@pytest.fixture
def products(monkeypatch):
    seen, product = [], drift_module.gram_error
    monkeypatch.setattr(drift_module, "gram_error", lambda x: seen.append(1) or product(x))
    return seen


def test_an_optimiser_that_is_not_followed_gets_one_warning_and_no_hook():
    model = small_network()
    fit(torch.optim.AdamW([model[0].bias]), lambda: model(X).sum(), 50)
    with warns_once(r"0\.weight, 2\.weight have left.*drift of 0\.\d+, 0\.\d+.*follow_geodesics"):
        train(model, 60, follow=False)
        model.eval()(X)
        model.state_dict()
    use_in_every_way(tsl.project_(model))
    with warns_once("have left"):
        train(model, follow=False)
    assert not _global_optimizer_pre_hooks


USES = {
    "training": lambda model: [model(X) for _ in range(24)],
    "evaluation": lambda model: model.eval()(X),
    "state": lambda model: model.state_dict(),
    "a part": lambda model: model[0].eval()(X),
    "a part's state": lambda model: model[0].state_dict(),
    "a copy": lambda model: copy.deepcopy(model).eval()(X),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_each_use_checks_with_a_limit_that_follows_the_dtype(use, dtype):
    model = small_network()
    train(model, 3)
    for module in (model.to(dtype), model[0]):
        module.register_forward_pre_hook(lambda _, x: x[0].to(dtype))
    USES[use](model)
    model.train()(X)
    model[0].weight.data *= 1.001 if dtype.itemsize > 2 else 1.02
    with warns_once(r"^0\.weight has left.*parametrize.*project_"):
        USES[use](model)
    USES[use](tsl.project_(model))


def test_a_load_is_checked_in_the_next_forward():
    model = small_network()
    train(model, 3)
    model.load_state_dict({"2.weight": torch.randn(3, 7)}, strict=False)
    with warns_once(r"^2\.weight"):
        model(X)


def test_a_weight_that_is_read_without_a_call():
    model = nn.Sequential(nn.MultiheadAttention(4, 1))
    tsl.constrain(model, "*.out_proj.weight")
    model[0].out_proj.weight.data *= 2
    with warns_once(r"0\.out_proj\.weight"):
        model[0].eval()(X, X, X)


@pytest.mark.parametrize("build", [small_network, lambda: tsl.nn.NestedProjection(flag(), 4, 2)])
def test_checks_are_rare(build, products):
    model = build()
    train(model, 30)
    for run in (lambda: train(model, 96), torch.no_grad()(lambda: [model(X) for _ in range(96)])):
        products.clear()
        run()
        assert 4 <= len(products) / (2 if build is small_network else 1) <= 5


@pytest.mark.parametrize("then", ["a part", "a moved part", "a write"])
def test_the_inner_guards_take_over_from_the_models(then):
    model = nn.Sequential(nn.Sequential(layer := nn.Linear(4, 4)), nn.Tanh()).eval()
    tsl.constrain(model, "0.0.weight")
    for _ in range(3):
        model(X)
    if then == "a moved part":
        model.insert(0, nn.Tanh())
    run, count = {"a part": (layer, 24), "a moved part": (model, 48), "a write": (model, 1)}[then]
    (layer.weight.detach() if then == "a write" else layer.weight.data).mul_(2)
    with warns_once(r"^0\.0\.weight has left"):
        for _ in range(count):
            run(X)


def test_a_wide_weight_is_measured_only_after_a_change(products):
    model, x = nn.Sequential(nn.Linear(64, 64)).eval(), torch.ones(64)
    tsl.constrain(model, "0.weight")
    for _ in range(72):
        model(x)
    assert len(products) == 1
    model[0].weight.data[0, 0] += 1e-3  # which torch does not count as a write
    with warns_once(r"^0\.weight has left"):
        for _ in range(24):
            model(x)


@pytest.mark.parametrize(
    ("dtype", "limit"),
    [(torch.float32, 1e-4), (torch.float16, 3 / 1024), (torch.bfloat16, 3 / 128)],
)
@pytest.mark.parametrize("n", [8, 300])
@pytest.mark.parametrize("share", [0.5, 2])
def test_the_limit_holds_for_one_direction_at_any_width(dtype, limit, n, share):
    tsl.constrain(layer := nn.Linear(n, n), "weight")
    weight, direction = layer.weight.data, torch.ones(n, 1) / n**0.5
    weight -= (1 - (1 - share * limit) ** 0.5) * weight @ direction @ direction.T
    with warns_once("has left", count=int(share > 1)):
        layer.to(dtype).state_dict()


@given(p=st.integers(1, 40), rank=st.integers(1, 3), is_complex=st.booleans())
def test_the_drift_is_the_spectral_norm(p, rank, is_complex):
    """Sixteen steps reach three quarters of it, unless the start is all but orthogonal."""
    factor = torch.randn(2, p, rank, dtype=torch.complex64 if is_complex else torch.float32)
    error = factor * torch.randn(rank) @ factor.mH
    exact = float(torch.linalg.matrix_norm(error, 2).max())
    assert 0.75 * exact <= drift_module.spectral_norm(error, 0) <= 1.001 * exact


def test_constrain_leaves_no_drift_that_hides_in_small_entries():
    layer = nn.Linear(100, 100)
    layer.weight.data = torch.eye(100) + 4e-6
    assert tsl.constrain(layer, "weight")["weight"] > 1e-4
    layer.state_dict()


def flag():
    return tsl.Flag((1, 1))


@pytest.mark.parametrize("name", ["NestedProjection", "SubspaceClassifier"])
@pytest.mark.parametrize("is_compiled", [False, pytest.param(True, marks=needs_graphs)])
def test_a_layer_on_vectors_raises_at_once_after_a_load(name, is_compiled):
    layer, x = getattr(tsl.nn, name)(flag(), 4, 2, 1), X[None]
    run = torch.compile(layer, fullgraph=True, backend="aot_eager") if is_compiled else layer
    expected = run(x)
    layer.load_state_dict({layer._learned: 2 * layer.state_dict()[layer._learned]}, strict=False)
    for _ in range(2):
        with pytest.raises(ValueError, match=rf"{name}\.\w+ has left.*project_"):
            run(x)
    tsl.project_(layer)
    close(run(x), expected, 1e-5)


@needs_graphs
@pytest.mark.parametrize(
    "backend", ["aot_eager", pytest.param("inductor", marks=[pytest.mark.slow, needs_inductor])]
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_model_is_guarded_in_one_graph(backend):
    model = small_network()
    compiled = torch.compile(model, fullgraph=True, backend=backend)

    def twice(x):
        return compiled(x) + compiled(2 * x)

    train(model, forward=twice)
    with torch.compiler.set_stance("fail_on_recompile"), warns_once("0.weight, 2.weight"):
        train(model, follow=False, forward=compiled)
    tsl.project_(model)
    compiled(X)
    model[2].weight.data *= 2
    with warns_once(r"^2\.weight"):
        compiled.eval()(X)


@needs_graphs
def test_a_compiled_step_that_is_not_followed():
    model = small_network()
    step = torch.compile(torch.optim.SGD(model.parameters(), 0.1).step, backend="eager")
    with warns_once("follow_geodesics"):
        for _ in range(24):
            model(X).sum().backward()
            step()


@needs_graphs
@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_check_does_not_disturb_selective_checkpointing(is_compiled):
    model = small_network()
    expected = torch.autograd.grad(copy.deepcopy(model)(x := X.clone().requires_grad_()).sum(), x)
    saved = [torch.ops.aten.mm.default, torch.ops.aten.bmm.default, torch.ops.aten.addmm.default]
    context = functools.partial(checkpoint.create_selective_checkpoint_contexts, saved)

    def run(z):
        return checkpoint.checkpoint(model, z, use_reentrant=False, context_fn=context)

    run = torch.compile(run, backend="aot_eager", fullgraph=True) if is_compiled else run
    for _ in range(26):
        close(torch.autograd.grad(run(x).sum(), x)[0], expected[0], 1e-6)


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight


def legacy_weight_norm(layer):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        nn.utils.weight_norm(layer)
    return lambda: nn.utils.remove_weight_norm(layer)


def pruned(layer):
    prune.l1_unstructured(layer, "weight", 0.5)
    return lambda: prune.remove(layer, "weight")


def doubled(layer):
    nn.utils.parametrize.register_parametrization(layer, "weight", Doubled())
    return lambda: nn.utils.parametrize.remove_parametrizations(layer, "weight")


@pytest.mark.parametrize("meddle", [legacy_weight_norm, pruned, doubled])
@pytest.mark.parametrize("remedy", ["constrain", "unconstrain"])
def test_a_weight_that_something_else_computes(meddle, remedy):
    model = small_network()
    remove = meddle(model[0])
    with warns_once(r"^0\.weight has left.*now computes it.*constrain again.*unconstrain"):
        train(model)
    if remedy == "constrain":
        remove()
        tsl.constrain(model, "0.weight")
    else:
        tsl.unconstrain(model)
    use_in_every_way(model)
    assert drift(model[0].weight) < 1e-5 if remedy == "constrain" else remove() and is_plain(model)


def test_torchs_weight_norm_works_after_unconstrain():
    model = small_network()
    parametrizations.weight_norm(tsl.unconstrain(model, "0.weight")[0])
    use_in_every_way(model)
    assert drift(model[2].weight) < 1e-5 < drift(model[0].weight)


def fewer_heads(model):
    model[0].weight, model[0].bias = nn.Parameter(model[0].weight[:2].clone()), None
    model[1] = nn.Linear(2, 3)


def fewer_columns(model):
    model[0].weight.data = model[0].weight.data[:, :3]
    model[0].register_forward_pre_hook(lambda _, x: x[0][:, :3])


def new_module(model):
    model[0] = nn.Linear(4, 4)


@pytest.mark.parametrize("change", [fewer_heads, fewer_columns, new_module])
@pytest.mark.parametrize("remedy", [tsl.constrain, tsl.unconstrain])
def test_a_weight_that_was_replaced_or_reshaped(change, remedy):
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 3))
    tsl.constrain(model, "0.weight", heads=2)
    change(model)
    with warns_once(r"^0\.weight has left.*replaced or reshaped"):
        train(model)
    remedy(model, "0.weight")
    use_in_every_way(model)
    assert (drift(model[0].weight) < 1e-5) == (remedy is tsl.constrain)


def test_a_module_that_was_only_wrapped_moved_or_copied_gets_no_warning():
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 4))
    tsl.constrain(model, "[013].weight")
    model[0], model[3] = nn.Sequential(model[0]), copy.deepcopy(model[3])
    model[1], model[2] = model[2], model[1]
    use_in_every_way(model)
    assert drift(model[2].weight) < 1e-5


@pytest.mark.parametrize("through", [lambda model: model, copy.deepcopy, pickled])
def test_a_deleted_modules_successor_is_not_blamed_but_a_new_module_is(through):
    model = nn.Sequential(*(nn.Sequential(nn.Linear(4, 4)) for _ in range(3)))
    tsl.constrain(model, "1.0.weight")
    model = through(model)
    del model[1]
    use_in_every_way(model.append(nn.Tanh()))
    model[1][0] = nn.Linear(4, 4)
    with warns_once("replaced"):
        model.state_dict()


def test_an_assigned_parameter_is_checked_on_its_own_manifold():
    tsl.constrain(model := nn.Sequential(nn.Linear(4, 8)), "0.weight", heads=2)
    model[0].weight = geoopt.ManifoldParameter(torch.eye(8, 4), tsl.Stiefel())
    model.state_dict()
    use_in_every_way(model)
    with warns_once("followed step"):
        train(model, follow=False)


@pytest.mark.parametrize("lends_all", [False, True])
def test_lending_leaves_the_models_own_weights_guarded(lends_all):
    model = small_network()
    lent = dict(model.named_parameters()) if lends_all else {}
    lent["2.weight"] = torch.ones(3, 7)
    with warns_once(r"^0\.weight has left"):
        train(model, follow=False, forward=lambda x: torch.func.functional_call(model, lent, x))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
@pytest.mark.skipif(not hasattr(torch.ao, "quantization"), reason="torch has dropped it")
def test_torchs_own_quantisation_runs_and_comes_back_plain():
    if torch.backends.quantized.engine == "none":
        pytest.skip("this build of torch has no quantised kernels")
    quantised = torch.ao.quantization.quantize_dynamic(model := small_network(), {nn.Linear})
    close(quantised(X), model(X).detach(), 0.1)
    assert is_plain(tsl.unconstrain(quantised))


@pytest.mark.parametrize("build", [small_network, lambda: tsl.nn.NestedProjection(flag(), 4, 2)])
def test_a_borrowed_parameter_is_untouched(build):
    model = build().eval()
    lent = {name: nn.Parameter(z.detach().clone()) for name, z in model.named_parameters()}
    close(torch.func.functional_call(model, lent, X), model(X), 0)
    model.load_state_dict(lent, assign=True)
    model(X)
    assert {type(each) for each in lent.values()} == {nn.Parameter}
    assert geoopt.ManifoldParameter in map(type, model.parameters())


def test_a_borrowed_weight_is_not_ours_to_warn_of_or_to_take_a_manifold_from():
    model, other = small_network().eval(), nn.Linear(4, 7)
    torch.func.functional_call(model[0], dict(other.named_parameters()), X)
    tsl.constrain(other, "weight", tsl.Grassmann())
    torch.func.functional_call(model[0], dict(other.named_parameters()), X)
    model[0].weight = nn.Parameter(model[0].weight.data)
    model(X)
    assert model[0].weight.manifold.name == "Stiefel"


@needs_graphs
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_a_quantised_weight_keeps_its_class_and_saves():
    from torchao.quantization import Int8WeightOnlyConfig, quantize_

    model = small_network().eval()
    expected = model(X)
    quantize_(model, Int8WeightOnlyConfig())
    kind = type(model[0].weight)
    close(model(X), expected, 0.05)
    assert type(model[0].weight) is kind
    torch.save(model.state_dict(), file := io.BytesIO())
    assert b"geoopt" not in file.getvalue()


def test_a_model_is_freed_without_the_collector():
    with contextlib.ExitStack() as stack:
        gc.disable()
        stack.callback(gc.enable)
        model = small_network()
        model.eval()(X)
        weight = weakref.ref(model[0].weight)
        del model
        assert weight() is None
