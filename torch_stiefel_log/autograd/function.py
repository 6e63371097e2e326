"""One `torch.autograd.Function` rule for every map, to any order and in both modes.

A `SmoothMap` has a value, computed on plain tensors by any means, and a local model: plain
torch code with the same derivatives as the map, up to a given order, at the point where the
value was taken. The pullback and the pushforward of a smooth map are smooth maps again, whose
models differentiate the parent's. So `backward` and `jvp` only apply the Function once more,
and no transform ever sees the inside of a solver.
"""

import abc
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..torch_private import (
    has_tangents,
    in_dispatch_mode,
    in_dual_level,
    is_tracing,
    is_transformed,
)
from .modes import compiler_disabled, exact_arithmetic, recording
from .operator import FORWARD_MODE, as_operator, register_serializable

Tensors = tuple[Tensor, ...]

_UNTRACEABLE = "A sharded mean cannot be traced, since its group is no constant. Call it eagerly."


class SmoothMap(abc.ABC):
    """Inputs and outputs share their batch dimensions, up to broadcasting of size one."""

    @property
    def results(self) -> int:
        """How many leading outputs are differentiable. The rest is state for the model."""
        return 1

    @property
    def is_serializable(self) -> bool:
        """Whether it can pass through the custom operator."""
        return True

    @abc.abstractmethod
    def value(self, *inputs: Tensor) -> Tensors: ...

    @abc.abstractmethod
    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        """The results as functions of `inputs`, given the constant `outputs` of `value`."""

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors | None:
        """The gradients in the `varied` inputs, if there is a faster way than the model's."""
        return None

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        """Tensors of the outputs' shapes and dtypes. By default, a matrix like the inputs'."""
        return (inputs[0].new_empty(*broadcast_batch(*inputs), *inputs[0].shape[-2:]),)

    def __call__(self, *inputs: Tensor) -> Tensors:
        if in_dual_level() and not is_transformed():
            _refuse_under_compiler()
        if torch.compiler.is_compiling() or is_tracing():
            if is_transformed():
                return _apply_eagerly(self, inputs)
            if self.is_serializable:
                return as_operator(self, inputs)
            if is_tracing():
                raise RuntimeError(_UNTRACEABLE)
            return _apply_eagerly(self, inputs)
        return _apply(self, inputs)

    def pushforward(
        self, inputs: Tensors, outputs: Tensors, tangents: dict[int, Tensor]
    ) -> Tensors:
        """The results' derivatives along `tangents` of some inputs, with no forward-mode level."""
        derivative = _Pushforward(self, len(inputs), len(outputs), tuple(tangents))
        return derivative(*inputs, *(x.detach() for x in outputs), *tangents.values())

    @compiler_disabled
    def evaluate(self, inputs: Sequence[Tensor]) -> Tensors:
        """`value`, whatever modes the caller is in."""
        with exact_arithmetic(inputs[0]):
            may_be_dual = in_dual_level() is not False
            constants = [x.detach() if may_be_dual or x.requires_grad else x for x in inputs]
            return tuple([y.contiguous() for y in self.value(*constants)])

    def gradients(
        self,
        inputs: Tensors,
        outputs: Tensors,
        cotangents: Sequence[Tensor | None],
        needed: Sequence[bool],
        apply: Callable[["SmoothMap", Tensors], Tensors],
    ) -> tuple[Tensor | None, ...]:
        """A backward pass: the pullback, applied as a map of its own."""
        varied = tuple(index for index, wanted in enumerate(needed) if wanted)
        vectors = [
            torch.zeros_like(output) if cotangent is None else cotangent
            for output, cotangent in zip(outputs[: self.results], cotangents, strict=False)
        ]
        pullback = _Pullback(self, len(inputs), len(outputs), varied)
        results = apply(pullback, (*inputs, *(x.detach() for x in outputs), *vectors))
        gradients = dict(zip(varied, results, strict=True))
        return tuple(gradients.get(index) for index in range(len(inputs)))


def broadcast_batch(*inputs: Tensor) -> torch.Size:
    return torch.broadcast_shapes(*(x.shape[:-2] for x in inputs))


def _vjp(
    results: Sequence[Tensor], variables: Sequence[Tensor], vectors: Sequence[Tensor], graph: bool
) -> Tensors:
    live = [pair for pair in zip(results, vectors, strict=True) if pair[0].requires_grad]
    if not live:
        return tuple(torch.zeros_like(variable) for variable in variables)
    outputs, cotangents = zip(*live, strict=True)
    gradients = torch.autograd.grad(
        outputs, variables, cotangents, create_graph=graph, allow_unused=True
    )
    return tuple(
        torch.zeros_like(variable) if gradient is None else gradient
        for variable, gradient in zip(variables, gradients, strict=True)
    )


