"""`parametrize` and `unconstrain`, and the layouts that they share with `constrain`."""

import copy
import functools
import io
import math
import pickle

import geotorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import polar
from torch import nn
from torch.nn.utils import parametrizations, prune

import torch_stiefel_log as tsl

import geoopt

from ..support.networks import (
    MODULES,
    WHOLE_GRAPHS,
    drift,
    fit,
    geodesic_end,
    is_plain,
    output,
    small_network,
    warns_once,
)
from ..support.samples import C64, C128, F32, F64, KINDS, close, frames, make

each_function = pytest.mark.parametrize("function", [tsl.constrain, tsl.parametrize])
SPECTRA = ["ones", "fixed"]


def holder(weight):
    module = nn.Module()
    module.weight = nn.Parameter(weight.clone())
    return module


def shake(module, size=0.3):
    with torch.no_grad():
        for free in module.parametrizations.parameters():
            free.add_(size * torch.randn_like(free))


def mlp(spectrum="ones", **options):
    model = nn.Sequential(nn.Linear(4, 7), nn.Tanh(), nn.Linear(7, 3))
    tsl.parametrize(model, "*.weight", spectrum=spectrum, **options)
    return model


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [F64, C128])
def test_the_weight_is_the_geodesic_from_the_nearest_frame(kind, dtype):
    manifold, old = make(kind), torch.randn(7, 3, dtype=dtype)
    moved = tsl.parametrize(module := holder(old), "weight", manifold)
    base, (free,) = torch.from_numpy(polar(old.numpy())[0]), module.parameters()
    assert moved == {"weight": pytest.approx(float((base - old).norm()))}
    close(free.detach(), 0, 0)
    shake(module)
    close(module.weight, geodesic_end(manifold, base, manifold.proju(base, free)))

    def weight(z):
        return torch.func.functional_call(module.parametrizations.weight, {"0.free": z}, ())

    assert torch.autograd.gradcheck(weight, free.detach().requires_grad_(), fast_mode=True)


