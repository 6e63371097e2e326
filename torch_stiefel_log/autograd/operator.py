"""Every map as one custom operator, which a graph can hold whole.

An operator takes only tensors and plain values, so a map goes as a text that names its classes,
and as a list of its real numbers, which a compiler may treat as symbols.
"""

import dataclasses
import json
import operator
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..geometry.metric import Geometry
from ..solvers.mean.ranks import Ranks
from ..solvers.options import Settings, SolverOptions
from ..torch_private import has_tangents, register_for_transforms, with_views

FORWARD_MODE = (
    "Dual numbers of forward mode do not pass through a compiled, exported or traced map. Use "
    "torch.func.jvp, or the eager model."
)

Class = TypeVar("Class", bound=type)
_CLASSES: dict[str, type] = {}
_FIELDS: dict[str, tuple[str, ...]] = {}


def register_serializable(cls: Class) -> Class:
    """Lets the operator encode and decode instances of this dataclass."""
    _CLASSES[cls.__name__] = cls
    _FIELDS[cls.__name__] = tuple(field.name for field in dataclasses.fields(cls) if field.init)
    return cls


for _plain in (Geometry, Settings, SolverOptions, Ranks):
    register_serializable(_plain)


def _encode(value: Any, reals: list[float]) -> str:
    if value is None or isinstance(value, bool):
        return "null" if value is None else "true" if value else "false"
    if isinstance(value, str):
        return '"' + value + '"'
    if isinstance(value, tuple):
        return "[" + ",".join([_encode(part, reals) for part in value]) + "]"
    name = type(value).__name__
    if name in _FIELDS:
        fields = tuple([getattr(value, field) for field in _FIELDS[name]])
        return '{"' + name + '":' + _encode(fields, reals) + "}"
    if isinstance(value, float):
        reals.append(value)
        return "0.0"
    return f"{operator.index(value)}"


def _decode(text: str, reals: Sequence[float]) -> Any:
    next_real = iter(reals[1:])

    def build(value: Any) -> Any:
        if isinstance(value, dict):
            ((name, fields),) = value.items()
            # A program from an earlier release lacks the later fields, which have defaults.
            return _CLASSES[name](**dict(zip(_FIELDS[name], build(fields), strict=False)))
        if isinstance(value, list):
            return tuple(map(build, value))
        return next(next_real) if type(value) is float else value

    return build(json.loads(text))


# A solver reads its residuals on the host, which a CUDA graph cannot replay.
READS_THE_HOST: dict[str, Any] = {}
if hasattr(torch.Tag, "cudagraph_unsafe"):
    READS_THE_HOST["tags"] = (torch.Tag.cudagraph_unsafe,)


@torch.library.custom_op(
    "torch_stiefel_log::evaluate",
    mutates_args=(),
    schema="(Tensor[] inputs, str text, float[] reals) -> Tensor[]",
    **READS_THE_HOST,
)
def _evaluate(inputs: list[Tensor], text: str, reals: list[float]) -> list[Tensor]:
    with with_views():
        if has_tangents(inputs):
            raise RuntimeError(FORWARD_MODE)
        smooth = _decode(text, reals)
        outputs = smooth.evaluate(inputs)
        # An operator's outputs must be laid out as promised, and share no memory.
        return [x.resolve_conj().clone(memory_format=torch.contiguous_format) for x in outputs]


def _transformed(inputs: list[Tensor], text: str, reals: list[float]) -> list[Tensor]:
    """Under `torch.func` the operator is the eager map, since its own rule has no forward mode."""
    smooth = _decode(text, reals)
    return list(smooth(*inputs))


_library = torch.library.Library("torch_stiefel_log", "IMPL")
register_for_transforms(_library, "evaluate", _transformed)


@_evaluate.register_fake
def _(inputs: list[Tensor], text: str, reals: list[float]) -> list[Tensor]:
    return list(_decode(text, reals).fake_outputs(*inputs))


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    tensors, *description = inputs
    ctx.smooth, ctx.input_count = _decode(*description), len(tensors)
    ctx.needed = [x.requires_grad for x in tensors]
    ctx.mark_non_differentiable(*output[ctx.smooth.results :])
    ctx.save_for_backward(*tensors, *output)


def _backward(ctx: Any, cotangents: list[Tensor | None]) -> tuple[Any, ...]:
    saved = ctx.saved_tensors
    inputs, outputs = saved[: ctx.input_count], saved[ctx.input_count :]
    gradients = ctx.smooth.gradients(inputs, outputs, cotangents, ctx.needed, as_operator)
    return list(gradients), None, None


_evaluate.register_autograd(_backward, setup_context=_save)


def as_operator(smooth: Any, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """`smooth(*inputs)`, with gradients in reverse mode."""
    # An empty list would pass for a list of tensors.
    reals: list[float] = [0.0]
    text = _encode(smooth, reals)
    return tuple(torch.ops.torch_stiefel_log.evaluate(list(inputs), text, reals))
