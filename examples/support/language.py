"""A frozen language model, and how far a compressed cache moves its predictions."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from transformers import AutoModelForCausalLM, AutoTokenizer, Cache, DynamicCache

from .cache import CompressedCache, Compressors, RecordingCache, States


def load_model(name: str) -> tuple[Any, Any]:
    """The model and its tokenizer, by name from the Hugging Face hub, or from a folder."""
    try:
        model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
        return model.eval().requires_grad_(False), AutoTokenizer.from_pretrained(name)
    except (OSError, ValueError) as error:
        raise SystemExit(
            f"Cannot load the model {name!r}. Check its name and the network, or set 'model' to a "
            f"folder that holds a causal language model. The cause: {error}"
        ) from None


@torch.no_grad()
def filled(model: Any, windows: Tensor, cache: Cache | None = None) -> Any:
    """The cache after reading the windows. By default it is the one that the model makes."""
    return model.base_model(windows, cache=cache, use_cache=True).get("cache")


def cached_states(model: Any, windows: Tensor) -> States:
    """The keys and the values of the attention layers. Exits if they cannot be compressed."""
    own, cache = filled(model, windows[:1]), RecordingCache(model.config)
    if type(own) is DynamicCache:
        filled(model, windows, cache)
    if not cache.states:
        raise SystemExit(
            f"{type(model).__name__} keeps no keys and values in transformers' DynamicCache, so "
            "there is nothing that this example can compress. Set 'model' to one with ordinary "
            "attention layers."
        )
    return cache.states


def predictions(model: Any, windows: Tensor, cache: Cache | None = None) -> Tensor:
    """Log probabilities of the next tokens, `(tokens, vocabulary)`."""
    logits = model(windows, cache=cache, use_cache=cache is not None).logits
    return logits.flatten(0, 1).log_softmax(-1)


def distillation_loss(model: Any, window: Tensor, cache: Cache, label_weight: float) -> Tensor:
    """The divergence from the uncompressed model, plus that share of the text's cross-entropy."""
    with torch.no_grad():
        teacher = predictions(model, window[None])
    student = predictions(model, window[None], cache)
    divergence = functional.kl_div(student, teacher, reduction="batchmean", log_target=True)
    return divergence + label_weight * functional.nll_loss(student[:-1], window[1:])


@torch.no_grad()
def perplexity(
    model: Any, windows: Tensor, compressors: Compressors | None = None, rank: int = 0
) -> float:
    total = 0.0
    for batch in windows.split(2):
        cache = None if compressors is None else CompressedCache(model.config, compressors, rank)
        guesses, tokens = predictions(model, batch[:, :-1], cache), batch[:, 1:].flatten()
        total += functional.nll_loss(guesses, tokens, reduction="sum").item()
    return math.exp(total / windows[:, 1:].numel())