@dataclass(frozen=True)
class _Derivative(SmoothMap):
    """Takes the parent's inputs, then its outputs, then the vectors to carry through."""

    parent: SmoothMap
    input_count: int
    output_count: int
    varied: tuple[int, ...]

    @property
    def is_serializable(self) -> bool:
        return self.parent.is_serializable

    def value(self, *inputs: Tensor) -> Tensors:
        with recording(*inputs) as plain:
            results = self.local_model(0, plain, ())
        # A model may hand back a vector that it was given, which a Function must not.
        return tuple(result.detach().clone() for result in results)

    def _split(self, inputs: Tensors) -> tuple[Tensors, Tensors, Tensors]:
        edge = self.input_count + self.output_count
        return inputs[: self.input_count], inputs[self.input_count : edge], inputs[edge:]

    def _parent_model(self, order: int, inputs: Tensors) -> tuple[Tensors, Tensors, Tensors]:
        """The parent's results, the varied inputs they were computed from, and the vectors."""
        given, outputs, vectors = self._split(inputs)
        arguments = list(given)
        for index in self.varied:
            x = arguments[index]
            arguments[index] = x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
        results = self.parent.local_model(order + 1, tuple(arguments), outputs)
        return results, tuple(arguments[index] for index in self.varied), vectors


@register_serializable
class _Pullback(_Derivative):
    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        return tuple(inputs[index].new_empty(inputs[index].shape) for index in self.varied)

    @property
    def results(self) -> int:
        return len(self.varied)

    def value(self, *inputs: Tensor) -> Tensors:
        given, outputs, cotangents = self._split(inputs)
        direct = self.parent.pullback(given, outputs, cotangents[0], self.varied)
        return super().value(*inputs) if direct is None else direct

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        return _vjp(*self._parent_model(order, inputs), graph=order > 0)


@register_serializable
class _Pushforward(_Derivative):
    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        return tuple(x.new_empty(x.shape) for x in self._split(inputs)[1][: self.results])

    @property
    def results(self) -> int:
        return self.parent.results

    def local_model(self, order: int, inputs: Tensors, outputs: Tensors) -> Tensors:
        results, variables, tangents = self._parent_model(order, inputs)
        # The pullback is linear in its cotangent, and its own pullback is the pushforward.
        cotangents = [torch.zeros_like(result, requires_grad=True) for result in results]
        pulled = _vjp(results, variables, cotangents, graph=True)
        return _vjp(pulled, cotangents, tangents, graph=order > 0)


class SmoothFunction(torch.autograd.Function):
    """Evaluates a `SmoothMap`."""

    @staticmethod
    def forward(*arguments: Any) -> Tensors:
        smooth, *inputs = arguments
        return _evaluate(smooth, inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.smooth, ctx.input_count = inputs[0], len(inputs) - 1
        ctx.mark_non_differentiable(*output[ctx.smooth.results :])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:], *output)
        ctx.save_for_forward(*inputs[1:], *output)

    @staticmethod
    @compiler_disabled
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        return None, *ctx.smooth.gradients(*_saved(ctx), cotangents, needed, _apply)

    @staticmethod
    @compiler_disabled
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs, outputs = _saved(ctx)
        given = {index: t for index, t in enumerate(tangents[1:]) if t is not None}
        results = ctx.smooth.pushforward(inputs, outputs, given)
        return *results, *[None] * (len(outputs) - len(results))

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *arguments: Any) -> tuple[Tensors, Any]:
        smooth, *inputs = arguments
        # Shared inputs are expanded, so that each sample keeps its own gradient.
        stacked = (
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(inputs, in_dims[1:], strict=True)
        )
        outputs = smooth(*stacked)
        return outputs, (0,) * len(outputs)


# Without it, torch inspects the signature in every call.
vars(SmoothFunction.forward)["__signature__"] = inspect.signature(SmoothFunction.forward)


def _saved(ctx: Any) -> tuple[Tensors, Tensors]:
    saved = ctx.saved_tensors
    return saved[: ctx.input_count], tuple(x.detach() for x in saved[ctx.input_count :])


def _refuse_under_compiler() -> None:
    """Compiled code drops tangents. Dynamo compiles this function even if it skips the caller."""
    if torch.compiler.is_dynamo_compiling():
        _refuse_forward_mode()


@compiler_disabled
def _refuse_forward_mode() -> None:
    raise RuntimeError(FORWARD_MODE)


def _evaluate(smooth: SmoothMap, inputs: Sequence[Tensor]) -> Tensors:
    """A dispatch mode, such as selective checkpointing, sees the map as one operator."""
    if in_dispatch_mode() and smooth.is_serializable:
        return as_operator(smooth, [x.detach() for x in inputs])
    return smooth.evaluate(inputs)


def _apply(smooth: SmoothMap, inputs: Tensors) -> Tensors:
    """Skips the Function's fixed cost when no derivative can be asked for."""
    if torch.compiler.is_dynamo_compiling():  # dynamo skipped a caller, and resumes here
        return _apply_eagerly(smooth, inputs)
    tracked = (
        is_transformed() is not False
        or (torch.is_grad_enabled() and any(x.requires_grad for x in inputs))
        or has_tangents(inputs) is not False
    )
    return SmoothFunction.apply(smooth, *inputs) if tracked else _evaluate(smooth, inputs)


_apply_eagerly = compiler_disabled(_apply)
