"""Sums and errors across the ranks that share a mean. Without a group, nothing happens."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def _ordinary_tensors() -> torch.inference_mode:
    """A backend's own thread fills the buffers, which it may not do to inference tensors."""
    return torch.inference_mode(False)


@dataclass(frozen=True)
class Ranks:
    group: "dist.ProcessGroup | None" = None

    @property
    def rank(self) -> int:
        return 0 if self.group is None else dist.get_rank(self.group)

    def _reduce(self, local: Tensor, operation: Any) -> Tensor:
        with _ordinary_tensors():
            total = local.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
            dist.all_reduce(total, operation, self.group)
        return total

    def sum(self, local: Tensor) -> Tensor:
        return local if self.group is None else self._reduce(local, dist.ReduceOp.SUM)

    def max(self, local: Tensor) -> Tensor:
        return local if self.group is None else self._reduce(local, dist.ReduceOp.MAX)

    def gather(self, local: object) -> list[Any]:
        if self.group is None:
            return [local]
        everything: list[Any] = [None] * dist.get_world_size(self.group)
        with _ordinary_tensors():
            dist.all_gather_object(everything, local, self.group)
        return everything

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """Run code that does not communicate. If it raises on one rank, it raises on all."""
        try:
            yield
        except Exception as error:
            kinds = (kind for kind in (ValueError, TypeError) if isinstance(error, kind))
            self.gather((next(kinds, RuntimeError), str(error)))
            raise
        for rank, failure in enumerate(self.gather(None)):
            if failure is not None:
                kind, message = failure
                raise kind(f"On rank {rank}: {message}")
