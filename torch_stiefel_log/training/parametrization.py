"""The modules that compute a parametrized weight, and their place in torch's machinery.

A map holds its free tensors itself, and gives torch no `original`. So the parameter that it
replaces is left as it is, and a tied weight has one set of keys.
"""

import contextlib
from collections.abc import Callable
from typing import Any, Literal, Self

import torch
from torch import Tensor
from torch.nn import Module, Parameter
from torch.nn.utils import parametrize as torch_parametrize

from ..autograd.modes import exact_arithmetic
from ..geometry.frames import off_manifold
from ..linalg.factorisations import svd
from ..linalg.matrices import add_identity_, in_double
from ..manifolds.inputs import working_dtype
from ..manifolds.scaling import unscaled
from .shards import is_sharded
from .starts import Start, start_frames
from .weights import WeightManifold

Spectrum = Literal["ones", "fixed"]


class GeodesicMap(Module):
    """`expmap(base, free)`, or with a fixed spectrum that times diag(s) `expmap(V, free')`^H.

    The buffers are in single precision at least, and the free tensors in the model's dtype.
    """

    base: Tensor
    singular_values: Tensor
    right_base: Tensor
    base_gain: Tensor
    gets_sparse_gradients = False  # as from an embedding

    def __init__(
        self, label: str, layout: WeightManifold, like: Tensor, spectrum: Spectrum, gain: bool
    ) -> None:
        super().__init__()
        self.label, self.spectrum, self.has_gain = label, spectrum, gain
        self.layout = layout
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

    @property
    def is_sharded(self) -> bool:
        """FSDP1 leaves a flat part in a parameter's place, or a view of freed memory."""
        is_whole = isinstance(self.free, Parameter) and self.free.shape == self.base.shape
        return is_sharded(self.free) or not is_whole

    def forward(self) -> Tensor:
        """Backward keeps copies, since DDP overwrites buffers, and FSDP frees parameters."""
        if self.base.is_meta:
            return self.free.new_empty(self.layout.shape)
        frames = self._end(self.base, self.free)
        if self.spectrum == "fixed":
            right = self._end(self.right_base, self.right_free)
            with _exact(frames):
                frames = (frames * self.singular_values.clone()) @ right.mH
        if self.has_gain:
            frames = frames * (self.base_gain + self.free_gain).real
        weight = self.layout.as_weight(frames.reshape(-1, *frames.shape[-2:]))
        weight = weight.to(self.free.dtype).contiguous()
        return _DenseGradient.apply(weight) if self.gets_sparse_gradients else weight

    def _end(self, base: Tensor, free: Tensor) -> Tensor:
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
            self.get_buffer(name).copy_(value.reshape_as(self.get_buffer(name)))
        for free in self.parameters():
            free.zero_()

    def _without_gains(self, matrices: Tensor) -> Tensor:
        """So that a weight which is assigned its own value keeps it."""
        if not self.has_gain:
            return matrices
        frames = matrices / (self.base_gain + self.free_gain).real.to(matrices.device)
        return matrices if off_manifold(add_identity_(frames.mH @ frames, -1.0)).any() else frames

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

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A conversion to half precision moves the buffers, but does not round them."""
        held = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, old in held.items():
            new = self.get_buffer(name)
            if (working := working_dtype(new, name)) != new.dtype:
                self._buffers[name] = (new if old.is_meta else old).to(new.device, working)
        return self

    def extra_repr(self) -> str:
        return f"spectrum={self.spectrum!r}, gain={self.has_gain}"


class _DenseGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor) -> Tensor:
        return weight.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        return gradients[0].to_dense()


def _exact(like: Tensor) -> contextlib.AbstractContextManager[object]:
    if torch.compiler.is_compiling():  # which cannot follow a change of the TF32 setting
        return torch.autocast(like.device.type, enabled=False)
    return exact_arithmetic(like)


class TiedMap(Module):
    """Stands for a map that another module holds."""

    def __init__(self, leader: GeodesicMap) -> None:
        super().__init__()
        self.leader = (leader,)  # in a tuple, so that it is no submodule

    def forward(self) -> Tensor:
        weight: Tensor = self.leader[0]()
        return weight

    def right_inverse(self, weight: Tensor) -> tuple[()]:
        """Tying again, as transformers does, leaves the free tensors to their optimiser."""
        own = self()
        is_tie = not own.is_meta and weight.device == own.device and torch.equal(weight, own)
        return () if is_tie else self.leader[0].right_inverse(weight)


class _Placeholder(Module):
    """Spares a map the assignment that torch makes when it is registered."""

    def right_inverse(self, weight: Tensor) -> tuple[()]:
        return ()


def chain_of(module: Module, attribute: str) -> torch.nn.ModuleList:
    """The parametrizations that compute `module.attribute`, in order."""
    chain: torch.nn.ModuleList = vars(module)["_modules"]["parametrizations"][attribute]
    return chain


def map_of(module: Module, attribute: str) -> GeodesicMap | None:
    """Our map behind `module.attribute`, if that alone computes it."""
    if not torch_parametrize.is_parametrized(module, attribute):
        return None
    first, *others = chain_of(module, attribute)
    first = first.leader[0] if isinstance(first, TiedMap) else first
    return first if isinstance(first, GeodesicMap) and not others else None


def has_buried_map(module: Module, attribute: str) -> bool:
    """Whether another parametrization has been put on top of ours."""
    if not torch_parametrize.is_parametrized(module, attribute):
        return False
    chain = chain_of(module, attribute)
    return len(chain) > 1 and isinstance(chain[0], GeodesicMap | TiedMap)


def attach(module: Module, attribute: str, source: Module) -> None:
    """Have `source` compute the attribute, in place of a parameter or a parametrization."""
    if torch_parametrize.is_parametrized(module, attribute):
        detach(module, attribute, Parameter(torch.empty(0)))
    order = _parameter_order(module)
    _separate_class(module)
    torch_parametrize.register_parametrization(module, attribute, _Placeholder(), unsafe=True)
    chain_of(module, attribute)[0] = source.train(module.training)
    vars(chain_of(module, attribute))["parameter_order"] = order
    if isinstance(module, torch.nn.RNNBase):
        _copy_without_graph(type(module))


def _copy_without_graph(kind: Any) -> None:
    """A recurrent layer keeps the weights of its last forward, whose graph cannot be copied."""
    deepcopy = kind.__deepcopy__

    def detached_deepcopy(module: Any, memo: dict[int, object]) -> object:
        with torch.no_grad():
            module._init_flat_weights()
        return deepcopy(module, memo)

    kind.__deepcopy__ = detached_deepcopy


def detach(module: Module, attribute: str, parameter: Parameter) -> None:
    """Put `parameter` in the place of a parametrization."""
    order = _parameter_order(module)
    _separate_class(module)
    # torch's own removal writes to the old tensor, or leaves a frozen weight as a buffer.
    delattr(type(module), attribute)
    chains = vars(module)["_modules"]["parametrizations"]
    del chains[attribute]
    if not chains:
        del module.parametrizations
        module.__class__ = type(module).__bases__[0]
    setattr(module, attribute, parameter)
    for name in order:
        if name in module._parameters:
            module._parameters[name] = module._parameters.pop(name)


def _parameter_order(module: Module) -> tuple[str, ...]:
    """As it was before any map. An optimiser's saved state relies on it."""
    chains = vars(module)["_modules"].get("parametrizations", {})
    orders = (vars(chain).get("parameter_order") for chain in chains.values())
    return next(filter(None, orders), tuple(module._parameters))


def _separate_class(module: Module) -> None:
    """torch keeps a parametrized weight on the module's class, which deep copies share."""
    if torch_parametrize.is_parametrized(module):
        shared = type(module)
        module.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))
