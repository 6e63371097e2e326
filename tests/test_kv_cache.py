"""The cache example, on tiny models built from a config."""

import re

import pytest
import torch
from support import texts
from support.config import load

from .samples import close
from .scripts import small_config

if torch.__version__ < "2.6":
    pytest.skip("the extra `networks` needs a later torch", allow_module_level=True)

import kv_cache
import tokenizers
import transformers
from support.cache import CompressedCache

SIZES = {"vocab_size": 256, "bos_token_id": 0, "eos_token_id": 0, "initializer_range": 0.3}
MODELS = {
    "plain": lambda: transformers.GPT2Config(n_layer=2, n_head=2, n_embd=16, **SIZES),
    "rotary and grouped": lambda: transformers.LlamaConfig(
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=2,
        hidden_size=32,
        intermediate_size=16,
        **SIZES,
    ),
}


def tiny_config(name, folder, model="plain", **changes):
    transformers.AutoModelForCausalLM.from_config(MODELS[model]()).save_pretrained(folder / "model")
    alphabet = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
    bytewise = tokenizers.ByteLevelBPETokenizer({c: i for i, c in enumerate(alphabet)}, [])
    transformers.PreTrainedTokenizerFast(tokenizer_object=bytewise).save_pretrained(
        folder / "model"
    )
    small = {"blocks": [2, 2, 4], "steps": 3, "window": 16, "scored_windows": 2, "prompt": "A name"}
    table = {"model": str(folder / "model")} | small | changes
    return load(small_config(name, folder, **table), kv_cache.Config)


@pytest.mark.parametrize("model", MODELS)
def test_the_cache_shrinks_and_is_exact_at_full_rank(model, tmp_path, capsys):
    kv_cache.main(tiny_config("kv_cache", tmp_path, model))
    sizes = [
        int(z.replace(",", "")) for z in re.findall(r"([\d,]+) bytes", capsys.readouterr().out)
    ]
    assert sizes == [6 * 2 * 2 * 2 * 4 * rank for rank in (8, 8, 4, 2)]
    for row in (tmp_path / "perplexity.md").read_text().splitlines()[2:]:
        *_, lowest, _, full, whole = map(float, row.split("|")[4:-1])
        assert lowest != full == pytest.approx(whole, rel=1e-3)


def test_training_lowers_the_divergence_and_a_slice_is_a_lower_rank(tmp_path):
    experiment = kv_cache.Experiment(tiny_config("kv_cache", tmp_path, steps=90, label_weight=0))
    model, losses = experiment.model, {}
    for method in ("PCA", "flags"):
        compressors = experiment.learn(method, 0.03, 0)
        losses[method] = sum(
            kv_cache.distillation_loss(model, window, CompressedCache(compressors, 4), 0).item()
            for window in experiment.windows["test"][:10]
        )
    assert losses["flags"] < 0.95 * losses["PCA"]
    caches = [CompressedCache(compressors, rank) for rank in (8, 2)]
    for cache in caches:
        model(experiment.windows["test"][:1], cache=cache)
    caches[0].shrink(2)
    close(caches[0].layers[0].keys, caches[1].layers[0].keys, 1e-5)


def test_the_comparison_runs(tmp_path):
    config = tiny_config("kv_comparison", tmp_path, learning_rates=[0.01, 0.1], seeds=[0, 1])
    kv_cache.main(config)
    table = (tmp_path / "perplexity.md").read_text(encoding="utf-8")
    assert all(f"| second | {method} |" in table for method in config.methods)
    assert table.count("±") == 2 * 4 * 3
    assert (tmp_path / "perplexity.png").exists()


def test_the_parts_share_no_passage(tmp_path):
    path = tmp_path / "text.txt"
    path.write_text("\n\n".join(f"passage{' ' * (1 + i // 20)}{i % 20}" for i in range(60)))
    assert [len(part) for part in texts.split(str(path)).values()] == [16, 2, 2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"text": "no such file"}, "Cannot read the text"),
        ({"text": "requirements-dev.txt"}, "too short"),
        ({"blocks": [4, 5]}, "at most the heads' width, 8"),
        ({"window": 2000}, "at most the model's 1024"),
    ],
)
def test_what_is_wrong_is_said(changes, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        kv_cache.main(tiny_config("kv_cache", tmp_path, **changes))
    with pytest.raises(SystemExit, match=r"Cannot load the model.*network"):
        kv_cache.load_model(str(tmp_path))
