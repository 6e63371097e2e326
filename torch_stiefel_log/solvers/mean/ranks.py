"""Sums and errors across the ranks that share a mean. Without a group, nothing happens.

Everything is an all-reduce of a tensor on the data's device, which every back end has.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_TEXT_BYTES = 600
_ERRORS = ValueError, TypeError, RuntimeError


@dataclass(frozen=True)
class Ranks:
    group: "dist.ProcessGroup | None" = None

    @property
    def rank(self) -> int:
        return 0 if self.group is None else dist.get_rank(self.group)

    def _reduce(self, local: Tensor, operation: Any) -> Tensor:
        # A backend's own thread fills the buffer, which it may not do to an inference tensor.
        with torch.inference_mode(False):
            total = local.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
            dist.all_reduce(total, operation, self.group)
        return total

    def sum(self, local: Tensor) -> Tensor:
        return local if self.group is None else self._reduce(local, dist.ReduceOp.SUM)

    def max(self, local: Tensor) -> Tensor:
        return local if self.group is None else self._reduce(local, dist.ReduceOp.MAX)

    def gather(self, text: str, device: torch.device) -> list[str]:
        """The start of every rank's text."""
        table = torch.zeros(
            dist.get_world_size(self.group), _TEXT_BYTES, dtype=torch.int32, device=device
        )
        encoded = list(text.encode()[:_TEXT_BYTES])
        table[self.rank, : len(encoded)] = table.new_tensor(encoded)
        return [
            bytes(row).rstrip(b"\0").decode(errors="ignore") for row in self.sum(table).tolist()
        ]

    @contextlib.contextmanager
    def failing_together(self, device: torch.device) -> Iterator[None]:
        """Run code that does not communicate. If it raises on one rank, it raises on all."""
        if self.group is None:
            yield
            return
        try:
            yield
        except Exception as error:
            kind = next((i for i, each in enumerate(_ERRORS) if isinstance(error, each)), 2)
            self.max(torch.ones(1, device=device))
            self.gather(f"{kind}{error}", device)
            raise
        if self.max(torch.zeros(1, device=device)):
            rank, text = next(pair for pair in enumerate(self.gather("", device)) if pair[1])
            raise _ERRORS[int(text[0])](f"On rank {rank}: {text[1:]}")
