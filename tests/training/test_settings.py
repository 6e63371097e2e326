"""A parametrized state loads only into a model that gives the same weight."""

import copy

import pytest
import torch
from torch import nn

import torch_stiefel_log as tsl

from ..support.networks import WHOLE_GRAPHS
from ..support.samples import close

KEY = "parametrizations.weight.0.settings"


def layer(shape=(4, 4), **settings):
    module = nn.Module()
    module.weight = nn.Parameter(torch.randn(shape))
    tsl.parametrize(module, "weight", **settings)
    module.parametrizations.weight[0].free.data.normal_()
    return module


@pytest.mark.parametrize(
    ("saved", "loaded", "words"),
    [
        ({"transposed": True}, {}, "transposed=True.*transposed=False"),
        ({"manifold": tsl.Stiefel(alpha=0.501)}, {}, r"alpha=0\.501.*alpha=0\.5,"),
        ({"manifold": tsl.Grassmann()}, {}, "Grassmann.*Stiefel"),
        ({"manifold": tsl.Flag((1, 3))}, {"manifold": tsl.Flag((3, 1))}, r"blocks=\[1, 3\]"),
        ({"shape": (2, 6)}, {"shape": (6, 2)}, r"shape=\[2, 6\]"),
        ({"shape": (2, 2, 2), "heads": 2}, {"shape": (2, 2, 2), "stacked": True}, "heads=2"),
    ],
)
@pytest.mark.parametrize("strict", [False, True])
def test_other_settings_are_refused_and_change_nothing(saved, loaded, words, strict):
    source, target = layer(**saved), layer(**loaded)
    before = target.weight
    with pytest.raises(RuntimeError, match=f"weight was saved with .*{words}"):
        target.load_state_dict(source.state_dict(), strict)
    assert torch.equal(target.weight, before)
    (alike := layer(**saved)).load_state_dict(source.state_dict(), strict)
    assert torch.equal(alike.weight, source.weight)


def through_safetensors(state):
    files = pytest.importorskip("safetensors.torch")
    return files.load(files.save(state))


@pytest.mark.parametrize(
    "change",
    [
        through_safetensors,
        lambda state: state | {KEY: state[KEY].bfloat16()},
        lambda state: {key: 0.7 * value + 0.3 * value for key, value in state.items()},
        lambda state: {key: value for key, value in state.items() if key != KEY},
    ],
)
def test_a_state_loads_after_what_users_do_to_it_and_without_settings(change):
    source, target = layer(transposed=True), layer(transposed=True)
    target.to_empty(device="cpu").load_state_dict(change(source.state_dict()))
    close(target.weight, source.weight, 1e-5)
    with pytest.raises(RuntimeError, match="was saved with"):
        layer().load_state_dict(target.state_dict())


def test_unreadable_settings_are_named():
    state = layer().state_dict()
    with pytest.raises(RuntimeError, match=r"settings for weight cannot be read.*delete"):
        layer().load_state_dict(state | {KEY: 0 * state[KEY]})


def test_states_are_averaged_with_or_without_settings_but_not_with_others():
    model = layer()
    new, old = model.state_dict(), model.state_dict()
    del old[KEY]
    for states in ([new, old], [old, new], [new, new]):
        torch.testing.assert_close(tsl.average_states(model, states), states[0])
    other = new | {KEY: layer(transposed=True).state_dict()[KEY]}
    with pytest.raises(ValueError, match=r"settings differs.*in the same way"):
        tsl.average_states(model, [new, other])


@pytest.mark.skipif(not WHOLE_GRAPHS, reason="needs a newer torch")
def test_a_parametrized_copy_exports():
    tsl.parametrize(linear := nn.Linear(4, 3), "weight")
    x = torch.randn(2, 4)
    close(torch.export.export(copy.deepcopy(linear), (x,)).module()(x), linear(x), 1e-6)
