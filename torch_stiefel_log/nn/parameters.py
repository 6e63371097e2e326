"""What the layers share about their parameters."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.utils.parametrize import is_parametrized

import geoopt

from ..arguments import require_count
from ..manifolds.factors import checked_parameter
from ..manifolds.scaling import unscaled
from ..training.drift import Watch
from ..training.guard import PERIOD, Guard
from ..training.hooks import after_load, before_load
from ..training.parametrization import map_of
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
    _look_period: ClassVar[int] = PERIOD
    _needs_frames: ClassVar[bool] = True  # or a matrix that has drifted gets only a warning
    _frame_guard: Guard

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
        self._watch()

    def _watch(self) -> None:
        frames = getattr(self, self._learned)
        self._frame_guard = Guard(self, self._look_period, self._needs_frames)
        for name in (self._learned, *self._frame_buffers):
            manifold, label = record_of(self).entries[name]
            watch = Watch(manifold, label, tuple(frames.shape), frames.is_meta)
            self._frame_guard.watches[name,] = watch

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_frame_record" not in state:  # a pickle of format 1 or 2
            self._record()
        elif "_frame_guard" not in state:  # of format 3
            self._watch()

    def _parameter_manifold(self) -> geoopt.Manifold:
        return self.manifold

    def reset_parameters(self) -> None:
        """Draw the frames again, uniformly; square real ones from SO(n)."""
        self._assign(_random_frames(self._parameter_manifold(), self._like_frames()))

    def _assign(self, frames: Tensor) -> None:
        if is_parametrized(self, self._learned):
            setattr(self, self._learned, frames)
        else:
            assign_(getattr(self, self._learned), frames)
        self._frame_guard.renew()

    def _like_frames(self) -> Tensor:
        """A tensor with the frames' shape, dtype and device, which costs no parametrization."""
        if source := map_of(self, self._learned):
            return source.free.view(source.layout.shape)
        frames: Tensor = getattr(self, self._learned)
        return frames

    def _watched_frames(self) -> Tensor:
        """The parameter, which the guard looks at on its schedule."""
        self._frame_guard.before_forward(self)
        frames: Tensor = getattr(self, self._learned)
        return frames

    def _frames(self) -> Tensor:
        """The parameter, checked at every call and inside any graph, as the maps check points."""
        name = f"{type(self).__name__}.{self._learned}"
        return checked_parameter(self._watched_frames(), name)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            """torch cannot rebuild a `ManifoldParameter` that a conversion has left as it is."""
            converted = fn(tensor)
            return converted.data if isinstance(converted, geoopt.ManifoldParameter) else converted

        record_of(self).restore()
        super()._apply(convert, recurse)
        record_of(self).restore()
        return self

    def _save_to_state_dict(self, *arguments: Any, **options: Any) -> None:
        self._frame_guard.before_state(self)
        super()._save_to_state_dict(*arguments, **options)

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        state, prefix = arguments[:2]
        before_load(self, state, prefix)
        # FSDP2 takes no scalar, so a scale may have been given one dimension.
        for name, parameter in self.named_parameters(recurse=False):
            value = state.get(prefix + name)
            if isinstance(value, Tensor) and value.ndim == 0 and parameter.shape == (1,):
                state[prefix + name] = value.reshape(1)
        super()._load_from_state_dict(*arguments, **options)
        after_load(self)


def _random_frames(manifold: geoopt.Manifold, like: Tensor) -> Tensor:
    frames = unscaled(manifold)._sample(tuple(like.shape), like.dtype, like.device, None)
    if like.shape[-2] == like.shape[-1] and not frames.is_complex():
        frames[..., 0] *= torch.linalg.det(frames.float()).sign().unsqueeze(-1)
    return frames


def convex_weights(logits: Tensor) -> Tensor:
    """The softmax over the last dimension. `.to(complex dtype)` makes even logits complex."""
    return logits.real.softmax(-1)
