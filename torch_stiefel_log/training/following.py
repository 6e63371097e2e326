"""Step hooks that make any optimiser follow geodesics."""

import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer

import geoopt

from ..arguments import require_module
from ..autograd.modes import compiler_disabled, exact_arithmetic
from ..linalg.matrices import epsilon
from .decay import spare_frames
from .drift import Sighting, Watch, drift_of, warn_of_strays
from .guard import guards_in, own_watches
from .records import is_ours, name_weights, recorded_parameters
from .shards import assign_, is_sharded, reshard, shard_of, whole
from .stacks import Stack, stack_type
from .starts import nearest_frames
from .weights import as_frames, as_weight, base_of, fits

AnyOptimizer = TypeVar("AnyOptimizer", bound=Optimizer)

_EVALUATES_AGAIN = (
    "evaluates the loss several times in a step, at points that are off the manifold. Use an "
    "optimiser that evaluates once, or parametrize in place of constrain and follow_geodesics."
)


def follow_geodesics(optimiser: AnyOptimizer, model: torch.nn.Module) -> AnyOptimizer:
    r"""Make each step of `optimiser` a geodesic for every frame that it holds.

    Before a step, each frame's gradient is projected on the tangents. After it, the optimiser's
    change d is undone, and the frame follows the geodesic along d:

    .. math:: x \leftarrow \operatorname{Exp}_x(d).

    That covers constrained weights, the layers' frames and any `ManifoldParameter` on these
    manifolds. Weight decay does not move them, and other parameters are left alone. The hooks keep
    no state, so a resumed run only needs this call again. A second call does nothing.

    Parameters
    ----------
    optimiser : Optimizer
        It must hold the weights themselves, and change them only inside `step`. For a trainer
        that does not, use `parametrize`.
    model : Module
        The model that the weights belong to.

    Returns
    -------
    Optimizer
        The same optimiser.

    Raises
    ------
    ValueError
        For L-BFGS and geoopt's optimisers. From `step`, naming the weight: if it is no frame or
        in half precision, before any weight moves; and if its step is not finite, after all the
        others have moved.
    TypeError
        If an argument is no optimiser, or no module.

    Examples
    --------
    >>> layer = torch.nn.Linear(8, 3)
    >>> moved = tsl.constrain(layer, "weight")
    >>> optimiser = tsl.follow_geodesics(torch.optim.Adam(layer.parameters(), 0.1), layer)
    >>> layer(torch.randn(5, 8)).sum().backward()
    >>> optimiser.step()
    >>> torch.allclose(layer.weight @ layer.weight.T, torch.eye(3), atol=1e-5)
    True
    """
    require_module(model)
    inner: Any = optimiser
    while isinstance(getattr(inner, "optimizer", None), Optimizer):  # as accelerate wraps it
        inner = inner.optimizer
    if not isinstance(inner, Optimizer):
        raise TypeError(f"optimiser must be a torch Optimizer, not {type(optimiser).__name__}.")
    if isinstance(inner, torch.optim.LBFGS):
        raise ValueError(f"L-BFGS {_EVALUATES_AGAIN}")
    if isinstance(inner, geoopt.optim.mixin.OptimMixin):
        raise ValueError(
            f"{type(inner).__name__} is one of geoopt's optimisers, which follow geodesics "
            "already. Use it as it is, or give follow_geodesics one of torch's."
        )
    if "_geodesic_steps" not in vars(inner):
        steps = vars(inner)["_geodesic_steps"] = _GeodesicSteps(model)
        inner.register_step_pre_hook(steps.before)
        handle = inner.register_step_post_hook(steps.after)
        # First, so that other hooks, such as an EMA, see the frames.
        vars(inner)["_optimizer_step_post_hooks"].move_to_end(handle.id, last=False)
        inner.register_state_dict_pre_hook(steps.restore_groups)
        inner.register_load_state_dict_pre_hook(steps.restore_groups)
    for guard in guards_in(model):
        for watch in guard.watches.values():
            watch.is_followed = True
    return optimiser


