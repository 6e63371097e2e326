"""Weights of one shape and manifold, which take their step together."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import geoopt

from ..geometry.frames import gram_error, off_manifold, step_slack
from ..geometry.geodesic import is_resolvable, longest_resolvable, short_change
from ..linalg.batches import cross_gram
from ..linalg.matrices import add_identity_, frobenius, largest
from ..solvers.geodesics import follow, project_gradient
from ..torch_private import copy_each
from .shards import Shard, is_sharded, local
from .weights import WeightManifold, as_frames, as_weight, base_of


class Stack:
    """`prepare` comes before an optimiser's step, and `follow` after it.

    A sharded weight is gathered.
    """

    def __init__(self, manifold: geoopt.Manifold, shard: Shard | None, weight: Any) -> None:
        self.weights, self._manifold, self._shard = [weight], manifold, shard

    def _read(self, tensors: Sequence[Tensor], copy: bool = False) -> Tensor:
        """Their frames. Unless it is a `copy`, this may be a lone tensor's own memory."""
        parts = _local(tensors)
        stack = torch.stack(parts) if len(parts) > 1 or copy else parts[0].detach().unsqueeze(0)
        frames = as_frames(self._manifold, self._shard.gather(stack) if self._shard else stack)
        self._batch = frames.shape[:-2]
        return frames.flatten(0, -3)

    def _write(self, tensors: Sequence[Tensor], frames: Tensor) -> None:
        """Undo `_read`. It copies, since in some memory layouts frames are no view of a weight."""
        parts, stack = _local(tensors), as_weight(self._manifold, frames.unflatten(0, self._batch))
        own = self._shard.own(stack, parts[0].unsqueeze(0)) if self._shard else stack
        copy_each(parts, own.unbind())

    def _weights_where(self, frames: Tensor) -> list[Tensor]:
        flags = frames.view(len(self.weights), -1).any(1).tolist()
        return [weight for weight, flag in zip(self.weights, flags, strict=True) if flag]

    def prepare(self) -> list[Tensor]:
        """Keep the frames, and project their gradients. Returns the weights that are no frames."""
        base, given = base_of(self._manifold), [weight.grad for weight in self.weights]
        self._x = self._copy_frames()
        self._geometry, self._settings = base._geometry(self._x), base._settings()
        dense = [each.to_dense() if each.is_sparse else each for each in given]
        try:
            self._project_(dense)
        except ValueError:
            if drifted := self._weights_where(off_manifold(gram_error(self._x))):
                return drifted
            raise
        for weight, old, new in zip(self.weights, given, dense, strict=True):
            if new is not old:
                weight.grad = new.to_sparse(old.sparse_dim())
        return []

    def _copy_frames(self) -> Tensor:
        return self._read(self.weights, copy=True)

    def _project_(self, gradients: list[Tensor]) -> None:
        tangents = project_gradient(self._geometry, self._settings, self._x, self._read(gradients))
        self._write(gradients, tangents)

    def follow(self) -> list[Tensor]:
        """Turn the optimiser's change into a geodesic. Returns the weights whose step failed."""
        geometry, x, failed = self._geometry, self._x, []
        step = self._read(self.weights) - x
        lengths = frobenius(step)
        shortest, longest = map(float, lengths.aminmax())
        if shortest > 0 and longest <= longest_resolvable(geometry, x):
            (ends,) = follow(geometry, self._settings, x, step)
        else:
            broken = ~is_resolvable(geometry, step)
            stays, failed = (broken | (lengths == 0)).view(-1, 1, 1), self._weights_where(broken)
            ends = x.where(stays, *follow(geometry, self._settings, x, step.masked_fill_(stays, 0)))
        self._write(self.weights, ends)
        return failed


class RowStack(Stack):
    """Tall frames that are sharded by rows. The ranks exchange only p x p products.

    They gather the frames if a step is long or not finite, or if there is drift to remove.
    """

    _shard: Shard

    def _read_rows(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.stack(_local(tensors)).flatten(2)

    def _write_rows(self, tensors: Sequence[Tensor], rows: Tensor) -> None:
        parts = _local(tensors)
        copy_each(parts, rows.view(len(parts), *parts[0].shape).unbind())

    def _cross_gram(self, a: Tensor, b: Tensor) -> Tensor:
        return self._shard.ranks.sum(cross_gram(a, b))

    def _copy_frames(self) -> Tensor:
        x = self._read_rows(self.weights)
        drift = largest(frobenius(add_identity_(self._cross_gram(x, x), -1.0)))
        self._gathers = not drift <= step_slack(x)
        return super()._copy_frames() if self._gathers else x

    def _project_(self, gradients: list[Tensor]) -> None:
        if self._gathers:
            return super()._project_(gradients)
        x, rows = self._x, self._read_rows(gradients)
        normal = x @ self._geometry.normal(self._cross_gram(x, rows))
        return self._write_rows(gradients, rows - normal)

    def follow(self) -> list[Tensor]:
        if not self._gathers:
            x, step = self._x, self._read_rows(self.weights) - self._x
            if factors := short_change(
                self._geometry, self._cross_gram(x, step), self._cross_gram(step, step)
            ):
                self._write_rows(self.weights, factors.end(x, step))
                return []
            self._x = self._shard.gather(x)
        return super().follow()


def stack_type(manifold: geoopt.Manifold, shard: Shard | None, weight: Tensor) -> type[Stack]:
    if shard is None or shard.dim != 1:
        return Stack
    n, p = manifold.frame_shape if isinstance(manifold, WeightManifold) else weight.shape[-2:]
    return RowStack if weight.numel() == n * p and len(weight) == n > p else Stack


def _local(tensors: Sequence[Tensor]) -> list[Tensor]:
    return list(map(local, tensors) if is_sharded(tensors[0]) else tensors)
