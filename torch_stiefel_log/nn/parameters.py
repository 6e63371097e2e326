"""What the layers share about their parameters."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

import geoopt

from ..arguments import require_count
from ..manifolds.factors import checked_parameter
from ..manifolds.mean import unscaled
from ..training.records import record_of
from ..training.shards import assign_

Device = torch.device | str | None


class ManifoldLayer(torch.nn.Module):
    """A layer that works on `manifold`."""

    def __init__(self, manifold: geoopt.Manifold) -> None:
        super().__init__()
        unscaled(manifold)
        self.manifold = manifold

    def _log(self, x: Tensor, y: Tensor) -> Tensor:
        """`logmap` with no scale, under the failure policy of layers."""
        return unscaled(self.manifold)._log(x, y, reports=True, in_layer=True)[0]


class FrameLayer(ManifoldLayer):
    """Learns frames, which keep their manifold whoever rebuilds the parameter."""

    _learned: ClassVar[str]  # the parameter's name
    _frame_buffers: ClassVar[tuple[str, ...]] = ()

    def _learn(self, device: Device, dtype: torch.dtype | None, **sizes: int) -> None:
        shape = [require_count(name, size) for name, size in sizes.items()]
        like = torch.empty(shape, device=device, dtype=dtype)
        frames = _random_frames(self._parameter_manifold(), like)
        self.register_parameter(self._learned, torch.nn.Parameter(frames))
        self._record()

    def _record(self) -> None:
        own = getattr(self._parameters.get(self._learned), "manifold", None)
        manifold = self._parameter_manifold() if own is None else own
        for name in (self._learned, *self._frame_buffers):
            record_of(self).put(name, manifold, f"{type(self).__name__}.{name}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_frame_record" not in state:  # a pickle of format 1 or 2
            self._record()

    def _parameter_manifold(self) -> geoopt.Manifold:
        return self.manifold

    def reset_parameters(self) -> None:
        """Draw the frames again, uniformly; square real ones from SO(n)."""
        frames = getattr(self, self._learned)
        assign_(frames, _random_frames(self._parameter_manifold(), frames))

    def _frames(self, is_needed: bool = True) -> Tensor:
        """The parameter, after a complaint if it has drifted off its manifold."""
        if not torch.compiler.is_compiling():
            record_of(self).restore()
        name = f"{type(self).__name__}.{self._learned}"
        return checked_parameter(getattr(self, self._learned), name, is_needed)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            """torch cannot rebuild a `ManifoldParameter` that a conversion has left as it is."""
            converted = fn(tensor)
            return converted.data if isinstance(converted, geoopt.ManifoldParameter) else converted

        record_of(self).restore()
        super()._apply(convert, recurse)
        record_of(self).restore()
        return self

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        record_of(self).restore()
        held = self._parameters.get(self._learned)
        super()._load_from_state_dict(*arguments, **options)
        frames = self._parameters.get(self._learned)
        if frames is not None and frames is not held and type(frames) is torch.nn.Parameter:
            # It may be the caller's own object, whose class is not ours to change.
            self._parameters[self._learned] = torch.nn.Parameter(frames.data, frames.requires_grad)
        record_of(self).restore()


def _random_frames(manifold: geoopt.Manifold, like: Tensor) -> Tensor:
    frames = unscaled(manifold)._sample(tuple(like.shape), like.dtype, like.device, None)
    if like.shape[-2] == like.shape[-1] and not frames.is_complex():
        frames[..., 0] *= torch.linalg.det(frames.float()).sign().unsqueeze(-1)
    return frames


def convex_weights(logits: Tensor) -> Tensor:
    """The softmax over the last dimension. `.to(complex dtype)` makes even logits complex."""
    return logits.real.softmax(-1)
