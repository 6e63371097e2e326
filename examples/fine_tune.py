"""Fine-tune a pretrained image model with its singular values fixed, and ship it as a plain one.

    python examples/fine_tune.py configs/fine_tune.toml

A linear head is fitted to the frozen model's features of handwritten digits, and then stays as it
is. A few weights are fine-tuned under it: with a fixed spectrum, plainly, and through peft's
LoRA, OFT and HRA.
"""

import copy
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import peft
import torch
from support import vision
from support.config import Count, Positive, Seed, from_command_line
from support.fine_tune_report import HEAD_ALONE, OURS, Result, Run, report
from support.training import accuracy, minibatches, train
from torch.nn.functional import cross_entropy

import torch_stiefel_log as tsl


@dataclass
class Config:
    model: str
    weights: str
    image_size: Count
    head_penalty: Positive
    steps: Count
    batch_size: Count
    lora_rank: Count
    seeds: tuple[Seed, ...]
    fixed_rates: tuple[Positive, ...]
    plain_rates: tuple[Positive, ...]
    lora_rates: tuple[Positive, ...]
    head_alone_penalties: tuple[Positive, ...]
    output: Path
    # A method with no rates is left out.
    oft_rates: tuple[Positive, ...] = ()
    hra_rates: tuple[Positive, ...] = ()
    oft_block_size: Count = 32
    hra_reflections: Count = 16


def chosen_weights(model: Any, pattern: str) -> dict[str, torch.nn.Parameter]:
    return {name: each for name, each in model.named_parameters() if fnmatchcase(name, pattern)}


# Each method prepares the model for training, and makes it a plain model again afterwards.


@contextmanager
def fixed_spectrum(model: Any, config: Config) -> Iterator[None]:
    tsl.parametrize(model, config.weights, spectrum="fixed")
    yield
    tsl.unconstrain(model)


@contextmanager
def plain(model: Any, config: Config) -> Iterator[None]:
    yield


@contextmanager
def adapter(kind: type, model: Any, config: Config, **options: int) -> Iterator[None]:
    layers = [name.removesuffix(".weight") for name in chosen_weights(model, config.weights)]
    adapted = peft.get_peft_model(model, kind(target_modules=layers, **options))
    yield
    adapted.merge_and_unload()


def lora(model: Any, config: Config) -> AbstractContextManager[None]:
    return adapter(peft.LoraConfig, model, config, r=config.lora_rank)


def oft(model: Any, config: Config) -> AbstractContextManager[None]:
    return adapter(peft.OFTConfig, model, config, r=0, oft_block_size=config.oft_block_size)


def hra(model: Any, config: Config) -> AbstractContextManager[None]:
    return adapter(peft.HRAConfig, model, config, r=config.hra_reflections)


METHODS = {OURS: fixed_spectrum, "plain": plain, "LoRA": lora, "OFT": oft, "HRA": hra}


def adam(model: Any, rate: float) -> torch.optim.Optimizer:
    return torch.optim.Adam([each for each in model.parameters() if each.requires_grad], rate)


class Experiment:
    def __init__(self, config: Config) -> None:
        self.config, self.start = config, vision.load_classifier(config.model)
        self.weights = chosen_weights(self.start, config.weights)
        vision.require_linear_weights(self.start, list(self.weights))
        self.data = vision.digit_images(config.image_size)
        images, self.labels = self.data["training"]
        self.features = vision.features(self.start, images)
        vision.fit_head(self.start, self.features, self.labels, config.head_penalty)
        for weight in self.weights.values():
            weight.requires_grad_()
        self.samples = self.data["validation"][0][:32]  # on which outputs are compared
        self.first_outputs = vision.logits(self.start, self.samples)

    def fine_tune(self, method: str, rate: float, seed: int) -> Run:
        torch.manual_seed(seed)
        model, config = copy.deepcopy(self.start), self.config
        batches = minibatches(*self.data["training"], config.batch_size)
        with METHODS[method](model, config):
            change = vision.require_same(vision.logits(model, self.samples), self.first_outputs)
            size = sum(each.numel() for each in model.parameters() if each.requires_grad)
            progress, clock = f"{method}, rate {rate}, seed {seed}", time.process_time()
            train(vision.Logits(model), batches, config.steps, rate, progress, adam)
            seconds, outputs = time.process_time() - clock, vision.logits(model, self.samples)
        return Run(model, size, seconds, change, outputs)

    def refit_head(self, penalty: float, seed: int) -> Run:
        model, clock = copy.deepcopy(self.start), time.process_time()
        vision.fit_head(model, self.features, self.labels, penalty)
        size = sum(each.numel() for each in model.classifier.parameters())
        return Run(model, size, time.process_time() - clock)

    def tune(self, method: str, grid: tuple[float, ...]) -> Result:
        """Choose from the grid by validation loss with the first seed, then test every seed."""
        learn, (first, *seeds) = partial(self.fine_tune, method), self.config.seeds
        if method == HEAD_ALONE:
            learn, seeds = self.refit_head, []
        result, tried, (images, labels) = Result(), {}, self.data["validation"]
        for setting in grid:
            tried[setting] = learn(setting, first)
            logits = vision.logits(tried[setting].model, images)
            result.losses[setting] = cross_entropy(logits, labels).item()
        for run in [tried[result.best], *(learn(result.best, seed) for seed in seeds)]:
            logits = vision.logits(run.model, self.data["test"][0])
            result.add(run, logits, self.weights, chosen_weights(run.model, self.config.weights))
        return result

    def score(self, model: Any) -> float:
        images, labels = self.data["test"]
        return accuracy(vision.logits(model, images).argmax(-1), labels)


def main(config: Config) -> None:
    rates = [getattr(config, f"{name}_rates") for name in ("fixed", "plain", "lora", "oft", "hra")]
    grids = {method: grid for method, grid in zip(METHODS, rates, strict=True) if grid}
    grids[HEAD_ALONE] = config.head_alone_penalties
    if len({len(set(grid)) for grid in grids.values()}) > 1:
        raise SystemExit("The lists of rates and penalties must be equally long, to be fair.")
    experiment = Experiment(config)
    constrained = copy.deepcopy(experiment.start)
    tsl.constrain(constrained, config.weights)
    before, after = map(experiment.score, (experiment.start, constrained))
    print(f"Before fine-tuning, the test accuracy is {before:.1f}%.")
    print(f"With these weights' singular values set to 1 by `constrain`, it is {after:.1f}%.")
    results = {method: experiment.tune(method, grid) for method, grid in grids.items()}
    report(config.output / "fine_tune", results, experiment.data["test"][1])

    run, folder = results[OURS].runs[0], config.output / "model"
    print(f"`parametrize` changed the outputs by {run.first_change:.0e} of the largest.")
    run.model.save_pretrained(folder)
    change = vision.require_same(vision.logits_elsewhere(folder, experiment.samples), run.outputs)
    print(
        f"Saved {folder}. Reloaded without this library, its outputs differ from the "
        f"parametrized model's by {change:.0e} of the largest."
    )


if __name__ == "__main__":
    main(from_command_line(Config))
