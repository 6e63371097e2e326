"""`project_` and `average_states`."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.optim.swa_utils import AveragedModel

import torch_stiefel_log as tsl

from ..support.networks import drift, fit, small_network
from ..support.samples import F32, close, cluster


def test_project_repairs_an_average_of_parameters_and_buffers():
    manifold = tsl.Stiefel()
    model = nn.ModuleDict({"plain": small_network(), "norm": tsl.nn.BatchNorm(manifold, 5, 2)})
    optimiser = tsl.follow_geodesics(torch.optim.Adam(model.parameters(), 0.3), model)
    averaged = AveragedModel(model, use_buffers=True, avg_fn=lambda a, b, _: (a + b) / 2)

    def loss():
        points = cluster(manifold, 6, 5, 2, dtype=F32)
        return model["plain"](torch.randn(3, 4)).sum() + model["norm"](points).sum()

    for _ in range(4):
        fit(optimiser, loss, 2)
        averaged.update_parameters(model)
    norm = averaged.module["norm"].eval()
    matrices = [norm.bias, norm.running_mean, *averaged.module["plain"][::2].parameters()]
    matrices = [each for each in matrices if each.ndim == 2]
    assert min(map(drift, matrices)) > 0.001
    with pytest.raises(ValueError, match="project_"):
        norm(manifold.origin(5, 2))
    assert tsl.project_(averaged) is averaged
    assert max(map(drift, matrices)) < 1e-6
    assert norm(manifold.origin(5, 2)).isfinite().all()


def test_project_changes_nothing_if_a_frame_is_lost():
    model = small_network()
    model[0].weight.data *= 2
    model[2].weight.data[0] = 0
    before = model[0].weight.detach().clone()
    with pytest.raises(ValueError, match=r"2\.weight is zero or lacks full rank"):
        tsl.project_(model)
    assert torch.equal(model[0].weight, before)


def test_frames_get_the_frechet_mean_and_the_rest_the_plain_one():
    """On a circle the Frechet mean is that of the angles, which the chordal mean is not."""
    model = nn.Sequential(nn.Linear(2, 1), nn.BatchNorm1d(1)).double()
    tsl.constrain(model, "0.weight")
    states = []
    for angle in (0.0, 0.4, 2.0):
        state = copy.deepcopy(model.state_dict())
        state["0.weight"][0] = torch.tensor([math.cos(angle), math.sin(angle)], dtype=torch.double)
        state["0.bias"][0], state["1.num_batches_tracked"] = angle, torch.tensor(int(10 * angle))
        states.append(state)
    merged = tsl.average_states(model, states, [2, 1, 1])
    close(merged["0.weight"], [[math.cos(0.6), math.sin(0.6)]])
    close(merged["0.bias"], 0.6)
    assert merged["1.num_batches_tracked"] == 6
    model.load_state_dict(merged)


def prefixed(prefix):
    return lambda model, state: (model, {prefix + key: value for key, value in state.items()})


def checkpointed(model, state):
    model[0] = checkpoint_wrapper(model[0])
    return model, state


def copied_by_a_hook(model, state):
    model._register_state_dict_hook(lambda _, own, *__: {k: v.clone() for k, v in own.items()})
    return model, state


@pytest.mark.parametrize(
    "wrap",
    [
        checkpointed,
        copied_by_a_hook,
        prefixed("module."),
        prefixed("_orig_mod."),
        lambda model, state: (torch.compile(model, backend="eager"), state),
    ],
)
def test_keys_are_matched_through_wrappers(wrap):
    models = [small_network() for _ in range(2)]
    states = [each.state_dict() for each in models]
    expected = tsl.average_states(models[0], states)
    wrapped, states = zip(*map(wrap, models, states), strict=True)
    merged = tsl.average_states(wrapped[0], states)
    assert list(merged) == list(states[0])
    torch.testing.assert_close(list(merged.values()), list(expected.values()))


def test_a_frame_that_matches_no_key_is_named():
    def rename(_, own, *__):
        return {key.replace("0.weight", "0.w"): value.clone() for key, value in own.items()}

    model = small_network()
    handle = model._register_state_dict_hook(rename)
    with pytest.raises(ValueError, match=r"frame 0\.weight matches no key.*without the wrapper"):
        tsl.average_states(model, [model.state_dict()] * 2)
    handle.remove()
    assert drift(tsl.average_states(model, [model.state_dict()] * 2)["0.weight"]) < 1e-5


def test_parametrized_states_are_averaged_only_from_one_base():
    layers = [nn.Linear(3, 5) for _ in range(2)]
    for layer in layers:
        tsl.parametrize(layer, "weight")
    with pytest.raises(ValueError, match=r"base differs.*unconstrain"):
        tsl.average_states(layers[0], [each.state_dict() for each in layers])
    start = copy.deepcopy(layers[0].state_dict())
    fit(torch.optim.Adam(layers[0].parameters(), 0.1), lambda: layers[0].weight.sum(), 3)
    layers[1].load_state_dict(tsl.average_states(layers[0], [start, layers[0].state_dict()]))
    assert drift(layers[1].weight) < 1e-5
    states = [tsl.unconstrain(each).state_dict() for each in layers]
    tsl.constrain(layers[0], "weight")
    assert drift(tsl.average_states(layers[0], states)["weight"]) < 1e-5


@pytest.mark.parametrize(
    ("change", "weights", "message"),
    [
        (lambda states: states.clear(), None, "empty"),
        (lambda states: states[1].pop("0.bias"), None, r"differ in the keys 0\.bias"),
        (lambda states: states[0].update(x=1), None, "The model has no x"),
        (lambda states: states[1].update({"0.bias": torch.ones(2)}), None, "model's shape"),
        (lambda states: states[1]["2.weight"].mul_(2), None, r"2\.weight: .*off the manifold"),
        (len, [1, -1], "non-negative"),
        (len, [1], "2 finite numbers"),
    ],
)
def test_states_that_do_not_fit_are_named(change, weights, message):
    states = [small_network().state_dict() for _ in range(2)]
    change(states)
    with pytest.raises(ValueError, match=message):
        tsl.average_states(small_network(), states, weights)
