"""The cache example, on tiny models built from a config."""

import re

import pytest
import torch
from support import texts
from support.config import load

from ..support.samples import close
from ..support.scripts import small_config

if torch.__version__ < "2.6":
    pytest.skip("the extra `networks` needs a later torch", allow_module_level=True)

import kv_cache
import tokenizers
import transformers

SIZES = {"vocab_size": 256, "bos_token_id": 0, "eos_token_id": 0, "initializer_range": 0.3}
LAYERS = {"num_hidden_layers": 2, "hidden_size": 32, "intermediate_size": 16}
HEADS = {"num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 8}
MODELS = {
    "gpt2": {"num_attention_heads": 2, "hidden_size": 16},
    "llama": HEADS,
    "mistral": HEADS | {"sliding_window": 4},
    "gemma3_text": HEADS
    | {"sliding_window": 4, "layer_types": ["sliding_attention", "full_attention"]},
    "lfm2": HEADS | {"layer_types": ["conv", "full_attention"], "conv_L_cache": 3},
    "qwen3_5_text": HEADS
    | {"layer_types": ["full_attention", "linear_attention"], "linear_conv_kernel_dim": 3}
    | {"linear_num_key_heads": 2, "linear_key_head_dim": 4}
    | {"linear_num_value_heads": 2, "linear_value_head_dim": 4},
    "deepseek_v3": {"num_attention_heads": 2, "num_key_value_heads": 2, "q_lora_rank": 8}
    | {"kv_lora_rank": 16, "qk_rope_head_dim": 8, "first_k_dense_replace": 2},
    "mamba": {},
    "minimax": HEADS | {"num_local_experts": 2},
}
# How many numbers a cache holds after t tokens, if keys and values have the width r.
# An attention layer has two heads of keys and two of values; a window of 4 keeps 3 tokens.
NUMBERS = {
    "gpt2": lambda t, r: 4 * r * (t + t),
    "llama": lambda t, r: 4 * r * (t + t),
    "mistral": lambda t, r: 4 * r * (3 + 3),
    "gemma3_text": lambda t, r: 4 * r * (3 + t),
    "lfm2": lambda t, r: 4 * r * t + 32 * 3,
    "qwen3_5_text": lambda t, r: 4 * r * t + 24 * 3 + 2 * 4 * 4,
}


def tiny_config(name, folder, model="gpt2", **changes):
    layout = transformers.AutoConfig.for_model(model, **SIZES | LAYERS | MODELS[model])
    transformers.AutoModelForCausalLM.from_config(layout).save_pretrained(folder / "model")
    alphabet = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
    bytewise = tokenizers.ByteLevelBPETokenizer({c: i for i, c in enumerate(alphabet)}, [])
    transformers.PreTrainedTokenizerFast(tokenizer_object=bytewise).save_pretrained(
        folder / "model"
    )
    small = {"blocks": [2, 2, 4], "steps": 3, "window": 16, "scored_windows": 2, "prompt": "A name"}
    text = folder / "text.txt"  # short, since tokenising is most of a tiny run's time
    text.write_text("\n\n".join(texts.passages("python-docs")[:40]), encoding="utf-8")
    small |= {"text": str(text), "second_text": str(text)}
    table = small | changes | {"model": str(folder / "model")}
    return load(small_config(name, folder, **table), kv_cache.Config)


def printed_bytes(output):
    return [int(each.replace(",", "")) for each in re.findall(r"([\d,]+) bytes", output)]


def shares_and_scores(folder):
    header, _, *rows = (folder / "perplexity.md").read_text("utf-8").splitlines()
    shares = [float(each) / 100 for each in re.findall(r"([\d.]+)%", header)]
    return shares, [list(map(float, row.split("|")[4:-1])) for row in rows]


@pytest.mark.parametrize("model", NUMBERS)
def test_the_cache_shrinks_and_is_exact_at_full_rank(model, tmp_path, capsys):
    config, numbers = tiny_config("kv_cache", tmp_path, model, methods=["flags"]), NUMBERS[model]
    kv_cache.main(config)
    output = capsys.readouterr().out
    assert printed_bytes(output) == [4 * numbers(6, rank) for rank in (8, 8, 4, 2)]
    assert "fitted to the text" not in output
    shares, rows = shares_and_scores(tmp_path)
    assert shares == pytest.approx([numbers(16, r) / numbers(16, 8) for r in (2, 4, 8)], abs=1e-3)
    for lowest, _, full, whole in rows:
        assert lowest != full == pytest.approx(whole, rel=1e-3)


def test_shares_are_true_where_keys_and_values_differ_in_width(tmp_path, capsys):
    kv_cache.main(tiny_config("kv_cache", tmp_path, "deepseek_v3", methods=["flags"]))
    widths = [16 + 8, 8 + 8, 4 + 4, 2 + 2]
    assert printed_bytes(capsys.readouterr().out) == [4 * 2 * 6 * width for width in widths]
    assert shares_and_scores(tmp_path)[0] == pytest.approx([1 / 6, 1 / 3, 2 / 3], abs=1e-3)


@pytest.mark.parametrize("model", ["gemma3_text", "lfm2"])
def test_reading_token_by_token_past_the_window_is_the_models_own_result(model, tmp_path):
    experiment = kv_cache.Experiment(tiny_config("kv_cache", tmp_path, model))
    assert {z.shape[-2] for pair in experiment.samples.values() for z in pair} == {16}
    window = experiment.windows["test"][:1, :8]
    cache = experiment.cache(experiment.learn("PCA", 0, 0), 8)
    stepwise = [kv_cache.predictions(experiment.model, z, cache) for z in window.split(1, 1)]
    close(torch.cat(stepwise), kv_cache.predictions(experiment.model, window), 1e-3)


def test_a_run_with_labels_says_so(tmp_path, capsys):
    kv_cache.main(tiny_config("kv_cache", tmp_path, label_weight=0.5, prompt="A"))
    assert "fitted to the text, and the whole cache was not" in capsys.readouterr().out


def test_training_lowers_the_divergence_and_a_slice_is_a_lower_rank(tmp_path):
    experiment = kv_cache.Experiment(tiny_config("kv_cache", tmp_path, steps=90))
    model, losses = experiment.model, {}
    for method in ("PCA", "flags"):
        compressors = experiment.learn(method, 0.03, 0)
        losses[method] = sum(
            kv_cache.distillation_loss(model, window, experiment.cache(compressors, 4), 0).item()
            for window in experiment.windows["test"][:10]
        )
    assert losses["flags"] < 0.95 * losses["PCA"]
    caches = [experiment.cache(compressors, rank) for rank in (8, 2)]
    for cache in caches:
        model(experiment.windows["test"][:1], cache=cache)
    caches[0].shrink(2)
    close(caches[0].layers[0].keys, caches[1].layers[0].keys, 1e-5)
    assert caches[0].layers[0].keys.untyped_storage().nbytes() == 4 * 2 * 16 * 2


def test_the_comparison_runs(tmp_path):
    config = tiny_config("kv_comparison", tmp_path, learning_rates=[0.01, 0.1], seeds=[0, 1])
    kv_cache.main(config)
    table = (tmp_path / "perplexity.md").read_text(encoding="utf-8")
    assert all(f"| second | {method} |" in table for method in config.methods)
    assert table.count("±") == 2 * 4 * 3
    assert (tmp_path / "perplexity.png").exists()


@pytest.mark.parametrize("name", texts.BUILT_IN)
def test_the_built_in_texts_are_long_enough(name):
    assert all(len(" ".join(part).split()) > 500 for part in texts.split(name).values())


def test_the_parts_share_no_passage(tmp_path):
    path = tmp_path / "text.txt"
    path.write_text("\n\n".join(f"passage{' ' * (1 + i // 20)}{i % 20}" for i in range(60)))
    assert [len(part) for part in texts.split(str(path)).values()] == [16, 2, 2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"text": "no such file"}, "Cannot read the text"),
        ({"text": "requirements-dev.txt"}, "too short"),
        ({"blocks": [4, 5]}, "at most 8, the width"),
        ({"blocks": [4, 5], "model": "deepseek_v3"}, "at most 8, the width of the narrowest"),
        ({"model": "mamba"}, "MambaForCausalLM keeps no keys and values"),
        ({"model": "minimax"}, "MiniMaxForCausalLM keeps no keys and values in .* DynamicCache"),
        ({"window": 2000}, "at most the model's 1024"),
    ],
)
def test_what_is_wrong_is_said(changes, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        kv_cache.main(tiny_config("kv_cache", tmp_path, **changes))
    with pytest.raises(SystemExit, match=r"Cannot load the model.*network"):
        kv_cache.load_model(str(tmp_path))
