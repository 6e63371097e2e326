"""A transformers cache that stores keys and values as their leading coordinates.

It is laid out by the model's config, as the model's own cache is. So sliding windows are kept, and
layers without attention keep their states as they are.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers import Cache, DynamicCache, PreTrainedConfig

# The keys and the values `(batch, heads, T, n)` of each attention layer, by the layer's index.
States = dict[int, tuple[Tensor, Tensor]]
Build = Callable[[Tensor], torch.nn.Module]


class RecordingCache(DynamicCache):
    """Notes all the keys and values that it is given, also those that slide out of a window."""

    def __init__(self, config: PreTrainedConfig) -> None:
        super().__init__(config=config)
        self.states: States = {}

    def update(
        self, key_states: Tensor, value_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        self.states[layer_idx] = key_states, value_states
        return super().update(key_states, value_states, layer_idx, *args, **kwargs)


class Compressor(torch.nn.Module):
    """For the keys or the values of one layer, fitted to samples `(batch, heads, T, n)`."""

    def __init__(self, build: Build, samples: Tensor) -> None:
        super().__init__()
        self.register_buffer("centre", samples.mean((0, 2)).unsqueeze(1))
        self.codec = build(samples - self.centre)

    def encode(self, states: Tensor, rank: int) -> Tensor:
        return self.codec.encode(states - self.centre, rank)

    def decode(self, codes: Tensor) -> Tensor:
        return self.codec.decode(codes) + self.centre


class Compressors(torch.nn.ModuleDict):
    """One for the keys and one for the values of each attention layer, by the layer's index."""

    def __init__(self, build: Build, samples: States) -> None:
        super().__init__()
        for index, pair in samples.items():
            self[str(index)] = torch.nn.ModuleList(Compressor(build, each) for each in pair)


class CompressedCache(DynamicCache):
    def __init__(self, config: PreTrainedConfig, compressors: Compressors, rank: int) -> None:
        super().__init__(config=config)
        self.compressors, self.rank = compressors, rank

    def update(
        self, key_states: Tensor, value_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        keys, values = self.compressors[str(layer_idx)]
        codes = keys.encode(key_states, self.rank), values.encode(value_states, self.rank)
        stored = super().update(*codes, layer_idx, *args, **kwargs)
        return keys.decode(stored[0]), values.decode(stored[1])

    def shrink(self, rank: int) -> None:
        """The subspaces are nested, so a prefix of a code is the code of a lower rank."""
        self.rank = rank
        for index in self.compressors:
            layer = self.layers[int(index)]
            layer.keys, layer.values = (z[..., :rank].clone() for z in (layer.keys, layer.values))


def stored_bytes(cache: Cache) -> int:
    """Of all that the layers hold: keys and values, but also convolution and recurrent states."""
    return _float_bytes([vars(layer) for layer in cache.layers])


def _float_bytes(held: object) -> int:
    if isinstance(held, Tensor):
        return held.nbytes if held.is_floating_point() else 0  # the others count positions
    if isinstance(held, dict):
        held = list(held.values())
    return sum(map(_float_bytes, held)) if isinstance(held, list | tuple) else 0
