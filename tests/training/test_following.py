"""`follow_geodesics`, against geodesics from the differential equation's closed form."""

import copy
import inspect
import io
import math
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torch_stiefel_log as tsl
from torch_stiefel_log.training.tags import untag

import geoopt

from ..support.counting import Count
from ..support.networks import drift, fit, geodesic_end, small_network, warns_once
from ..support.samples import C128, F32, F64, KINDS, close, frames, make

OPTIMISERS = {
    "SGD": lambda weights: torch.optim.SGD(weights, 0.1, momentum=0.9),
    "Adam": lambda weights: torch.optim.Adam(weights, 0.05, foreach=True),
    "AdamW": lambda weights: torch.optim.AdamW(weights, 0.05, weight_decay=0.1),
    "fused": lambda weights: torch.optim.AdamW(weights, 0.05, fused=True),
    "RMSprop": lambda weights: torch.optim.RMSprop(weights, 0.01),
}
if hasattr(torch.optim, "Muon"):
    OPTIMISERS["Muon"] = lambda weights: torch.optim.Muon([w for w in weights if w.ndim == 2])


def followed(name, model):
    return tsl.follow_geodesics(OPTIMISERS[name](list(model.parameters())), model)


@given(
    kind=st.sampled_from(KINDS),
    shape=st.sampled_from([(4, 1), (3, 3), (5, 3), (2, 11, 3), (70, 50), (60, 60)]),
    alpha=st.sampled_from([0.2, 0.5, 1.0, 2.0]),
    dtype=st.sampled_from([F32, F64, C128]),
    rate=st.sampled_from([0, 1e-6, 1e-3, 0.05, 0.5, 4]),
)
@pytest.mark.usefixtures("both_paths")
def test_sgd_takes_the_exact_geodesic(kind, shape, alpha, dtype, rate):
    manifold, x = make(kind, shape[-1], alpha), frames(2, *shape, dtype=dtype)
    weights = nn.ParameterList(geoopt.ManifoldParameter(z.clone(), manifold) for z in x)
    gradients = torch.randn_like(x)
    for weight, gradient in zip(weights, gradients.clone(), strict=True):
        weight.grad = gradient
    tsl.follow_geodesics(torch.optim.SGD(weights, rate), weights).step()
    x, gradients = manifold.projx(x.to(C128)), gradients.to(C128)
    expected = geodesic_end(manifold, x, -rate * manifold.proju(x, gradients))
    atol = (1 + rate * shape[-1]) * (3e-6 if dtype == F32 else 1e-10)
    close(torch.stack(list(weights)).detach().to(C128), expected, atol)


@pytest.mark.parametrize("name", OPTIMISERS)
def test_any_optimisers_change_becomes_a_geodesic(name):
    model, x, manifold = small_network().double(), torch.randn(9, 4, dtype=F64), tsl.Stiefel()
    tsl.project_(model)
    by_hand = [nn.Parameter(weight.detach().clone()) for weight in model.parameters()]
    optimiser, plain = followed(name, model), OPTIMISERS[name](by_hand)
    assert tsl.follow_geodesics(optimiser, model) is optimiser
    for _ in range(4):
        model.zero_grad()
        model(x).sin().sum().backward()
        for mine, theirs in zip(by_hand, model.parameters(), strict=True):
            mine.grad = theirs.grad.clone()
        views = [(w.data, w.grad) if len(w) == 7 else (w.data.T, w.grad.T) for w in by_hand[::2]]
        starts = [frame.clone() for frame, _ in views]
        for frame, gradient in views:
            gradient.copy_(manifold.proju(frame, gradient))
        plain.step()
        optimiser.step()
        for (frame, _), start in zip(views, starts, strict=True):
            frame.copy_(geodesic_end(manifold, start, manifold.proju(start, frame - start)))
    for mine, theirs in zip(by_hand, model.parameters(), strict=True):
        close(theirs.detach(), mine.detach(), 1e-9)


