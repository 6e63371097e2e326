"""A weight of any shape, read as frames."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

import geoopt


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
    """The product of `heads` copies of `base`, for geoopt's optimisers, on weights of one `shape`.

    A weight `(out, ...)` is `heads` matrices of `out / heads` rows. Each is a frame, or the
    transpose of one if it is wide.
    """

    name = "Weight"
    reversible = False

    def __init__(self, base: geoopt.Manifold, shape: tuple[int, ...], heads: int) -> None:
        super().__init__()
        self.base, self.shape, self.heads = base, shape, heads

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def is_wide(self) -> bool:
        return self.shape[0] // self.heads < math.prod(self.shape[1:])

    @property
    def frame_shape(self) -> list[int]:
        """n and p."""
        return sorted([self.shape[0] // self.heads, math.prod(self.shape[1:])], reverse=True)

    def as_frames(self, weights: Tensor) -> Tensor:
        """`(..., *shape)` as `(..., heads, n, p)`. It is a view if the weights are contiguous."""
        batch, rows = weights.shape[: -self.ndim], weights.shape[-self.ndim] // self.heads
        matrices = weights.reshape(*batch, self.heads, rows, math.prod(self.shape[1:]))
        return matrices.mT if self.is_wide else matrices

    def as_weight(self, frames: Tensor) -> Tensor:
        return (frames.mT if self.is_wide else frames).reshape(*frames.shape[:-3], *self.shape)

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
        """Each head's own inner product, at each of its rows."""
        frames = (self.as_frames(z) for z in (x, u, v) if z is not None)
        by_head: Tensor = self.base.component_inner(*frames)[..., 0, 0]
        by_row = by_head.repeat_interleave(self.shape[0] // self.heads, -1)
        return by_row[(..., *[None] * (self.ndim - 1))]

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        fits = tuple(shape[-self.ndim :]) == self.shape
        return fits, None if fits else f"{name} must end in {self.shape}, not {tuple(shape)}"

    def extra_repr(self) -> str:
        return f"shape={self.shape}, heads={self.heads}"


def weight_manifold(base: geoopt.Manifold, shape: tuple[int, ...], heads: int) -> geoopt.Manifold:
    """`base` itself if the weight is a frame as it stands."""
    is_frame = heads == 1 and len(shape) == 2 and shape[0] >= shape[1]
    return base if is_frame else WeightManifold(base, shape, heads)


def base_of(manifold: geoopt.Manifold) -> geoopt.Manifold:
    """Without any reshaping or scaling."""
    while isinstance(manifold, WeightManifold | geoopt.Scaled):
        manifold = manifold.base
    return manifold


def as_frames(manifold: geoopt.Manifold, weights: Tensor) -> Tensor:
    return manifold.as_frames(weights) if isinstance(manifold, WeightManifold) else weights


def as_weight(manifold: geoopt.Manifold, frames: Tensor) -> Tensor:
    return manifold.as_weight(frames) if isinstance(manifold, WeightManifold) else frames
