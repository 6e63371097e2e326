"""What the layers share about their parameters."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import geoopt
import torch
from torch import Tensor

from ..arguments import require_count
from ..manifolds.factors import checked_parameter
from ..manifolds.mean import unscaled

Device = torch.device | str | None


class ManifoldLayer(torch.nn.Module):
    """A layer that works on `manifold`."""

    def __init__(self, manifold: geoopt.Manifold) -> None:
        super().__init__()
        unscaled(manifold)
        self.manifold = manifold


class FrameLayer(ManifoldLayer):
    """Learns frames, and keeps them a `ManifoldParameter` whenever torch rebuilds it."""

    _learned: ClassVar[str]  # the parameter's name

    def _learn(self, device: Device, dtype: torch.dtype | None, **sizes: int) -> None:
        shape = [require_count(name, size) for name, size in sizes.items()]
        manifold = self._parameter_manifold()
        frames = _random_frames(manifold, torch.empty(shape, device=device, dtype=dtype))
        self.register_parameter(self._learned, _on_manifold(torch.nn.Parameter(frames), manifold))

    def _parameter_manifold(self) -> geoopt.Manifold:
        return self.manifold

    def reset_parameters(self) -> None:
        """Draw the frames again, uniformly; square real ones from SO(n)."""
        frames = getattr(self, self._learned)
        with torch.no_grad():
            frames.copy_(_random_frames(self._parameter_manifold(), frames))

    def _frames(self, is_needed: bool = True) -> Tensor:
        """The parameter, after a complaint if it has lost its manifold or drifted off it."""
        frames, name = getattr(self, self._learned), f"{type(self).__name__}.{self._learned}"
        if not torch.compiler.is_compiling() and _has_lost_manifold(frames):
            warnings.warn(
                f"{name} was replaced by a plain Parameter, which optimisers will move off its "
                "manifold. Assign a geoopt.ManifoldParameter, or copy_ the values. Under FSDP, "
                "list it in ignored_params.",
                RuntimeWarning,
                stacklevel=2,
            )
        return checked_parameter(frames, name, is_needed)

    def _current_manifold(self) -> geoopt.Manifold:
        manifold = getattr(self._parameters.get(self._learned), "manifold", None)
        return self._parameter_manifold() if manifold is None else manifold

    def _restore(self, manifold: geoopt.Manifold) -> None:
        if (frames := self._parameters.get(self._learned)) is not None:
            _on_manifold(frames, manifold)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            """torch cannot rebuild a `ManifoldParameter` that a conversion has left as it is."""
            converted = fn(tensor)
            return converted.data if isinstance(converted, geoopt.ManifoldParameter) else converted

        manifold = self._current_manifold()
        super()._apply(convert, recurse)
        self._restore(manifold)
        return self

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        manifold, held = self._current_manifold(), self._parameters.get(self._learned)
        super()._load_from_state_dict(*arguments, **options)
        frames = self._parameters.get(self._learned)
        if frames is not None and frames is not held and type(frames) is torch.nn.Parameter:
            # It may be the caller's own object, whose class is not ours to change.
            self._parameters[self._learned] = torch.nn.Parameter(frames.data, frames.requires_grad)
        self._restore(manifold)


def _has_lost_manifold(frames: Tensor) -> bool:
    is_trained = isinstance(frames, torch.nn.Parameter) and frames.requires_grad
    return is_trained and not isinstance(frames, geoopt.ManifoldParameter)


@functools.cache
def _with_manifold(wrapper: type) -> type:
    try:
        return type(wrapper.__name__, (wrapper, geoopt.ManifoldParameter), {})
    except TypeError as error:
        raise TypeError(
            f"A {wrapper.__name__} cannot be a geoopt.ManifoldParameter, so the layer would lose "
            "its manifold. Leave this layer out of the conversion."
        ) from error


def _on_manifold(frames: torch.nn.Parameter, manifold: geoopt.Manifold) -> Any:
    """In place, so that optimisers and tied weights keep their object. No value is read."""
    if not isinstance(frames, geoopt.ManifoldParameter):
        plain = type(frames) is torch.nn.Parameter
        frames.__class__ = geoopt.ManifoldParameter if plain else _with_manifold(type(frames))
    frames.manifold = manifold  # type: ignore[attr-defined]
    return frames


def _random_frames(manifold: geoopt.Manifold, like: Tensor) -> Tensor:
    frames = unscaled(manifold)._sample(tuple(like.shape), like.dtype, like.device, None)
    if like.shape[-2] == like.shape[-1] and not frames.is_complex():
        frames[..., 0] *= torch.linalg.det(frames.float()).sign().unsqueeze(-1)
    return frames


def convex_weights(logits: Tensor) -> Tensor:
    """The softmax over the last dimension. `.to(complex dtype)` makes even logits complex."""
    return logits.real.softmax(-1)
