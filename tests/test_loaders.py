"""Frames through accelerate, transformers and peft, on tiny models built from a config."""

import pytest
import torch

import torch_stiefel_log as tsl

import geoopt

from .networks import drift, fit, small_network

if torch.__version__ < "2.6":
    pytest.skip("the extra `networks` needs a later torch", allow_module_level=True)

import accelerate
import peft
import transformers

TINY = {"n_layer": 1, "n_head": 2, "n_embd": 16, "vocab_size": 32, "n_positions": 8}
LORA_A = "*.lora_A.*.weight"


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


def language_model():
    torch.manual_seed(0)
    config = transformers.GPT2Config(**TINY, bos_token_id=0, eos_token_id=0)
    return transformers.GPT2LMHeadModel(config)


def test_lora_through_the_trainer_and_back_from_a_file(tmp_path):
    adapter = peft.LoraConfig(r=4, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True)
    model = peft.get_peft_model(language_model(), adapter)
    names = list(tsl.constrain(model, LORA_A))
    optimiser = tsl.follow_geodesics(torch.optim.AdamW(model.parameters(), 0.03), model)
    before = [model.get_parameter(name).detach().clone() for name in names]
    tokens = torch.arange(32).view(4, 8)
    arguments = transformers.TrainingArguments(
        tmp_path,
        max_steps=30,
        per_device_train_batch_size=2,
        gradient_accumulation_steps=2,
        logging_steps=1,
        save_steps=15,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
    )
    data = [{"input_ids": row, "labels": row} for row in tokens]
    trainer = transformers.Trainer(
        model, arguments, train_dataset=data, optimizers=(optimiser, None)
    )
    trainer.train()
    losses = [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]
    assert losses[-1] < losses[0] - 0.05
    for name, old in zip(names, before, strict=True):
        assert (
            drift(model.get_parameter(name)) < 1e-5 < 0.1 < (model.get_parameter(name) - old).norm()
        )

    loaded = peft.PeftModel.from_pretrained(
        language_model(), tmp_path / "checkpoint-30", is_trainable=True
    )
    assert tsl.constrain(loaded, LORA_A) == dict.fromkeys(names, 0)
    assert torch.equal(loaded.eval()(tokens).logits, model.eval()(tokens).logits)
    optimiser = tsl.follow_geodesics(torch.optim.AdamW(loaded.parameters(), 0.03), loaded)
    fit(optimiser, lambda: loaded(tokens, labels=tokens).loss, 2)
    assert max(drift(loaded.get_parameter(name)) for name in names) < 1e-5
    with pytest.raises(ValueError, match=r'lora_B.*start="random"'):
        tsl.constrain(peft.get_peft_model(language_model(), adapter), "*.lora_B.*.weight")
