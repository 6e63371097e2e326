"""What the layers share about their parameters."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.utils.parametrize import is_parametrized

import geoopt

from ..arguments import require_count
from ..linalg.devices import det
from ..manifolds.factors import checked_parameter
from ..manifolds.scaling import unscaled
from ..torch_private import Conversion, ModuleWithCallbacks
from ..training.attachment import map_of
from ..training.drift import WeightRecord
from ..training.guard import PERIOD, Guard, retag
from ..training.hooks import after_load, before_load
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


class FrameLayer(ManifoldLayer, ModuleWithCallbacks):
    """Learns frames, which keep their manifold whoever rebuilds the parameter."""

    _learned: ClassVar[str]  # the parameter's name
    _frame_buffers: ClassVar[tuple[str, ...]] = ()
    _check_period: ClassVar[int] = PERIOD
    _needs_frames: ClassVar[bool] = True  # or a matrix that has drifted gets only a warning
    _frame_guard: Guard

    def _learn(self, device: Device, dtype: torch.dtype | None, **sizes: int) -> None:
        shape = [require_count(name, size) for name, size in sizes.items()]
        like = torch.empty(shape, device=device, dtype=dtype)
        frames = _random_frames(self._parameter_manifold(), like)
        self.register_parameter(self._learned, torch.nn.Parameter(frames))
        self._install_guard()

    def _install_guard(self) -> None:
        frames = getattr(self, self._learned)
        manifold = getattr(frames, "manifold", None) or self._parameter_manifold()
        self._frame_guard = Guard(self, self._check_period, self._needs_frames)
        for name in (self._learned, *self._frame_buffers):
            label = f"{type(self).__name__}.{name}"
            record = WeightRecord(manifold, label, tuple(frames.shape), frames.is_meta)
            self._frame_guard.records[name,] = record
        retag(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).pop("_frame_record", None)  # of formats 3 and 4
        if "_frame_guard" not in state:  # formats 1 to 3
            self._install_guard()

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
        self._frame_guard.reset()

    def _like_frames(self) -> Tensor:
        """A tensor with the frames' shape, dtype and device, which costs no parametrization."""
        if source := map_of(self, self._learned):
            return source.free.view(source.layout.shape)
        frames: Tensor = getattr(self, self._learned)
        return frames

    def _watched_frames(self) -> Tensor:
        """The parameter, which the guard checks on its schedule."""
        self._frame_guard.before_forward(self)
        frames: Tensor = getattr(self, self._learned)
        return frames

    def _frames(self) -> Tensor:
        """The parameter, checked at every call and inside any graph, as the maps check points."""
        name = f"{type(self).__name__}.{self._learned}"
        return checked_parameter(self._watched_frames(), name)

    def _on_convert(self, apply: Callable[[Conversion], object], conversion: Conversion) -> None:
        def to_plain(tensor: Tensor) -> Tensor:
            """torch cannot rebuild a `ManifoldParameter` that a conversion has left as it is."""
            converted = conversion(tensor)
            return converted.data if isinstance(converted, geoopt.ManifoldParameter) else converted

        retag(self)
        apply(to_plain)
        retag(self)

    def _after_save(self, state: dict[str, Any], prefix: str) -> None:
        self._frame_guard.before_state(self)

    def _before_load(self, state: dict[str, Any], prefix: str) -> None:
        before_load(self, state, prefix)
        # FSDP2 takes no scalar, so a scale may have been given one dimension.
        for name, parameter in self.named_parameters(recurse=False):
            value = state.get(prefix + name)
            if isinstance(value, Tensor) and value.ndim == 0 and parameter.shape == (1,):
                state[prefix + name] = value.reshape(1)

    def _after_load(self) -> None:
        after_load(self)


def _random_frames(manifold: geoopt.Manifold, like: Tensor) -> Tensor:
    frames = unscaled(manifold)._sample(tuple(like.shape), like.dtype, like.device, None)
    if like.shape[-2] == like.shape[-1] and not frames.is_complex():
        frames[..., 0] *= det(frames.float()).sign().unsqueeze(-1)
    return frames


def convex_weights(logits: Tensor) -> Tensor:
    """The softmax over the last dimension. `.to(complex dtype)` makes even logits complex."""
    return logits.real.softmax(-1)