@given(
    shape=st.sampled_from([(6, 2), (2, 6), (4, 4), (4, 2, 3), (2, 1)]),
    heads=st.sampled_from([1, 2]),
    dtype=st.sampled_from([F32, F64, C64]),
    kind=st.sampled_from(["full", "zero", "rank one", "ties"]),
    scale=st.sampled_from([1e-20, 1, 1e20]),
)
def test_a_fixed_spectrum_starts_unchanged_and_stays(shape, heads, dtype, kind, scale):
    def spectrum(weight):
        return torch.linalg.svdvals(weight.to(C128).reshape(heads, shape[0] // heads, -1) / scale)

    full, ties = torch.randn(shape, dtype=dtype), torch.eye(shape[0], math.prod(shape[1:]))
    kinds = {"full": full, "zero": 0 * full, "rank one": full[:1].expand(shape)}
    old = scale * kinds.get(kind, ties.flip(0).view(shape).to(dtype))
    module = holder(old)
    has_zero_head = not old.reshape(heads, -1).any(1).all()
    with warns_once("is zero, or has a head", count=int(has_zero_head)):
        assert tsl.parametrize(module, "weight", heads=heads, spectrum="fixed") == {"weight": 0}
    close(module.weight / scale, old / scale, 3e-6)
    shake(module)
    close(spectrum(module.weight), spectrum(old), 1e-5)


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize(("kind", "spectrum"), [*((k, "ones") for k in KINDS), (None, "fixed")])
def test_modules_train_and_come_back_plain(name, kind, spectrum):
    build, pattern, heads, shape = MODULES[name]
    module, plain, x = build(), build(), torch.randn(shape)
    manifold = kind and make(kind)
    names = list(tsl.parametrize(module, pattern, manifold, heads=heads, spectrum=spectrum))
    optimiser = torch.optim.Adam(module.parameters(), 0.02)
    losses = fit(optimiser, lambda: output(module, x).sin().sum(), 5)
    assert losses[-1] < losses[0]
    expected = output(module, x)
    close(output(copy.deepcopy(module), x), expected, 0)
    assert tsl.unconstrain(module) is module
    assert spectrum == "fixed" or max(drift(module.get_parameter(n), heads) for n in names) < 1e-5
    assert list(module.state_dict()) == list(plain.state_dict())
    assert is_plain(module)
    close(output(module, x), expected, 0)


@each_function
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("shape", "heads"), [((3, 6, 4), 1), ((2, 2, 4, 6), 2), ((6, 6), 3)])
def test_stacked_and_transposed_weights(function, transposed, shape, heads):
    def blocks(weight):
        matrices = weight.detach().mT if transposed else weight.detach()
        return matrices.reshape(-1, matrices.shape[-2] // heads, matrices.shape[-1])

    module = holder(old := torch.randn(shape, dtype=F64))
    function(module, "weight", heads=heads, stacked=True, transposed=transposed)
    close(blocks(module.weight), torch.stack([torch.tensor(polar(z)[0]) for z in blocks(old)]))
    followed = tsl.follow_geodesics(torch.optim.Adam(module.parameters(), 0.05), module)
    for optimiser in (followed, geoopt.optim.RiemannianAdam(module.parameters(), 0.05)):
        losses = fit(optimiser, lambda: (module.weight * old).sum(), 3)
        assert losses[-1] < losses[0] + 1e-9
        assert max(map(drift, blocks(module.weight))) < 1e-10


@pytest.mark.parametrize("shape", [(6, 3), (3, 6)])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_gain_starts_at_the_least_squares_fit_and_is_learned(shape, transposed):
    old = torch.randn(shape, dtype=F64)
    module = holder(old.T if transposed else old)
    tsl.parametrize(module, "weight", transposed=transposed, gain=True)
    frame = torch.from_numpy(polar(old.numpy())[0])
    gains = torch.linalg.lstsq(frame.unsqueeze(-1), old.unsqueeze(-1)).solution[..., 0]
    close(module.weight.T if transposed else module.weight, gains * frame)
    losses = fit(torch.optim.Adam(module.parameters(), 0.05), lambda: module.weight.norm(), 20)
    assert losses[-1] < 0.8 * losses[0]


def test_a_zero_weight_with_a_gain_starts_at_zero_and_trains():
    module = holder(torch.zeros(6, 2))
    with pytest.raises(ValueError, match=r'zero.*start="random", and gain=True') as caught:
        tsl.parametrize(module, "weight", gain=True)
    assert "fixed" not in str(caught.value)
    with pytest.raises(ValueError, match='spectrum="fixed"'):
        tsl.parametrize(holder(torch.ones(6, 2)), "weight")
    assert tsl.parametrize(module, "weight", start="random", gain=True) == {"weight": 0}
    assert fit(torch.optim.SGD(module.parameters(), 0.1), lambda: module.weight.sum(), 2)[1] < 0


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_an_assignment_moves_the_base(spectrum):
    layer = mlp(spectrum)[0]
    shake(layer)
    new = frames(7, 4) if spectrum == "ones" else torch.randn(7, 4)
    layer.weight = new
    for bad in (torch.randn(4, 7), new * math.nan):
        with pytest.raises(ValueError, match=r"0\.weight"):
            layer.weight = bad
    close(layer.weight, new.float(), 1e-5)
    assert not any(free.any() for free in layer.parametrizations.parameters())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # the compiler's own
def test_an_embedding_with_sparse_gradients_trains():
    tsl.parametrize(table := nn.Embedding(9, 3, sparse=True), "weight")
    for run in (table, torch.compile(table, backend="eager", fullgraph=WHOLE_GRAPHS)):
        optimiser = torch.optim.Adam(table.parameters())
        losses = fit(optimiser, lambda run=run: run(torch.tensor(1)).sum(), 3)
        assert losses[-1] < losses[0]


def test_an_embedding_with_sparse_gradients_works_under_torch_func():
    def loss(table, free):
        lent = {"parametrizations.weight.0.free": free}
        return torch.func.functional_call(table, lent, torch.arange(3)).sin().sum()

    tables = [nn.Embedding(9, 3, sparse=sparse) for sparse in (False, True)]
    for table in tables:
        tsl.parametrize(table, "weight")
        table.load_state_dict(tables[0].state_dict())
    free = 0.1 * torch.randn(2, 9, 3)
    for job in (
        lambda f: torch.func.grad(f)(free[0]),
        lambda f: torch.func.jvp(f, (free[0],), (free[1],))[1],
        lambda f: torch.func.vmap(f)(free),
    ):
        close(*(job(functools.partial(loss, table)) for table in tables), 1e-6)


@each_function
@pytest.mark.parametrize("kind", [nn.Embedding, nn.EmbeddingBag])
def test_a_padding_row_gets_a_warning_unless_it_is_frozen(function, kind):
    with warns_once(r"^weight has a padding_idx.*Mask"):
        function(kind(9, 3, padding_idx=0), "weight")
    function(kind(9, 3, padding_idx=0).requires_grad_(False), "weight")


@pytest.mark.parametrize(("name", "value"), [("gain", 1.0), ("stacked", 4), ("transposed", "no")])
def test_a_number_in_place_of_a_switch_gets_a_warning(name, value):
    with pytest.warns(UserWarning, match=f"{name} is a switch, so {value!r} counts as True"):
        tsl.parametrize(nn.Linear(3, 4), "weight", **{name: value})


@pytest.mark.parametrize("left_out", ["base", "singular_values", "right_base", "base_gain"])
def test_a_buffer_on_meta_is_named(left_out):
    layer, x = mlp("fixed", gain=True)[0], torch.randn(4)
    skeleton = copy.deepcopy(layer).to("meta")
    lent = dict(layer.named_parameters()) | dict(layer.named_buffers())
    close(torch.func.functional_call(skeleton, lent, x), layer(x), 0)
    del lent[f"parametrizations.weight.0.{left_out}"]
    with pytest.raises(ValueError, match=f"buffer {left_out} is on the meta device"):
        torch.func.functional_call(skeleton, lent, x)


def test_the_cache_tells_copies_apart():
    layers = [mlp()[0]]
    for _ in range(2):
        layers.append(copy.deepcopy(layers[-1]))
        shake(layers[-1])
    expected = [layer.weight for layer in layers]
    with nn.utils.parametrize.cached():
        torch.testing.assert_close([layer.weight for layer in layers], expected, atol=0, rtol=0)
        assert layers[1].weight is layers[1].weight


def test_copies_stack_into_an_ensemble():
    models, x = [mlp()[0]], torch.randn(4)
    models.append(copy.deepcopy(models[0]))
    shake(models[1])
    skeleton, states = copy.deepcopy(models[0]).to("meta"), torch.func.stack_module_state(models)
    outputs = torch.vmap(lambda state: torch.func.functional_call(skeleton, state, x))(states)
    close(outputs, torch.stack([model(x) for model in models]), 1e-6)


@pytest.mark.parametrize("half", [0, 1])
def test_unconstraining_half_of_a_tie_keeps_the_tie(half):
    original = nn.Sequential(nn.Embedding(9, 3), nn.Linear(3, 9, bias=False))
    original[1].weight = original[0].weight
    tsl.parametrize(original, "0.weight")
    assert is_plain(tsl.unconstrain(copy.deepcopy(original[half])))
    for model in (copy.deepcopy(original), original):
        assert all(map(nn.utils.parametrize.is_parametrized, model))
        tsl.unconstrain(model[half])
        assert model[0].weight is model[1].weight
        assert is_plain(model)


def test_a_weight_with_gains_keeps_its_value_when_assigned_it():
    layer = mlp(gain=True)[0]
    shake(layer, 0.1)
    layer.weight = (value := layer.weight.detach())
    close(layer.weight, value, 1e-5)


def test_a_map_under_another_parametrization_is_not_left_behind_in_silence():
    model, x = mlp(), torch.randn(4)
    nn.utils.parametrize.register_parametrization(model[0], "weight", nn.Tanh())
    expected = model(x)
    with pytest.raises(ValueError, match=r"0\.weight has another.*remove_parametrizations"):
        tsl.unconstrain(model)
    nn.utils.parametrize.remove_parametrizations(model[0], "weight")
    assert is_plain(tsl.unconstrain(model))
    close(model(x), expected, 0)


@each_function
def test_a_tied_weight_stays_tied(function):
    model = nn.Sequential(nn.Embedding(9, 3), nn.Linear(3, 9, bias=False))
    model[1].weight = model[0].weight
    assert list(function(model, "1.weight")) == ["1.weight"]
    model = copy.deepcopy(model)
    assert len(list(model.parameters())) == 1
    optimiser = tsl.follow_geodesics(torch.optim.Adam(model.parameters(), 0.1), model)
    fit(optimiser, lambda: model(torch.tensor([1, 2])).sin().sum(), 3)
    assert torch.equal(model[0].weight, model[1].weight)
    tsl.unconstrain(model, "0.weight")
    assert model[0].weight is model[1].weight
    assert is_plain(model)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("is_converted_after", [False, True])
def test_half_precision_rounds_only_the_result(dtype, is_converted_after):
    old = torch.randn(40, 40).to(dtype)
    for spectrum in SPECTRA:
        module = holder(old.float() if is_converted_after else old)
        tsl.parametrize(module, "weight", spectrum=spectrum)
        assert module.to(dtype).weight.dtype == dtype
        if spectrum == "fixed":
            close(module.weight.float(), old.float(), 1e-5)
        shake(module, 0.05)
        assert torch.equal(module.weight, copy.deepcopy(module).float().weight.to(dtype))


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_copies_conversions_autocast_and_graphs(spectrum):
    model, x = mlp(spectrum, gain=True), torch.randn(5, 4)
    shake(model[0])
    weight, expected = model[0].weight, model(x)
    close(copy.deepcopy(model).double()(x.double()), expected, 1e-5)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(model[0].weight, weight)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=WHOLE_GRAPHS)(x)
    gradients = (torch.autograd.grad(y.sum(), model.parameters()) for y in (compiled, expected))
    torch.testing.assert_close(*gradients)
    # Deep copies share the class on which torch keeps the weight.
    close(tsl.unconstrain(copy.deepcopy(model))(x), model(x), 0)


def test_a_scaled_step_that_overflows_is_skipped():
    model, scaler, x = mlp("fixed"), torch.amp.GradScaler("cpu"), torch.randn(5, 4)
    optimiser, before = torch.optim.SGD(model.parameters(), 0.1), model(x)
    scaler.scale(math.inf * model(x).sum()).backward()
    scaler.step(optimiser)
    assert torch.equal(model(x), before)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("assign", [False, True])
def test_a_run_resumed_on_meta_equals_an_unbroken_one(spectrum, assign):
    def run(model, optimiser):
        fit(optimiser, lambda: model(x).sin().sum(), 3)
        return model(x)

    model, x, file = mlp(spectrum, gain=True), torch.randn(5, 4), io.BytesIO()
    run(model, optimiser := torch.optim.AdamW(model.parameters(), 0.1))
    torch.save([model.state_dict(), optimiser.state_dict()], file)
    states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    with torch.device("meta"):
        resumed = mlp(spectrum, gain=True)
    assert resumed[0].weight.shape == (7, 4)
    (resumed if assign else resumed.to_empty(device="cpu")).load_state_dict(
        states[0], assign=assign
    )
    other = torch.optim.AdamW(resumed.parameters())
    other.load_state_dict(states[1])
    assert torch.equal(run(resumed, other), run(model, optimiser))


def test_a_base_that_was_never_loaded_is_named():
    model = mlp()
    model[2].parametrizations.weight[0].base.zero_()
    with pytest.raises(ValueError, match=r"2\.weight cannot be computed.*assign the weight"):
        model(torch.randn(4))
    model[2].weight = torch.randn(3, 7)
    assert model(torch.randn(4)).isfinite().all()


@each_function
@pytest.mark.parametrize("other", [parametrizations.orthogonal, geotorch.orthogonal])
@pytest.mark.parametrize("shape", [(6, 3), (3, 6), (4, 4), (2, 5, 3)])
def test_another_librarys_frames_are_taken_over(function, other, shape):
    module = holder(torch.randn(shape, dtype=F64))
    other(module, "weight")
    old = module.weight.detach()
    assert function(module, "*") == {"weight": pytest.approx(0, abs=1e-9)}
    close(module.weight, old)
    assert is_plain(tsl.unconstrain(module))
    assert module.weight.requires_grad


def prepared_with(name):
    model = nn.Sequential(nn.Linear(3, 8), nn.Linear(8, 3))
    {
        "nothing": lambda: None,
        "constrain": lambda: tsl.constrain(model, "1.weight"),
        "parametrize": lambda: tsl.parametrize(model, "1.weight", gain=True),
        "weight_norm": lambda: parametrizations.weight_norm(model[1]),
        "prune": lambda: prune.identity(model[1], "weight"),
        "nan": lambda: model[1].weight.data.fill_(math.nan),
    }[name]()
    return model


@pytest.mark.parametrize(
    ("function", "before", "options", "message"),
    [
        (tsl.parametrize, "nothing", {"pattern": "*.wieght"}, "matches no parameter"),
        (tsl.unconstrain, "constrain", {"pattern": "*.wieght"}, "matches no parameter"),
        (tsl.parametrize, "nothing", {"pattern": "*"}, r"0\.bias.*vector"),
        (tsl.parametrize, "nothing", {"spectrum": "free"}, "spectrum must be one of"),
        (tsl.parametrize, "nothing", {"spectrum": "fixed", "start": "random"}, "as it is"),
        (tsl.parametrize, "nothing", {"spectrum": "fixed", "manifold": make("flag")}, "Stiefel"),
        (tsl.parametrize, "nothing", {"heads": 2}, "does not divide the 3 rows"),
        (tsl.parametrize, "nan", {"spectrum": "fixed"}, r"1\.weight holds NaN"),
        (tsl.parametrize, "constrain", {}, r"1\.weight is constrained.*unconstrain"),
        (tsl.parametrize, "parametrize", {}, "other settings.*unconstrain"),
        (tsl.constrain, "parametrize", {}, r"1\.weight is parametrized.*unconstrain"),
        (tsl.constrain, "weight_norm", {}, "remove_parametrizations"),
        (tsl.parametrize, "weight_norm", {}, "remove_parametrizations"),
        (tsl.parametrize, "prune", {}, r"prune\.remove"),
    ],
)
def test_a_refusal_changes_nothing_and_its_remedy_works(function, before, options, message):
    model = prepared_with(before)
    state, printed = pickle.dumps(model.state_dict()), repr(model)
    with pytest.raises(ValueError, match=message) as caught:
        function(model, **{"pattern": "*.weight"} | options)
    torch.testing.assert_close(model.state_dict(), pickle.loads(state), equal_nan=True)
    assert repr(model) == printed
    assert type(model[0].weight) is nn.Parameter
    remedies = {
        "unconstrain(": lambda: tsl.unconstrain(model, "1.weight"),
        "remove_param": lambda: nn.utils.parametrize.remove_parametrizations(model[1], "weight"),
        "prune.remove": lambda: prune.remove(model[1], "weight"),
    }
    for words, remedy in remedies.items():
        if words in str(caught.value):
            remedy()
            assert list(function(model, "*.weight")) == ["0.weight", "1.weight"]


def test_a_second_call_does_nothing_and_a_frozen_weight_stays_frozen():
    model = mlp()
    free = list(model.parameters())
    assert tsl.parametrize(model, "*.weight") == {"0.weight": 0, "2.weight": 0}
    assert all(a is b for a, b in zip(free, model.parameters(), strict=True))
    frozen = nn.Linear(3, 4).requires_grad_(False)
    tsl.parametrize(frozen, "weight", spectrum="fixed")
    assert not any(each.requires_grad for each in frozen.parameters())
    assert [each.requires_grad for each in tsl.unconstrain(frozen).parameters()] == [False] * 2


def test_unconstrain_keeps_the_parameter_and_the_other_weights():
    model, x = small_network(), torch.randn(5, 4)
    first = model[0].weight
    tsl.unconstrain(model, "0.weight")
    assert model[0].weight is first
    assert [type(each.weight) for each in model[::2]] == [nn.Parameter, geoopt.ManifoldParameter]
    fit(tsl.follow_geodesics(torch.optim.Adam(model.parameters(), 0.1), model), model(x).sum, 1)
    assert drift(model.eval()[2].weight) < 1e-5 < drift(first)
    model(x)
    assert is_plain(tsl.unconstrain(model))


@pytest.mark.parametrize("name", ["NestedProjection", "SubspaceClassifier", "PrototypeDistance"])
def test_our_own_layers_can_be_parametrized_and_keep_their_frames(name):
    layer = getattr(tsl.nn, name)(flag := tsl.Flag((1, 1)), 5, 2, 3)
    x = frames(3, 5, 2, dtype=F32) if name == "PrototypeDistance" else torch.randn(3, 4, 5)
    with pytest.raises(ValueError, match="needs orthonormal frames"):
        tsl.parametrize(layer, layer._learned, gain=True)
    tsl.parametrize(layer, layer._learned)
    layer.reset_parameters()
    losses = fit(torch.optim.Adam(layer.parameters(), 0.05), lambda: layer(x).sin().sum(), 5)
    assert losses[-1] < losses[0]
    expected = layer(x)
    assert getattr(tsl.unconstrain(layer), layer._learned).manifold is flag
    close(layer(x), expected, 1e-6)
