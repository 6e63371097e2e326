"""`project_` and `average_states`."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

import torch_stiefel_log as tsl

from .networks import drift, fit, small_network
from .samples import F32, close, cluster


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
