"""The training tools on a later torch, in which `torch_private` finds none of its names."""

import copy

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_stiefel_log as tsl
from torch_stiefel_log import torch_private

from ..support.networks import drift, fit, small_network, warns_once
from ..support.samples import C128, close, frames


@pytest.fixture
def _without_private_names(monkeypatch):
    def public_getattr(owner, name, *default):
        return default[0] if name.startswith("_") else getattr(owner, name, *default)

    def public_hasattr(owner, name):
        return not name.startswith("_") and hasattr(owner, name)

    monkeypatch.setattr(torch_private, "getattr", public_getattr, raising=False)
    monkeypatch.setattr(torch_private, "hasattr", public_hasattr, raising=False)


pytestmark = pytest.mark.usefixtures("_without_private_names")


def test_weights_are_followed_guarded_and_let_go():
    model, x = copy.deepcopy(small_network()), torch.ones(4)
    optimiser = tsl.follow_geodesics(torch.optim.Adam(model.parameters(), 0.1), model)
    fit(optimiser, lambda: model(x).sum(), 3)
    assert drift(model[0].weight) < 1e-5
    with warns_once(r"0\.weight, 2\.weight have left"):
        fit(torch.optim.Adam(model.parameters(), 0.1), lambda: model(x).sum(), 24)
    expected = model(x)
    close(tsl.unconstrain(model).eval()(x), expected, 0)
    assert type(model[0].weight) is nn.Parameter


def test_a_parametrized_model_is_copied_and_comes_back():
    layer, x = nn.Linear(3, 5), torch.ones(3)
    tsl.parametrize(layer, "weight")
    close(tsl.unconstrain(copy.deepcopy(layer))(x), layer(x), 0)


def test_an_operator_raises_where_a_dispatch_mode_would_hide_conjugation():
    class Passing(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            return operator(*args, **kwargs or {})

    x, y = frames(2, 5, 2, dtype=C128)
    inputs = [x, y], '{"ParallelTransport":[]}', [0.0]
    with pytest.raises(RuntimeError, match="Call them eagerly"), Passing():
        torch.ops.torch_stiefel_log.evaluate(*inputs)
    with torch_private.with_views():
        close(x.mH @ x, torch.eye(2))
