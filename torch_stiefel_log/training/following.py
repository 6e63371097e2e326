"""Step hooks that make any optimiser follow geodesics."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..arguments import require_module
from ..autograd.modes import exact_arithmetic, opaque
from ..linalg.matrices import epsilon
from ..manifolds.base import FrameManifold
from .records import is_riemannian, name_weights, recorded_parameters
from .shards import shard_of
from .stacks import Stack, stack_type
from .weights import base_of

AnyOptimizer = TypeVar("AnyOptimizer", bound=Optimizer)

_EVALUATES_AGAIN = (
    "evaluates the loss several times in a step, at points that are off the manifold. Use an "
    "optimiser that evaluates once, or geoopt.optim.RiemannianLineSearch."
)


def follow_geodesics(optimiser: AnyOptimizer, model: torch.nn.Module) -> AnyOptimizer:
    """Make each step of `optimiser` a geodesic for every frame that it holds, and return it.

    Before a step, each frame's gradient becomes `proju(x, grad)`. After it, the optimiser's
    change d is undone, and x becomes `expmap(x, d)`. That covers constrained weights, the layers'
    frames and any `ManifoldParameter` on these manifolds. Other parameters are left alone. The
    hooks keep no state, so a resumed run only needs this call again. A second call does nothing.

    Raises
    ------
    ValueError
        For L-BFGS and geoopt's optimisers. From `step`, naming the weight: if it is no frame or
        in half precision, before any weight moves; and if its step is not finite, after all the
        others have moved.
    TypeError
        If an argument is no optimiser, or no module.
    """
    require_module(model)
    inner: Any = optimiser
    while isinstance(getattr(inner, "optimizer", None), Optimizer):  # as accelerate wraps it
        inner = inner.optimizer
    if not isinstance(inner, Optimizer):
        raise TypeError(f"optimiser must be a torch Optimizer, not {type(optimiser).__name__}.")
    if isinstance(inner, torch.optim.LBFGS):
        raise ValueError(f"L-BFGS {_EVALUATES_AGAIN}")
    if is_riemannian(inner):
        raise ValueError(
            f"{type(inner).__name__} is one of geoopt's optimisers, which follow geodesics "
            "already. Use it as it is, or give follow_geodesics one of torch's."
        )
    if "_geodesic_steps" not in vars(inner):
        steps = vars(inner)["_geodesic_steps"] = _GeodesicSteps(model)
        inner.register_step_pre_hook(steps.before)
        inner.register_step_post_hook(steps.after)
    return optimiser


class _GeodesicSteps:
    def __init__(self, model: torch.nn.Module) -> None:
        self._model = model
        self._stacks: list[Stack] = []

    @opaque
    def before(self, optimiser: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any] | None:
        self._stacks = []
        if callable(kwargs.get("closure")):
            return args, kwargs | {"closure": self._preparing(optimiser, kwargs["closure"])}
        if len(args) > 1 and callable(args[1]):
            return (args[0], self._preparing(optimiser, args[1]), *args[2:]), kwargs
        self._prepare(optimiser)
        return None

    def _preparing(self, optimiser: Optimizer, closure: Callable[[], Any]) -> Callable[[], Any]:
        """The gradients appear only inside the step."""
        was_called = False

        def evaluate() -> Any:
            nonlocal was_called
            if was_called:
                self.after(optimiser)
                raise ValueError(f"{type(optimiser).__name__} {_EVALUATES_AGAIN}")
            was_called, loss = True, closure()
            self._prepare(optimiser)
            return loss

        return evaluate

    @opaque
    @torch.no_grad()
    def _prepare(self, optimiser: Optimizer) -> None:
        stacks = _stacks_of(optimiser)
        for stack in stacks:
            if epsilon(stack.weights[0]) > torch.finfo(torch.float32).eps:
                raise ValueError(
                    f"{self._names(stack.weights)}: half precision rounds a frame's steps away. "
                    "Keep frames in float32, and use autocast for speed."
                )
        for stack in stacks:
            with exact_arithmetic(stack.weights[0]):
                if strays := stack.prepare():
                    raise ValueError(
                        f"{self._names(strays)}: off the manifold, or not finite. After loading "
                        "or averaging weights that are no frames, call project_(model)."
                    )
        self._stacks = stacks

    @opaque
    @torch.no_grad()
    def after(self, optimiser: Optimizer, *_: object) -> None:
        stacks, self._stacks, stayed = self._stacks, [], []
        for stack in stacks:
            with exact_arithmetic(stack.weights[0]):
                stayed += stack.follow()
        if stayed:
            raise ValueError(
                f"{self._names(stayed)}: the step is not finite, or too long to resolve, so the "
                "frame stays as it was. The optimiser's state may hold NaN or inf. Mend the loss "
                "or lower the learning rate, and resume from a checkpoint."
            )

    def _names(self, weights: list[Tensor]) -> str:
        names = {id(weight): name for name, weight in self._model.named_parameters()}
        return name_weights([names.get(id(w), f"a frame {tuple(w.shape)}") for w in weights])


def _stacks_of(optimiser: Optimizer) -> list[Stack]:
    """The frames that have a gradient, by all that their step depends on."""
    entries, kinds = recorded_parameters(), {id(None): None}
    stacks: dict[Any, Stack] = {}
    for weight in (each for group in optimiser.param_groups for each in group["params"]):
        manifold = getattr(weight, "manifold", None)
        if id(manifold) not in kinds:
            kinds[id(manifold)] = _kind(manifold)
        kind = kinds[id(manifold)]
        if kind is None and id(weight) in entries:
            manifold = entries[id(weight)].manifold
            kind = _kind(manifold)
        if kind is not None and weight.grad is not None:
            shard = shard_of(weight)
            key = kind, type(weight), weight.shape, weight.dtype, weight.device, shard
            if (stack := stacks.get(key)) is None:
                stacks[key] = stack_type(manifold, shard, weight)(manifold, shard, weight)
            else:
                stack.weights.append(weight)
    return list(stacks.values())


def _kind(manifold: Any) -> Any:
    """Equal for manifolds with the same steps, and None for those of other libraries."""
    base = base_of(manifold)
    if not isinstance(base, FrameManifold):
        return None
    return type(base), base.alpha, base.blocks, getattr(manifold, "heads", None)
