"""A transformers cache that stores keys and values as their leading coordinates."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache


class Compressor(torch.nn.Module):
    """For the keys or the values of one layer, fitted to samples `(batch, heads, T, n)`."""

    def __init__(self, build: Callable[[Tensor], torch.nn.Module], samples: Tensor) -> None:
        super().__init__()
        self.register_buffer("centre", samples.mean((0, 2)).unsqueeze(1))
        self.codec = build(samples - self.centre)

    def encode(self, states: Tensor, rank: int) -> Tensor:
        return self.codec.encode(states - self.centre, rank)

    def decode(self, codes: Tensor) -> Tensor:
        return self.codec.decode(codes) + self.centre


class CompressedCache(DynamicCache):
    """`compressors` alternate between keys and values, layer after layer."""

    def __init__(self, compressors: torch.nn.ModuleList, rank: int) -> None:
        super().__init__()
        self.compressors, self.rank = compressors, rank

    def update(
        self, key_states: Tensor, value_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        keys, values = self.compressors[2 * layer_idx : 2 * layer_idx + 2]
        codes = keys.encode(key_states, self.rank), values.encode(value_states, self.rank)
        stored = super().update(*codes, layer_idx, *args, **kwargs)
        return keys.decode(stored[0]), values.decode(stored[1])

    def shrink(self, rank: int) -> None:
        """The subspaces are nested, so a prefix of a code is the code of a lower rank."""
        self.rank = rank
        for layer in self.layers:
            layer.keys, layer.values = (z[..., :rank].clone() for z in (layer.keys, layer.values))


def stored(cache: DynamicCache) -> Iterable[Tensor]:
    return (each for layer in cache.layers for each in (layer.keys, layer.values))


def stored_bytes(cache: DynamicCache) -> int:
    return sum(each.untyped_storage().nbytes() for each in stored(cache))