class _GeodesicSteps:
    def __init__(self, model: torch.nn.Module) -> None:
        self._model = model
        self._stacks: list[Stack] = []
        self._undo: Callable[[], None] | None = None  # set while a step is under way
        self._is_nested = self._has_stepped = False
        self._watches: dict[int, Watch] = {}

    def restore_groups(self, *_: object) -> None:
        """Also after a step that raised."""
        undo, self._undo = self._undo, None
        if undo:
            undo()

    @compiler_disabled
    def before(self, optimiser: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any] | None:
        # The hooks fire again for a subclass's `super().step()`. Only the outermost step counts.
        self._is_nested = self._undo is not None and _is_stepping(optimiser)
        if self._is_nested:
            return None
        self.restore_groups()
        self._stacks, manifolds = [], self._manifolds(optimiser)
        self._undo = spare_frames(optimiser, lambda weight: id(weight) in manifolds)
        if callable(kwargs.get("closure")):
            return args, kwargs | {"closure": self._preparing(optimiser, kwargs["closure"])}
        if len(args) > 1 and callable(args[1]):
            return (args[0], self._preparing(optimiser, args[1]), *args[2:]), kwargs
        try:
            self._prepare(optimiser, manifolds)
        except BaseException:
            self.restore_groups()
            raise
        return None

    def _manifolds(self, optimiser: Optimizer) -> dict[int, geoopt.Manifold]:
        """Those of the optimiser's frames, by the id of the weight."""
        weights = list(_weights_of(optimiser))
        if any(map(is_sharded, weights)):
            reshard(self._model)
        entries, found = recorded_parameters(), {}
        for weight in weights:
            manifold = getattr(weight, "manifold", None)
            if id(weight) in entries and not is_ours(manifold):
                manifold = entries[id(weight)].manifold
            if manifold is not None and is_ours(manifold):
                found[id(weight)] = manifold
        return found

    def _preparing(self, optimiser: Optimizer, closure: Callable[[], Any]) -> Callable[[], Any]:
        """The gradients appear only inside the step."""
        was_called = False

        def evaluate() -> Any:
            nonlocal was_called
            if was_called:
                self._follow()
                raise ValueError(f"{type(optimiser).__name__} {_EVALUATES_AGAIN}")
            was_called, loss = True, closure()
            self._prepare(optimiser, self._manifolds(optimiser))
            return loss

        return evaluate

    @compiler_disabled
    @torch.no_grad()
    def _prepare(self, optimiser: Optimizer, manifolds: dict[int, geoopt.Manifold]) -> None:
        stacks, ready = _stacks_of(optimiser, manifolds), []
        for stack in stacks:
            if epsilon(stack.weights[0]) > torch.finfo(torch.float32).eps:
                raise ValueError(
                    f"{self._names(stack.weights)}: half precision rounds a frame's steps away. "
                    "Keep frames in float32 and use autocast, or use parametrize."
                )
        for stack in stacks:
            with exact_arithmetic(stack.weights[0]):
                strays = stack.prepare()
                if strays and not any(group.get("lr", 1) for group in optimiser.param_groups):
                    continue  # a dummy step, as torch.distributed.checkpoint takes before a load
                if strays and self._has_stepped and _is_wrapped(optimiser):
                    self._bring_back(strays, manifolds)
                    strays = stack.prepare()
            if strays:
                raise ValueError(
                    f"{self._names(strays)}: off the manifold, or not finite. After loading or "
                    "averaging weights that are no frames, call project_(model). If your trainer "
                    "moves weights between steps, use parametrize in place of constrain."
                )
            ready.append(stack)
        self._stacks = ready

    def _bring_back(self, strays: list[Tensor], manifolds: dict[int, geoopt.Manifold]) -> None:
        """An optimiser round this one, such as Lookahead, has moved them. Warn, and go on."""
        for module in self._model.modules():
            for name, watch in own_watches(module).items():
                self._watches[id(module._parameters.get(name))] = watch
        sightings, drifts = [], []
        for weight in strays:
            manifold, value = manifolds[id(weight)], whole(weight.detach())
            new = Watch(manifold, self._names([weight]), tuple(weight.shape), False)
            watch = self._watches.setdefault(id(weight), new)
            watch.is_followed = True
            frames = nearest_frames(watch.label, as_frames(manifold, value), "Load it again.")
            sightings.append(Sighting(watch, value, "moved"))
            drifts.append(float(drift_of(manifold, value)))
            assign_(weight, as_weight(manifold, frames).to(value))
        warn_of_strays(sightings, drifts)

    @compiler_disabled
    def after(self, optimiser: Optimizer, *_: object) -> None:
        if not (self._is_nested and _is_stepping(optimiser)):
            self._follow()

    @compiler_disabled
    @torch.no_grad()
    def _follow(self) -> None:
        self.restore_groups()
        self._has_stepped |= bool(self._stacks)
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


def _weights_of(optimiser: Optimizer) -> Iterator[Tensor]:
    return (each for group in optimiser.param_groups for each in group["params"])


def _steppers() -> Iterator[object]:
    """The objects whose `step` methods are running. A count would not outlive an exception."""
    frame: Any = sys._getframe(1)
    while frame := frame.f_back:
        if "step" in frame.f_code.co_name and frame.f_code.co_argcount:
            yield frame.f_locals.get("self")


def _is_stepping(optimiser: Optimizer) -> bool:
    return any(each is optimiser for each in _steppers())


def _is_wrapped(optimiser: Optimizer) -> bool:
    held = (value for each in _steppers() for value in getattr(each, "__dict__", {}).values())
    return any(value is optimiser for value in held)


def _stacks_of(optimiser: Optimizer, manifolds: dict[int, geoopt.Manifold]) -> list[Stack]:
    """The frames that have a gradient, by all that their step depends on."""
    kinds = {id(manifold): _kind(manifold) for manifold in set(manifolds.values())}
    stacks: dict[Any, Stack] = {}
    for weight in _weights_of(optimiser):
        manifold = manifolds.get(id(weight))
        # What has lost its shape, as under FSDP1, is left for the guard to report.
        if manifold is not None and weight.grad is not None and fits(manifold, weight):
            kind = kinds[id(manifold)]
            shard = shard_of(weight)
            key = kind, type(weight), weight.shape, weight.dtype, weight.device, shard
            if (stack := stacks.get(key)) is None:
                stacks[key] = stack_type(manifold, shard, weight)(manifold, shard, weight)
            else:
                stack.weights.append(weight)
    return list(stacks.values())


def _kind(manifold: Any) -> Any:
    """Equal for manifolds with the same steps."""
    base = base_of(manifold)
    return type(base), base.alpha, base.blocks, getattr(manifold, "layout", None)