def test_the_memory_layout_changes_nothing():
    model = nn.Sequential(nn.Conv2d(16, 16, 3), nn.Conv2d(16, 16, 3), nn.Conv2d(16, 70, 2)).double()
    model.append(nn.Linear(1, 3).double()).append(nn.Linear(3, 5).double())
    tsl.constrain(model, "*.weight")
    other, x = copy.deepcopy(model), torch.randn(2, 16, 6, 6, dtype=F64)
    other.to(memory_format=torch.channels_last)
    other[4].weight.data = other[4].weight.data.T.contiguous().T
    for each in (model, other):
        fit(followed("SGD", each), lambda each=each: each(x).sin().mean(), 6)
    assert other[0].weight.is_contiguous(memory_format=torch.channels_last)
    torch.testing.assert_close(other.state_dict(), model.state_dict())


DECAYING = [
    kind
    for kind in vars(torch.optim).values()
    if inspect.isclass(kind) and "weight_decay" in inspect.signature(kind).parameters
]


@pytest.mark.parametrize("kind", DECAYING)
@pytest.mark.parametrize("is_mixed", [False, True])
def test_decay_moves_no_frame_and_still_shrinks_the_rest(kind, is_mixed):
    def start():
        weights = [each for each in model.parameters() if is_mixed or each is model[0].weight]
        return weights, kind(weights, lr=0.05, weight_decay=0.1)

    model = nn.Sequential(nn.Linear(4, 7, False), nn.Linear(7, 3, False))
    plain = copy.deepcopy(model)
    tsl.constrain(model, "0.weight")
    frame, (weights, optimiser) = model[0].weight.detach().clone(), start()
    tsl.follow_geodesics(optimiser, model)
    for each in (optimiser, kind(plain.parameters(), lr=0.05, weight_decay=0.1)):
        fit(each, lambda: 0 * (model(frame) + plain(frame)).sum(), 20)
    close(model[0].weight.detach(), frame, 1e-5)
    assert not is_mixed or torch.equal(model[1].weight, plain[1].weight)
    (group,) = optimiser.param_groups
    assert (group["weight_decay"], list(map(id, group["params"]))) == (0.1, list(map(id, weights)))


class Noisy(torch.optim.SGD):
    fails = False

    @torch.no_grad()
    def step(self):
        super().step()
        if self.fails:
            raise MemoryError
        for weight in self.param_groups[-1]["params"]:
            weight.add_(0.03)


def test_the_outermost_step_of_a_subclass_is_the_geodesic_also_after_an_error():
    torch.optim.SGD([torch.zeros(1)])  # which gives the base class hooks of its own
    layer, manifold = nn.Linear(3, 7).double(), tsl.Stiefel()
    tsl.constrain(layer, "weight")
    optimiser = tsl.follow_geodesics(Noisy(layer.parameters(), 0.1, weight_decay=0.1), layer)
    layer.weight.grad, optimiser.fails = torch.zeros_like(layer.weight), True
    with pytest.raises(MemoryError):
        optimiser.step()
    assert len(optimiser.state_dict()["param_groups"]) == 1
    optimiser.fails = False
    for _ in range(2):
        x, gradient = layer.weight.detach().clone(), torch.randn_like(layer.weight)
        layer.weight.grad = gradient.clone()
        optimiser.step()
        step = manifold.proju(x, 0.03 - 0.1 * gradient)
        close(layer.weight.detach(), geodesic_end(manifold, x, step))


def test_a_step_hook_that_came_earlier_sees_the_frame():
    model, seen = small_network(), []
    optimiser = torch.optim.Adam(model.parameters(), 0.1)
    optimiser.register_step_post_hook(lambda *_: seen.append(drift(model[0].weight)))
    fit(tsl.follow_geodesics(optimiser, model), lambda: model(torch.randn(3, 4)).sum(), 3)
    assert len(seen) == 3
    assert max(seen) < 1e-5


