"""The modules that compute a parametrized weight.

A map holds its free tensors itself, and gives torch no `original`. So the parameter that it
replaces is left as it is, and a tied weight has one set of keys.
"""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from ..arguments import warn_caller
from ..autograd.modes import exact_arithmetic
from ..geometry.frames import gram_error, off_manifold
from ..linalg.devices import convert
from ..linalg.factorisations import svd
from ..linalg.matrices import in_double, in_precision_of
from ..manifolds.inputs import working_dtype
from ..manifolds.scaling import unscaled
from ..torch_private import Conversion, ModuleWithCallbacks
from .settings import encode_settings, settings_mismatch
from .shards import is_sharded
from .starts import Start, start_frames
from .weights import WeightManifold

Spectrum = Literal["ones", "fixed"]


class GeodesicMap(ModuleWithCallbacks):
    """`expmap(base, free)`, or with a fixed spectrum that times diag(s) `expmap(V, free')`^H.

    The buffers are in single precision at least, and the free tensors in the model's dtype.
    """

    base: Tensor
    singular_values: Tensor
    right_base: Tensor
    base_gain: Tensor
    settings: Tensor  # only reserves the key; what is saved comes from `layout`
    gets_sparse_gradients = False  # as from an embedding

    def __init__(
        self, label: str, layout: WeightManifold, like: Tensor, spectrum: Spectrum, gain: bool
    ) -> None:
        super().__init__()
        self.label, self.spectrum, self.has_gain = label, spectrum, gain
        self.layout = layout
        self.owners: weakref.WeakSet[Module] = weakref.WeakSet()  # several if the weight is tied
        count, rows, _ = layout.block_shape
        n, p = layout.frame_shape
        # One frame's tensors are all matrices, which Muon needs, and peft expects.
        stack = (count,) if count > 1 else ()
        held = like.new_empty(0, dtype=working_dtype(like, label))
        self.free = Parameter(like.new_zeros(*stack, n, p))
        self.register_buffer("base", held.new_zeros(*stack, n, p))
        if spectrum == "fixed":
            self.right_free = Parameter(like.new_zeros(*stack, p, p))
            self.register_buffer("right_base", held.new_zeros(*stack, p, p))
            self.register_buffer("singular_values", held.real.new_zeros(*stack, 1, p))
        if gain:
            outputs = (1, rows) if layout.is_wide else (rows, 1)
            self.free_gain = Parameter(like.real.new_zeros(*stack, *outputs))
            self.register_buffer("base_gain", held.real.new_ones(*stack, *outputs))
        self.register_buffer("settings", encode_settings(layout, held))

    def __getstate__(self) -> dict[str, Any]:
        """A copy has other owners."""
        return {key: value for key, value in vars(self).items() if key != "owners"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"owners": weakref.WeakSet()})

    @property
    def is_sharded(self) -> bool:
        """FSDP1 leaves a flat part in a parameter's place, or a view of freed memory."""
        is_whole = isinstance(self.free, Parameter) and self.free.shape == self.base.shape
        return is_sharded(self.free) or not is_whole

    def forward(self) -> Tensor:
        """It works on copies: before backward, DDP overwrites buffers and FSDP frees parameters."""
        if self.base.is_meta and self.free.is_meta:
            return self.free.new_empty(self.layout.shape)
        self._require_values()
        frames = self._expmap(self.base, self.free)
        if self.spectrum == "fixed":
            right = self._expmap(self.right_base, self.right_free)
            with _exact(frames):
                frames = (frames * self.singular_values.clone()) @ right.mH
        if self.has_gain:
            frames = frames * (self.base_gain + self.free_gain).real
        weight = self.layout.as_weight(frames.reshape(-1, *frames.shape[-2:]))
        weight = weight.to(self.free.dtype).contiguous()
        if not self.gets_sparse_gradients:
            return weight
        dense = _DenseGradient if torch.compiler.is_compiling() else _DenseGradientWithJvp
        copy: Tensor = dense.apply(weight)
        return copy

    def _require_values(self) -> None:
        for name, buffer in self.named_buffers(recurse=False):
            if buffer.is_meta and name != "settings":
                raise ValueError(
                    f"{self.label} cannot be computed, since its buffer {name} is on the meta "
                    "device. Load the buffers with the parameters, or give functional_call both."
                )

    def _expmap(self, base: Tensor, free: Tensor) -> Tensor:
        working = working_dtype(free, self.label)
        x, u = base.to(working, copy=True), free.to(working, copy=True)
        try:
            return unscaled(self.layout.base).expmap(x, u)
        except ValueError as error:
            raise ValueError(
                f"{self.label} cannot be computed from its base x and its free tensor u. After "
                "to_empty, load a state or assign the weight. After a step that was not finite, "
                f"lower the learning rate and resume from a checkpoint. The cause: {error}"
            ) from None

    @torch.no_grad()
    def move_to(self, weight: Tensor, start: Start, remedy: str) -> None:
        """Put the base at `weight`, or as near as it can be, and set the free tensors to zero."""
        matrices = self.layout.as_frames(weight)
        exact = in_double(matrices)
        if self.spectrum == "fixed":
            if not exact.isfinite().all():
                raise ValueError(f"{self.label} holds NaN or inf. Load or initialise it again.")
            left, singular_values, right = svd(exact)
            if not singular_values[..., 0].all():
                warn_caller(
                    f'{self.label} is zero, or has a head that is, and spectrum="fixed" keeps it '
                    'so. To train it from zero, pass start="random" and gain=True in its place.',
                    RuntimeWarning,
                )
            values = {"base": left, "singular_values": singular_values, "right_base": right.mH}
            gains = torch.ones_like(self._sum_by_output(exact.real))
        else:
            matrices = self._without_gains(matrices)
            frames = start_frames(self.label, matrices, start, remedy)
            values = {"base": in_double(matrices) if frames is None else frames}
            fit = self._sum_by_output((values["base"].conj() * exact).real)
            squares = self._sum_by_output(values["base"].abs().square())
            gains = torch.where(squares > 0, fit / squares, 1)
        for name, value in (values | ({"base_gain": gains} if self.has_gain else {})).items():
            buffer = self.get_buffer(name)
            buffer.copy_(convert(value, buffer).reshape_as(buffer))
        for free in self.parameters():
            free.zero_()

    def _without_gains(self, matrices: Tensor) -> Tensor:
        """Divide by the gains if that gives frames, so a weight can be assigned its own value."""
        if not self.has_gain:
            return matrices
        frames = matrices / in_precision_of(matrices, (self.base_gain + self.free_gain).real)
        return matrices if off_manifold(gram_error(frames)).any() else frames

    def _sum_by_output(self, frames: Tensor) -> Tensor:
        return frames.sum(-2 if self.layout.is_wide else -1)

    def right_inverse(self, weight: Tensor) -> tuple[()]:
        """What torch calls for `layer.weight = weight`."""
        if weight.shape != self.layout.shape or weight.is_complex() > self.free.is_complex():
            raise ValueError(
                f"{self.label} has shape {self.layout.shape} and dtype {self.free.dtype}, and "
                f"cannot take {tuple(weight.shape)} of {weight.dtype}. To change either, "
                "unconstrain it first."
            )
        if not self.base.is_meta:
            self.move_to(weight, "nearest", "Assign a finite weight of full rank.")
        return ()

    def _on_convert(self, apply: Callable[[Conversion], object], conversion: Conversion) -> None:
        """A conversion to half precision moves the buffers, but does not round them."""
        held = dict(self.named_buffers(recurse=False))
        apply(conversion)
        for name, old in held.items():
            new = self.get_buffer(name)
            if (working := working_dtype(new, name)) != new.dtype:
                setattr(self, name, convert(new if old.is_meta else old, new, working))

    def _after_save(self, state: dict[str, Any], prefix: str) -> None:
        """The buffer itself may be uninitialised, as after `to_empty`."""
        state[prefix + "settings"] = encode_settings(self.layout, self.settings)

    def _before_load(self, state: dict[str, Any], prefix: str) -> str | None:
        """A state of format 4 has no settings, and is trusted."""
        stored = state.get(prefix + "settings")
        if stored is not None and (mismatch := settings_mismatch(self.label, self.layout, stored)):
            return mismatch
        like = state.get(prefix + "base", self.base)
        state[prefix + "settings"] = encode_settings(self.layout, like)
        return None

    def extra_repr(self) -> str:
        return f"spectrum={self.spectrum!r}, gain={self.has_gain}"


class _DenseGradient(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(weight: Tensor) -> Tensor:
        return weight.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        return gradients[0].to_dense()


class _DenseGradientWithJvp(_DenseGradient):
    """The compiler refuses a function that has a `jvp`."""

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[0].clone()


def _exact(like: Tensor) -> contextlib.AbstractContextManager[object]:
    if torch.compiler.is_compiling():  # which cannot follow a change of the TF32 setting
        return torch.autocast(like.device.type, enabled=False)
    return exact_arithmetic(like)


class TiedMap(Module):
    """Computes a tied weight by the map that another module holds."""

    def __init__(self, leader: GeodesicMap) -> None:
        super().__init__()
        self.leader = (leader,)  # in a tuple, so that it is no submodule

    def forward(self) -> Tensor:
        weight: Tensor = self.leader[0]()
        return weight

    def right_inverse(self, weight: Tensor) -> tuple[()]:
        """Assigning the weight's own value, as in tying it again, keeps the free tensors."""
        own = self()
        is_tie = not own.is_meta and weight.device == own.device and torch.equal(weight, own)
        return () if is_tie else self.leader[0].right_inverse(weight)
