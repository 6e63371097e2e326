"""Weights of one shape and manifold, which take their step together."""

import math
from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..geometry.frames import is_frame, off_manifold, step_slack
from ..geometry.geodesic import exp, is_resolvable
from ..linalg.matrices import add_identity_, frobenius, largest
from ..linalg.narrow import add_narrow_product_, narrow_cross
from ..linalg.polar import inverse_root
from ..solvers.geodesics import step_factors
from .shards import Shard, is_sharded, local
from .weights import WeightManifold, as_frames, base_of

# A CPU's allocator returns blocks of this size to the system, and then faults them in again.
_KEPT_ENTRIES = range(2**17, 2**21)


class Stack:
    """`project_gradients` comes before an optimiser's step, and `follow` after it.

    Where ranks hold rows of tall frames, only p x p products travel. Other shards are gathered.
    `spare` keeps this stack's working memory from step to step.
    """

    def __init__(
        self,
        manifold: geoopt.Manifold,
        shard: Shard | None,
        weights: list[Any],
        spare: list[Tensor],
    ) -> None:
        self._spare = spare
        self.weights, self._manifold, self._shard = weights, manifold, shard
        shape = weights[0].shape
        is_reshaped = isinstance(manifold, WeightManifold)
        self._n, self._p = manifold.frame_shape if is_reshaped else shape[-2:]
        is_one_frame = shape.numel() == self._n * self._p and self._n == shape[0] > self._p
        self._by_rows = shard is not None and shard.dim == 1 and is_one_frame

    def _local(self, tensors: list[Tensor]) -> list[Tensor]:
        return list(map(local, tensors)) if is_sharded(tensors[0]) else tensors

    def _space(self, slot: int, like: Tensor) -> Tensor:
        """Room for one stack of tensors `like` this."""
        shape = len(self.weights), *like.shape
        if not like.is_cpu or math.prod(shape) not in _KEPT_ENTRIES:
            return like.new_empty(shape)
        if not self._spare or self._spare[0].shape != shape:
            with torch.inference_mode(False):
                self._spare[:] = [like.new_empty(shape) for _ in range(3)]
        return self._spare[slot]

    def _read(self, tensors: Sequence[Tensor], copy: bool = False) -> Tensor:
        """One contiguous tensor, which is a lone tensor's own memory unless it must be a `copy`."""
        if len(tensors) > 1 or copy:
            stack = torch.stack(list(tensors), out=self._space(copy, tensors[0]))
        else:
            stack = tensors[0].contiguous().unsqueeze(0)
        return stack if self._shard is None or self._by_rows else self._shard.gather(stack)

    def _write(self, tensors: list[Tensor], stack: Tensor) -> None:
        if self._shard is not None and not self._by_rows:
            stack = self._shard.own(stack, tensors[0].unsqueeze(0))
        elif len(tensors) == 1 and tensors[0].is_contiguous():
            return
        _copy_each(tensors, stack.unbind())

    def _frames(self, stack: Tensor) -> Tensor:
        """A view `(frames, n, p)`, with this rank's rows."""
        frames = as_frames(self._manifold, stack)
        return frames if frames.ndim == 3 else frames.flatten(0, -3)

    def _cross(self, a: Tensor, b: Tensor) -> Tensor:
        product = narrow_cross(a, b)
        return self._shard.ranks.sum(product) if self._shard and self._by_rows else product

    def _weights_where(self, frames: Tensor) -> list[Tensor]:
        flags = frames.view(len(self.weights), -1).any(1).tolist()
        return [weight for weight, flag in zip(self.weights, flags, strict=True) if flag]

    def remember(self) -> list[Tensor]:
        """Keep the frames from before the step. Returns the weights that are no frames."""
        self._held = self._x = self._frames(self._read(self._local(self.weights), True))
        base = base_of(self._manifold)
        self._geometry, self._settings = base._geometry(self._x), base._settings()
        if is_frame(self._x, step_slack(self._x), self._cross):
            return []
        gram = self._cross(self._x, self._x)
        error = add_identity_(gram.clone(), -1.0)
        if strays := self._weights_where(off_manifold(error)):
            return strays
        self._x = self._x @ inverse_root(gram, largest(frobenius(error)))
        return []

    def project_gradients(self) -> None:
        given = [weight.grad for weight in self.weights]
        dense = [each.to_dense() if each.is_sparse else each for each in given]
        gradients = self._local(dense)
        stack = self._read(gradients)
        frames = self._frames(stack)
        add_narrow_product_(
            frames, self._x, self._geometry.normal(self._cross(self._x, frames)), -1
        )
        self._write(gradients, stack)
        for weight, old, new in zip(self.weights, given, dense, strict=True):
            if new is not old:
                weight.grad = new.to_sparse(old.sparse_dim())

    def follow(self) -> list[Tensor]:
        """Turn the optimiser's change into a geodesic. Returns the weights that had to stay."""
        weights, x = self._local(self.weights), self._x
        stack = self._read(weights)
        moved = self._frames(stack)
        room = (
            self._frames(self._spare[2])
            if self._spare and self._spare[2].shape == stack.shape
            else None
        )
        step = torch.sub(moved, self._held, out=room)
        speed = self._cross(step, step) if self._n > self._p else None
        factors = step_factors(self._geometry, self._settings, self._cross(x, step), speed)
        stayed = []
        if factors is None or x is not self._held:
            stayed = self._follow_in_general(moved, step)
        elif factors[1] is None:
            moved.copy_(x).baddbmm_(x, factors[0])
        else:  # `moved` is x + step already
            add_narrow_product_(moved, x, factors[0])
            add_narrow_product_(moved, step, add_identity_(factors[1], -1.0))
        self._write(weights, stack)
        return stayed

    def _follow_in_general(self, moved: Tensor, step: Tensor) -> list[Tensor]:
        """For long or broken steps, and after a correction of drift."""
        x, held, shard = self._x, self._held, self._shard if self._by_rows else None
        if shard:
            x, held, step = map(shard.gather, (x, held, step))
        broken = ~is_resolvable(self._geometry, step)
        step = step.masked_fill(broken.view(-1, 1, 1), 0)
        stands_still = (step == 0).flatten(1).all(1).view(-1, 1, 1)
        ends = torch.where(stands_still, held, exp(self._geometry, x, step))
        moved.copy_(shard.own(ends, moved) if shard else ends)
        return self._weights_where(broken)


def _copy_each(targets: list[Tensor], sources: Sequence[Tensor]) -> None:
    if copy_all := getattr(torch, "_foreach_copy_", None):
        copy_all(targets, sources)
    else:
        for target, source in zip(targets, sources, strict=True):
            target.copy_(source)