def test_other_optimisers_are_refused_with_the_reason():
    model = small_network()
    with pytest.raises(ValueError, match=r"several times in a step.*strong_wolfe"):
        tsl.follow_geodesics(torch.optim.LBFGS(model.parameters()), model)
    with pytest.raises(ValueError, match="follow geodesics already"):
        tsl.follow_geodesics(geoopt.optim.RiemannianAdam(model.parameters()), model)
    with pytest.raises(TypeError, match=r"must be a torch\.nn\.Module"):
        tsl.follow_geodesics(model, torch.optim.SGD(model.parameters()))


def with_closure(model, optimiser, x):
    optimiser.step(lambda: model(x).sum().backward())


def with_named_closure(model, optimiser, x):
    optimiser.step(closure=lambda: model(x).sum().backward())


def accumulated(model, optimiser, x):
    for part in x.split(2):
        model(part).sum().backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1e3)
    optimiser.step()


def scaled(model, optimiser, x):
    scaler = torch.amp.GradScaler("cpu")
    for factor in (math.inf, 1):  # the first step is skipped
        optimiser.zero_grad()
        scaler.scale(factor * model(x).sum()).backward()
        scaler.step(optimiser)
        scaler.update()


def in_low_precision(model, optimiser, x):
    model(x).sum().backward()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            optimiser.step()
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", ["AdamW", "fused"])
@pytest.mark.parametrize(
    "step", [with_closure, with_named_closure, accumulated, scaled, in_low_precision]
)
def test_each_way_to_step_gives_the_plain_loops_result(step, name):
    model, x = small_network(), torch.randn(6, 4)
    other = copy.deepcopy(model)
    fit(followed(name, model), lambda: model(x).sum(), 3)
    optimiser = followed(name, other)
    for _ in range(3):
        optimiser.zero_grad()
        step(other, optimiser, x)
    close(other(x), model(x), 1e-4)


def test_a_resumed_run_with_groups_and_a_schedule_equals_an_unbroken_one():
    def start():
        model = small_network()
        optimiser = torch.optim.AdamW(model[0].parameters(), 0.1)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: 0.8**step)
        return model, tsl.follow_geodesics(optimiser, model), schedule

    def run(model, optimiser, schedule):
        for _ in range(5):
            fit(optimiser, lambda: model(x).sin().sum(), 1)
            schedule.step()
        return model(x)

    x, file, parts, resumed = torch.randn(6, 4), io.BytesIO(), start(), start()
    run(*parts)
    torch.save([part.state_dict() for part in parts], file)
    file.seek(0)
    for part, state in zip(resumed, torch.load(file, weights_only=True), strict=True):
        part.load_state_dict(state)
    assert torch.equal(run(*resumed), run(*parts))

    model, optimiser, _ = parts
    before = model[2].weight.detach().clone()
    optimiser.add_param_group({"params": model[2].parameters(), "lr": 0.3})
    fit(optimiser, lambda: model(x).sum(), 2)
    assert drift(model[2].weight) < 1e-5 < (model[2].weight - before).norm()


@pytest.mark.parametrize("poison", [math.nan, math.inf])
@pytest.mark.usefixtures("both_paths")
def test_a_step_that_is_not_finite_is_named_and_undone(poison):
    model = nn.Sequential(nn.Linear(2, 5, False), nn.Linear(2, 5, False))
    tsl.constrain(model, "*")
    before = copy.deepcopy(model)
    for weight in model.parameters():
        weight.grad = torch.randn_like(weight)
    model[1].weight.grad[2, 1] = poison
    with pytest.raises(ValueError, match=r"^1\.weight: the step is not finite"):
        followed("Adam", model).step()
    assert torch.equal(model[1].weight, before[1].weight)
    assert drift(model[0].weight) < 1e-6 < (model[0].weight - before[0].weight).norm()


@pytest.mark.usefixtures("both_paths")
def test_a_step_removes_the_drift_of_one_weight_in_a_stack():
    model = nn.Sequential(*(nn.Linear(3, 9, False) for _ in range(3)))
    tsl.constrain(model, "*")
    model[1].weight.data *= 1.001
    for weight in model.parameters():
        weight.grad = torch.randn_like(weight)
    followed("Adam", model).step()
    assert max(map(drift, model.parameters())) < 1e-6


