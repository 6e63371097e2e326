"""Frames through transformers' `Trainer` and peft, on tiny models built from a config."""

import copy

import pytest
import torch

import torch_stiefel_log as tsl

from ..support.networks import drift, fit, warns_once
from ..support.samples import close

if torch.__version__ < "2.6":
    pytest.skip("the extra `networks` needs a later torch", allow_module_level=True)

import peft
import transformers
from safetensors.torch import load_file, load_model

TINY = {"n_layer": 1, "n_head": 2, "n_embd": 16, "vocab_size": 32, "n_positions": 8}
LORA_A = "*.lora_A.*.weight"
TOKENS = torch.arange(32).view(4, 8)


def language_model(**settings):
    torch.manual_seed(0)
    config = transformers.GPT2Config(**TINY, bos_token_id=0, eos_token_id=0, **settings)
    return transformers.GPT2LMHeadModel(config)


def with_lora(**settings):
    adapter = peft.LoraConfig(
        r=4, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True, **settings
    )
    return peft.get_peft_model(language_model(), adapter)


def logits(model):
    return model.eval()(TOKENS).logits.detach()


class FollowGeodesics(transformers.TrainerCallback):
    def on_train_begin(self, args, state, control, model, optimizer, **_):
        tsl.follow_geodesics(optimizer, model)


def train(model, folder, callbacks=(), resume=None, **settings):
    arguments = transformers.TrainingArguments(
        folder,
        max_steps=20,
        learning_rate=0.03,
        weight_decay=0.01,
        per_device_train_batch_size=2,
        gradient_accumulation_steps=2,
        logging_steps=1,
        save_steps=10,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
        **settings,
    )
    data = [{"input_ids": row, "labels": row} for row in TOKENS]
    trainer = transformers.Trainer(
        model, arguments, train_dataset=data, eval_dataset=data, callbacks=list(callbacks)
    )
    trainer.train(resume)
    losses = [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]
    assert losses[-1] < losses[0] - 0.02
    return model


def test_constrained_lora_through_the_trainer_and_back_from_a_file(tmp_path):
    names = list(tsl.constrain(model := with_lora(), LORA_A))
    before = copy.deepcopy(model)
    train(model, tmp_path, [FollowGeodesics])
    for name in names:
        weight = model.get_parameter(name)
        assert drift(weight) < 1e-5 < 0.1 < (weight - before.get_parameter(name)).norm()

    loaded = peft.PeftModel.from_pretrained(
        language_model(), tmp_path / "checkpoint-20", is_trainable=True
    )
    assert tsl.constrain(loaded, LORA_A) == dict.fromkeys(names, 0)
    assert torch.equal(logits(loaded), logits(model))
    optimiser = tsl.follow_geodesics(torch.optim.AdamW(loaded.parameters(), 0.03), loaded)
    fit(optimiser, lambda: loaded(TOKENS, labels=TOKENS).loss, 2)
    assert max(drift(loaded.get_parameter(name)) for name in names) < 1e-5
    with pytest.raises(ValueError, match=r'lora_B.*start="random"'):
        tsl.constrain(with_lora(), "*.lora_B.*.weight")

    files = [
        load_file(tmp_path / f"checkpoint-{n}" / "adapter_model.safetensors") for n in (10, 20)
    ]
    merged = tsl.average_states(model, files)
    assert merged.keys() == files[0].keys()
    for key, mean in merged.items():
        ends = [file[key] for file in files]
        middle = tsl.Stiefel().geodesic(0.5, ends[0].T, ends[1].T).T if "lora_A" in key else None
        close(mean, sum(ends) / 2 if middle is None else middle, 1e-4)


def test_a_schedule_free_checkpoint_of_constrained_weights_is_not_saved_in_silence(tmp_path):
    tsl.constrain(model := with_lora(), LORA_A)
    evaluated = {"eval_strategy": "steps", "eval_steps": 10}
    with warns_once(r"lora_A.*have left.*parametrize"):
        train(model, tmp_path, [FollowGeodesics], optim="schedule_free_adamw", **evaluated)


