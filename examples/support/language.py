"""A frozen language model, and how far a compressed cache moves its predictions."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from transformers import AutoModelForCausalLM, AutoTokenizer, DynamicCache

from .cache import CompressedCache, stored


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
def cached_states(model: Any, windows: Tensor) -> list[Tensor]:
    """The keys and the values of each layer."""
    cache = DynamicCache()
    model.base_model(windows, cache=cache, use_cache=True)
    return list(stored(cache))


def predictions(model: Any, windows: Tensor, cache: DynamicCache | None = None) -> Tensor:
    """Log probabilities of the next tokens, `(tokens, vocabulary)`."""
    logits = model(windows, cache=cache, use_cache=cache is not None).logits
    return logits.flatten(0, 1).log_softmax(-1)


def distillation_loss(
    model: Any, window: Tensor, cache: DynamicCache, label_weight: float
) -> Tensor:
    """The divergence from the uncompressed model, plus that share of the text's cross-entropy."""
    with torch.no_grad():
        teacher = predictions(model, window[None])
    student = predictions(model, window[None], cache)
    divergence = functional.kl_div(student, teacher, reduction="batchmean", log_target=True)
    return divergence + label_weight * functional.nll_loss(student[:-1], window[1:])


@torch.no_grad()
def perplexity(
    model: Any, windows: Tensor, compressors: torch.nn.ModuleList | None = None, rank: int = 0
) -> float:
    total = 0.0
    for batch in windows.split(2):
        cache = None if compressors is None else CompressedCache(compressors, rank)
        guesses, tokens = predictions(model, batch[:, :-1], cache), batch[:, 1:].flatten()
        total += functional.nll_loss(guesses, tokens, reduction="sum").item()
    return math.exp(total / windows[:, 1:].numel())