@pytest.mark.usefixtures("both_paths")
def test_a_weight_that_is_no_frame_stops_the_step():
    model, x = small_network(), torch.randn(3, 4)
    model[2].weight.data *= 2
    with pytest.raises(ValueError, match=r"2\.weight: off the manifold.*project_"):
        fit(followed("SGD", model), lambda: model(x).sum(), 1)
    tsl.project_(model)
    with pytest.raises(ValueError, match="half precision"):
        fit(followed("SGD", model.bfloat16()), lambda: model(x.bfloat16()).sum(), 1)


def stepped_once():
    model = small_network()
    optimiser = followed("SGD", model)
    fit(optimiser, lambda: model(torch.ones(4)).sum(), 1)
    return model, optimiser


class Trainer:
    def __init__(self):
        self.model, self.optimiser = stepped_once()

    def update(self):
        self.optimiser.step()

    def train_step(self):
        self.optimiser.step()


@pytest.mark.parametrize("method", [Trainer.update, Trainer.train_step])
def test_a_small_drift_is_repaired_and_a_large_one_raises_whoever_calls(method):
    trainer = Trainer()
    first, second = trainer.model[0].weight.data, trainer.model[2].weight.data
    with warns_once(r"^0\.weight has left.*drift of 0\.36.*parametrize"):
        for _ in range(2):
            first *= 0.8
            method(trainer)
            assert drift(first) < 1e-5
    before = first.mul_(0.8).clone()
    second[0] = 0
    with pytest.raises(ValueError, match=r"^2\.weight: off the manifold"):
        method(trainer)
    assert torch.equal(first, before)


def test_even_a_small_drift_stops_the_first_step():
    model = small_network()
    model[0].weight.data *= 0.9
    with pytest.raises(ValueError, match="project_"):
        fit(followed("SGD", model), lambda: model(torch.ones(4)).sum(), 1)


@pytest.mark.parametrize("follows_first", [False, True])
def test_a_subclass_keeps_its_schedule(follows_first):
    model = small_network()
    optimiser = Noisy(model.parameters(), 0.1)
    if follows_first:
        tsl.follow_geodesics(optimiser, model)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.5)
    fit(tsl.follow_geodesics(optimiser, model), lambda: model(torch.ones(4)).sum(), 2)
    schedule.step()  # which warns if it has seen no step
    assert drift(model[0].weight) < 1e-5


def test_a_frame_that_has_lost_its_tag_is_still_followed():
    model, optimiser = stepped_once()
    untag(model[0].weight)
    optimiser.step()
    assert drift(model[0].weight) < 1e-5


def test_the_layers_frames_follow_and_other_manifolds_get_one_warning():
    layer, x = tsl.nn.PrototypeDistance(make("flag"), 6, 3, 4), frames(5, 6, 3, dtype=F32)
    layer.ball = geoopt.ManifoldParameter(torch.zeros(2), geoopt.PoincareBall())
    layer.flat = geoopt.ManifoldParameter(torch.zeros(2))
    with warns_once(r"^ball: on a manifold.*second optimiser"):
        optimiser = tsl.follow_geodesics(torch.optim.SGD(layer.parameters(), 0.05), layer)
    losses = fit(optimiser, lambda: layer(x).sum() + layer.ball.sum(), 4)
    assert losses[-1] < losses[0]
    assert drift(layer.prototypes.flatten(0, 1), 4) < 1e-5
    close(layer.ball.detach(), -0.2, 1e-6)
    layer.late = geoopt.ManifoldParameter(torch.eye(3)[0], geoopt.Sphere())
    optimiser.add_param_group({"params": [layer.late]})
    with warns_once(r"^late: on a manifold"):
        fit(optimiser, lambda: layer(x).sum(), 2)