def test_fine_tuning_with_a_fixed_spectrum_resumes_and_ships_plain(tmp_path):
    def start():
        model = language_model()
        tsl.parametrize(model, "*.c_attn.weight", spectrum="fixed", heads=6, transposed=True)
        tsl.parametrize(model, "lm_head.weight", spectrum="fixed")  # which is tied
        return model

    def spectra(model):
        heads = model.transformer.h[0].attn.c_attn.weight.T.view(6, 8, 16)
        return [torch.linalg.svdvals(each) for each in (heads, model.transformer.wte.weight)]

    close(logits(start()), logits(language_model()), 1e-6)
    model = train(start(), tmp_path)
    torch.testing.assert_close(spectra(model), spectra(language_model()))
    resumed = train(start(), tmp_path / "again", resume=tmp_path / "checkpoint-10")
    assert torch.equal(logits(resumed), logits(model))
    tsl.unconstrain(resumed).save_pretrained(tmp_path / "plain")
    loaded = transformers.GPT2LMHeadModel.from_pretrained(tmp_path / "plain")
    assert loaded.state_dict().keys() == language_model().state_dict().keys()
    assert torch.equal(logits(loaded), logits(model))


@pytest.mark.parametrize("start", [True, "pissa"])
def test_parametrized_lora_starts_unchanged_resumes_and_loads_in_stock_peft(start, tmp_path):
    def build():
        model = with_lora(init_lora_weights=start)
        spectrum = "fixed" if start == "pissa" else "ones"
        return model, list(tsl.parametrize(model, LORA_A, spectrum=spectrum))

    def spectra(model):
        return [torch.linalg.svdvals(model.get_submodule(n[:-7]).weight) for n in names]

    model, names = build()
    close(logits(model), logits(language_model()), 1e-6)
    before = spectra(model)
    torch.testing.assert_close(spectra(train(model, tmp_path)), before)
    resumed = train(build()[0], tmp_path / "again", resume=tmp_path / "checkpoint-10")
    assert torch.equal(logits(resumed), logits(model))
    tsl.unconstrain(resumed).save_pretrained(tmp_path / "plain")
    loaded = peft.PeftModel.from_pretrained(language_model(), tmp_path / "plain")
    close(logits(loaded), logits(model), 1e-6)


def test_a_model_that_was_saved_before_unconstrain_can_be_recovered(tmp_path):
    def start():
        tsl.parametrize(model := language_model(), ["*.c_attn.weight", "*.wte.weight"])
        return model

    model, recovered = start(), start()
    fit(torch.optim.Adam(model.parameters(), 0.03), lambda: model(TOKENS, labels=TOKENS).loss, 1)
    model.save_pretrained(tmp_path)
    load_model(recovered, tmp_path / "model.safetensors")
    tsl.unconstrain(recovered).tie_weights()
    assert recovered.lm_head.weight is recovered.transformer.wte.weight
    assert torch.equal(logits(recovered), logits(model))


def test_a_resized_head_is_noticed():
    model = language_model(tie_word_embeddings=False)
    tsl.constrain(model, "lm_head.weight")
    model.resize_token_embeddings(40, mean_resizing=False)
    optimiser = tsl.follow_geodesics(torch.optim.Adam(model.parameters(), 0.03), model)
    with warns_once(r"^lm_head\.weight has left.*Call constrain on it again"):
        fit(optimiser, lambda: model(TOKENS, labels=TOKENS).loss, 24)
    tsl.constrain(model, "lm_head.weight")
    fit(optimiser, lambda: model(TOKENS, labels=TOKENS).loss, 2)
    assert drift(model.state_dict()["lm_head.weight"]) < 1e-5


@pytest.mark.parametrize("function", [tsl.constrain, tsl.parametrize])
def test_each_expert_is_a_frame(function):
    sizes = {"hidden_size": 8, "intermediate_size": 12, "num_local_experts": 3, "vocab_size": 32}
    heads = {"num_hidden_layers": 1, "num_attention_heads": 2, "num_key_value_heads": 2}
    model = transformers.MixtralForCausalLM(transformers.MixtralConfig(**sizes, **heads))
    function(model, "*.experts.down_proj", stacked=True)
    optimiser = tsl.follow_geodesics(torch.optim.Adam(model.parameters(), 0.03), model)
    losses = fit(optimiser, lambda: model(TOKENS, labels=TOKENS).loss, 3)
    assert losses[-1] < losses[0]
    assert max(map(drift, model.model.layers[0].mlp.experts.down_proj)) < 1e-5
