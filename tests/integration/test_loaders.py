"""Frames through the loaders of accelerate and transformers."""

import pytest
import torch

import torch_stiefel_log as tsl

import geoopt

from ..support.networks import drift, fit, small_network

if torch.__version__ < "2.6":
    pytest.skip("the extra `networks` needs a later torch", allow_module_level=True)

import accelerate
import transformers


def with_layer():
    return torch.nn.Sequential(small_network(), tsl.nn.FrameMap(tsl.Stiefel(), 3, 5))


class Config(transformers.PretrainedConfig):
    model_type = "frames"


class Pretrained(transformers.PreTrainedModel):
    config_class = Config

    def __init__(self, config, grown=False):
        super().__init__(config)
        self.body = with_layer()
        self.new = tsl.nn.Exp(tsl.Stiefel(), 5, 2) if grown else None
        self.post_init()

    def _init_weights(self, module):
        if module is self.new:
            module.reset_parameters()


def by_accelerate(folder):
    torch.save(with_layer().state_dict(), folder / "state.bin")
    with accelerate.init_empty_weights():
        model = with_layer()
    return accelerate.load_checkpoint_and_dispatch(model, str(folder / "state.bin"), {"": "cpu"})


def by_from_pretrained(folder):
    Pretrained(Config()).save_pretrained(folder)
    return Pretrained.from_pretrained(folder, device_map="cpu").body


@pytest.mark.parametrize("load", [by_accelerate, by_from_pretrained])
@pytest.mark.parametrize("route", ["follow", "geoopt"])
def test_loaded_frames_train_on_their_manifolds(load, route, tmp_path):
    model = load(tmp_path)
    weights = [weight for weight in model.parameters() if weight.ndim == 2]
    before = [weight.detach().clone() for weight in weights]
    if route == "follow":
        optimiser = tsl.follow_geodesics(torch.optim.Adam(model.parameters(), 0.1), model)
    else:
        optimiser = geoopt.optim.RiemannianAdam(model.parameters(), 0.1)
    line = torch.eye(3, 1)
    fit(optimiser, lambda: model[0](torch.randn(5, 4)).sum() + model[1](line).sum(), 3)
    assert max(map(drift, weights)) < 1e-5
    assert min((new - old).norm() for new, old in zip(weights, before, strict=True)) > 0.01


def test_a_layer_that_the_checkpoint_lacks_is_initialised(tmp_path):
    Pretrained(Config()).save_pretrained(tmp_path)
    assert drift(Pretrained.from_pretrained(tmp_path, grown=True).new.base) < 1e-6
