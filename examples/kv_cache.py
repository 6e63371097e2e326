"""Learn one flag for each head, which gives a frozen language model a cache of several sizes.

python examples/kv_cache.py configs/kv_cache.toml
python examples/kv_cache.py configs/kv_comparison.toml
"""

import copy
import itertools
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import torch
from support import texts
from support.cache import CompressedCache, Compressors, stored_bytes
from support.cache_report import Scores, report
from support.config import Count, Positive, Seed, from_command_line
from support.language import (
    cached_states,
    distillation_loss,
    filled,
    load_model,
    perplexity,
    predictions,
)
from support.linear_codes import CODECS
from tqdm import trange

import torch_stiefel_log as tsl

PCA_WINDOWS = 32


@dataclass
class Config:
    model: str
    text: str
    second_text: str
    blocks: tuple[Count, ...]
    methods: tuple[Annotated[str, f"one of {[*CODECS]}", CODECS.__contains__], ...]
    learning_rates: tuple[Positive, ...]
    seeds: tuple[Seed, ...]
    steps: Count
    label_weight: Annotated[float, "from 0 to 100", lambda value: 0 <= value <= 100]
    window: Annotated[int, "at least 2", lambda value: value >= 2]
    scored_windows: Count
    prompt: Annotated[str, "some text", str.strip]
    output: Path


class Experiment:
    def __init__(self, config: Config) -> None:
        self.config, self.ranks = config, list(itertools.accumulate(config.blocks))
        parts = texts.split(config.text) | {"second": texts.split(config.second_text)["training"]}
        self.model, self.tokenizer = load_model(config.model)
        if config.window > (most := getattr(self.model.config, "max_position_embeddings", 2**30)):
            raise SystemExit(f"'window' must be at most the model's {most} positions.")
        self.windows = {
            name: texts.windows(self.tokenizer, part, config.window, f"its {name} part")
            for name, part in parts.items()
        }
        self.samples = cached_states(self.model, self.windows["training"][:PCA_WINDOWS])
        width = min(each.shape[-1] for pair in self.samples.values() for each in pair)
        if self.ranks[-1] > width:
            raise SystemExit(
                f"'blocks' must sum to at most {width}, the width of the narrowest keys or values."
            )

    def cache(self, compressors: Compressors, rank: int) -> CompressedCache:
        return CompressedCache(self.model.config, compressors, rank)

    def learn(self, method: str, rate: float, seed: int) -> Compressors:
        """Start from PCA, and imitate the uncompressed model at each rank in turn."""
        torch.manual_seed(seed)
        build, windows = partial(CODECS[method], self.config.blocks), self.windows["training"]
        compressors = Compressors(build, self.samples)
        if method == "PCA":
            return compressors
        # A flag's step serves all of its ranks, so each separate subspace gets as many.
        steps = self.config.steps * (len(self.ranks) if method == "separate subspaces" else 1)
        adam = torch.optim.Adam(compressors.parameters(), rate, betas=(0.8, 0.95))
        optimiser = tsl.follow_geodesics(adam, compressors)
        schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, steps)
        order = torch.randperm(len(windows))
        for step in trange(steps, desc=f"{method}, rate {rate}, seed {seed}"):
            cache = self.cache(compressors, self.ranks[step % len(self.ranks)])
            optimiser.zero_grad()
            window = windows[order[step % len(order)]]
            distillation_loss(self.model, window, cache, self.config.label_weight).backward()
            optimiser.step()
            schedule.step()
        return compressors

    def score(self, part: str, *compression: object) -> float:
        return perplexity(
            self.model, self.windows[part][: self.config.scored_windows], *compression
        )

    def tune(self, method: str) -> tuple[Scores, Compressors]:
        """Choose the rate on validation text with the first seed, then test with every seed."""
        scores, tried, (first, *seeds) = Scores(), {}, self.config.seeds
        rates, seeds = ([0], []) if method == "PCA" else (self.config.learning_rates, seeds)
        for rate in rates:
            tried[rate] = self.learn(method, rate, first)
            ranks = self.ranks if len(rates) > 1 else []
            scores.by_rate[rate] = [self.score("validation", tried[rate], rank) for rank in ranks]
        runs = [tried[scores.best_rate], *(self.learn(method, scores.best_rate, s) for s in seeds)]
        for part in ("test", "second"):
            scores.by_text[part] = [[self.score(part, run, r) for r in self.ranks] for run in runs]
        return scores, runs[0]

    def shares(self, compressors: Compressors) -> list[float]:
        """Each rank's bytes over those of the model's own cache, after one window of text."""
        window = self.windows["training"][:1]
        whole = stored_bytes(filled(self.model, window))
        caches = (filled(self.model, window, self.cache(compressors, r)) for r in self.ranks)
        return [stored_bytes(cache) / whole for cache in caches]

    @torch.no_grad()
    def generate(self, compressors: Compressors) -> None:
        """Read the prompt once, then shrink what is stored and go on from there."""
        prompt = self.tokenizer(self.config.prompt, return_tensors="pt")["input_ids"]
        whole, cache = filled(self.model, prompt), self.cache(compressors, self.ranks[-1])
        print(f"The whole cache of {prompt.numel()} tokens takes {stored_bytes(whole):,} bytes.")
        first = predictions(self.model, prompt, cache)[-1].argmax().view(1, 1)
        start = torch.cat([prompt, first], 1)  # `generate` must have a token to read
        options = {"do_sample": False, "no_repeat_ngram_size": 3, "max_new_tokens": 23}
        options["attention_mask"] = torch.ones_like(start)
        for rank in reversed(self.ranks):
            cache.shrink(rank)
            print(f"Sliced to rank {rank}, it takes {stored_bytes(cache):,} bytes, and goes on:")
            # A sliding window or a recurrent state cannot be wound back afterwards.
            tokens = self.model.generate(start, cache=copy.deepcopy(cache), **options)
            print(f"    {self.tokenizer.decode(tokens[0, prompt.numel() :])!a}")


def main(config: Config) -> None:
    experiment, results = Experiment(config), {}
    for method in config.methods:
        results[method], compressors = experiment.tune(method)
        if method == "flags":
            experiment.generate(compressors)
    whole = {part: experiment.score(part) for part in ("test", "second")}
    report(config.output / "perplexity", experiment.shares(compressors), whole, results)
    print(f"Sizes are shares of the bytes in the model's own cache, at {config.window} tokens.")
    if config.label_weight:
        print(
            "The learned codes were also fitted to the text, and the whole cache was not, which "
            "flatters them. Set 'label_weight' to 0 for the cost of compression alone."
        )


if __name__ == "__main__":
    main(from_command_line(Config))
