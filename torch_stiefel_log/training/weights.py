"""A weight of any shape, read as frames."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

import geoopt

from ..manifolds.base import FrameManifold


def _on_frames(name: str, result: str = "weights") -> Callable[..., Any]:
    """The base manifold's method `name`, for arguments in the weight's shape."""

    def method(self: "WeightManifold", *tensors: Tensor | None, **options: Any) -> Any:
        frames = [self.as_frames(x) for x in tensors if x is not None]
        options = {k: self.as_frames(v) if isinstance(v, Tensor) else v for k, v in options.items()}
        if result == "sum":
            keepdim = options.pop("keepdim", False)
            total = getattr(self.base, name)(*frames, **options).sum(-1)
            return total[(..., *[None] * self.ndim)] if keepdim else total
        found = getattr(self.base, name)(*frames, **options)
        if result == "as it is":
            return found
        if result == "pair":
            return tuple(self.as_weight(each).contiguous() for each in found)
        return self.as_weight(found).contiguous()

    return method


class WeightManifold(geoopt.Manifold):
    """The product of copies of `base`, for geoopt's optimisers, on weights of one `shape`.

    A weight is one matrix `(out, ...)`, or if `stacked` many, `(..., out, in)`. If it is
    `transposed`, `out` and the next dimension are swapped. Each matrix is `heads` blocks of
    `out / heads` rows, and each block is a frame, or the transpose of one if it is wide.
    """

    name = "Weight"
    reversible = False
    stacked = transposed = False  # for pickles of format 3

    def __init__(
        self,
        base: geoopt.Manifold,
        shape: tuple[int, ...],
        heads: int,
        stacked: bool = False,
        transposed: bool = False,
    ) -> None:
        super().__init__()
        self.base, self.shape, self.heads = base, shape, heads
        self.stacked, self.transposed = stacked, transposed

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def layout(self) -> tuple[int, bool, bool]:
        return self.heads, self.stacked, self.transposed

    @property
    def _out(self) -> int:
        """The dimension of the outputs, counted from the end, once they come first."""
        return -2 if self.stacked else -self.ndim

    @property
    def _plain_shape(self) -> list[int]:
        shape, out = list(self.shape), self._out
        if self.transposed:
            shape[out], shape[out + 1] = shape[out + 1], shape[out]
        return shape

    @property
    def outputs(self) -> int:
        """The rows of one matrix."""
        return self._plain_shape[self._out]

    @property
    def block_shape(self) -> tuple[int, int, int]:
        """How many blocks there are, and the rows and columns of each."""
        shape, out = self._plain_shape, self._out
        count = math.prod(shape[:out]) * self.heads
        return count, shape[out] // self.heads, math.prod(shape[out + 1 :])

    @property
    def is_wide(self) -> bool:
        return self.block_shape[1] < self.block_shape[2]

    @property
    def frame_shape(self) -> list[int]:
        """n and p."""
        return sorted(self.block_shape[1:], reverse=True)

    def as_frames(self, weights: Tensor) -> Tensor:
        """`(..., *shape)` as `(..., count, n, p)`. It is a view where the strides allow."""
        batch, sizes = weights.shape[: -self.ndim], self.block_shape
        if self.transposed:
            weights = weights.transpose(self._out, self._out + 1)
        blocks = weights.reshape(*batch, *sizes)
        return blocks.mT if sizes[1] < sizes[2] else blocks

    def as_weight(self, frames: Tensor) -> Tensor:
        blocks = frames.mT if self.is_wide else frames
        weights = blocks.reshape(*frames.shape[:-3], *self._plain_shape)
        return weights.transpose(self._out, self._out + 1) if self.transposed else weights

    projx = _on_frames("projx")
    proju = _on_frames("proju")
    egrad2rgrad = _on_frames("egrad2rgrad")
    expmap = _on_frames("expmap")
    retr = _on_frames("retr")
    logmap = _on_frames("logmap")
    transp = _on_frames("transp")
    expmap_transp = _on_frames("expmap_transp", "pair")
    retr_transp = _on_frames("retr_transp", "pair")
    inner = _on_frames("inner", "sum")
    dist2 = _on_frames("dist2", "sum")
    _check_point_on_manifold = _on_frames("_check_point_on_manifold", "as it is")
    _check_vector_on_tangent = _on_frames("_check_vector_on_tangent", "as it is")

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        length: Tensor = self.base.dist(self.as_frames(x), self.as_frames(y)).norm(dim=-1)
        return length[(..., *[None] * self.ndim)] if keepdim else length

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        """Each block's own inner product, at each of its entries."""
        frames = (self.as_frames(z) for z in (x, u, v) if z is not None)
        by_block: Tensor = self.base.component_inner(*frames)
        return self.as_weight(by_block.expand(*by_block.shape[:-2], *self.frame_shape))

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        fits = tuple(shape[-self.ndim :]) == self.shape
        return fits, None if fits else f"{name} must end in {self.shape}, not {tuple(shape)}"

    def extra_repr(self) -> str:
        flags = ", stacked=True" * self.stacked + ", transposed=True" * self.transposed
        return f"shape={self.shape}, heads={self.heads}{flags}"

    def simplified(self) -> geoopt.Manifold:
        """`base` itself if the weight is a frame as it stands."""
        is_frame = self.ndim == 2 and self.heads == 1 and not (self.is_wide or self.transposed)
        return self.base if is_frame else self


def base_of(manifold: geoopt.Manifold) -> geoopt.Manifold:
    """Without any reshaping or scaling."""
    while isinstance(manifold, WeightManifold | geoopt.Scaled):
        manifold = manifold.base
    return manifold


def is_ours(manifold: object) -> bool:
    return isinstance(base_of(manifold), FrameManifold)


def fits(manifold: geoopt.Manifold, weight: Tensor) -> bool:
    """Whether the weight still has a shape that the manifold can read."""
    checker = manifold if isinstance(manifold, WeightManifold) else base_of(manifold)
    return bool(checker._check_shape(weight.shape, "weight")[0])


def as_frames(manifold: geoopt.Manifold, weights: Tensor) -> Tensor:
    return manifold.as_frames(weights) if isinstance(manifold, WeightManifold) else weights


def as_weight(manifold: geoopt.Manifold, frames: Tensor) -> Tensor:
    return manifold.as_weight(frames) if isinstance(manifold, WeightManifold) else frames