@pytest.mark.parametrize(
    "other",
    [
        {"manifold": tsl.Stiefel(alpha=2.0)},
        {"manifold": tsl.Grassmann()},
        {"manifold": tsl.Flag((1, 2))},
        {"heads": 4},
        {"transposed": True},
        {"stacked": True},
    ],
)
def test_weights_of_one_shape_each_step_by_their_own_settings(other):
    def trained(settings, gradients):
        model = nn.ParameterList(start.clone() for _ in settings)
        for index, each in enumerate(settings):
            tsl.constrain(model, str(index), **{"heads": 2} | each)
            model[index].grad = gradients[index].clone()
        followed("SGD", model).step()
        return list(model)

    start, *gradients = torch.randn(3, 12, 6, 3, dtype=F64)
    if "manifold" in other:
        start, gradients = start[:, 0], [each[:, 0] for each in gradients]
    alone = trained([{}], gradients) + trained([other], gradients[1:])
    torch.testing.assert_close(trained([{}, other], gradients), alone)


def test_a_step_does_not_depend_on_other_living_models():
    def calls():
        seen = []
        sys.setprofile(lambda *_: seen.append(1))
        try:
            optimiser.step()
        finally:
            sys.setprofile(None)
        return len(seen)

    _, optimiser = stepped_once()
    optimiser.param_groups[0]["lr"] = 0.0
    alone = min(calls() for _ in range(3))  # the collector may add some
    others = [small_network() for _ in range(10)]
    assert min(calls() for _ in range(3)) == alone, others


@pytest.mark.parametrize("n", [200_000, pytest.param(10**7, marks=pytest.mark.slow)])
@pytest.mark.usefixtures("both_paths")
def test_a_tall_smooth_frame_steps_as_in_double_precision(n):
    """Plain sums over these rows are off by 1e-3 and more, which a step would take for drift."""
    t = (torch.arange(n, dtype=F64)[:, None] + 0.5) / n
    x = torch.cos(math.pi * t * torch.arange(3))
    x, gradient = x / (x * x).sum(0).sqrt(), torch.sin(t * torch.tensor([2, 5, 9])) / n**0.5
    ends = []
    for dtype in (F32, F64):
        model = nn.ParameterList([x.to(dtype, copy=True)])
        assert tsl.constrain(model, "0") == {"0": 0}
        model[0].grad = gradient.to(dtype, copy=True)
        followed("SGD", model).step()
        ends.append(model.state_dict()["0"].double())  # at which the guard is quiet
    assert float((ends[0] - ends[1]).norm()) < 1e-5 < 0.01 < float((ends[1] - x).norm())


@pytest.mark.usefixtures("both_paths")
def test_the_work_depends_on_the_shapes_and_not_on_the_count():
    def work(count):
        model = nn.Sequential(*(nn.Linear(*sides, False) for sides in count * [(4, 40), (40, 4)]))
        tsl.constrain(model, "*")
        for weight in model.parameters():
            weight.grad = torch.ones_like(weight)
        optimiser = tsl.follow_geodesics(torch.optim.SGD(model.parameters(), foreach=True), model)
        with Count() as counted:
            optimiser.step()
        return counted.operations, counted.reads

    work(1)  # fills the caches
    assert work(2) == work(30)


@pytest.mark.parametrize("steps", [1000, pytest.param(100_000, marks=pytest.mark.slow)])
@pytest.mark.usefixtures("both_paths")
def test_single_precision_does_not_drift(steps):
    model = nn.Sequential(nn.Linear(8, 64, False), nn.Linear(64, 64, False))
    tsl.constrain(model, "*")
    optimiser, worst = tsl.follow_geodesics(torch.optim.Adam(model.parameters()), model), 0
    for step in range(steps):
        for weight in model.parameters():
            weight.grad = torch.randn_like(weight) + 0.3
        optimiser.step()
        if step % 20 == 0:
            worst = max(worst, *map(drift, model.parameters()))
    assert worst < 1e-5
