"""Step hooks that make any optimiser follow geodesics."""

import functools
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import Module
from torch.optim import Optimizer

import geoopt

from ..arguments import require_module, warn_caller
from ..autograd.modes import compiler_disabled, exact_arithmetic
from ..geometry.frames import abridged
from ..linalg.devices import convert
from ..linalg.matrices import epsilon
from ..torch_private import parameters_of, register_first_step_post_hook
from .decay import suspend_decay
from .drift import Measurement, WeightRecord, warn_of_drift
from .guard import guards_in, own_records
from .hooks import upgrade_pickle
from .shards import assign_, is_sharded, reshard, shard_of, whole
from .stacks import Stack, stack_type
from .starts import nearest_frames
from .weights import as_frames, as_weight, base_of, fits, is_ours

AnyOptimizer = TypeVar("AnyOptimizer", bound=Optimizer)

# The largest drift that a step repairs. The midpoint of two frames that are 113 degrees apart has
# it, so that covers Lookahead. A weight that was overwritten or has lost rank is near 1 or over.
_REPAIRED_DRIFT = 0.7

_EVALUATES_AGAIN = (
    "evaluates the loss several times in a step, at points that are off the manifold. Use an "
    "optimiser that evaluates once, or parametrize in place of constrain and follow_geodesics."
)


def follow_geodesics(optimiser: AnyOptimizer, model: Module) -> AnyOptimizer:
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

    Warns
    -----
    RuntimeWarning
        Once for a frame that has drifted a little between two steps, which is then projected.
        Once for a parameter on one of geoopt's own manifolds, which takes plain steps.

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
        raise ValueError(
            f'L-BFGS {_EVALUATES_AGAIN} Under parametrize, pass line_search_fn="strong_wolfe", '
            "without which L-BFGS can diverge."
        )
    if isinstance(inner, geoopt.optim.mixin.OptimMixin):
        raise ValueError(
            f"{type(inner).__name__} is one of geoopt's optimisers, which follow geodesics "
            "already. Use it as it is, or give follow_geodesics one of torch's."
        )
    upgrade_pickle(model)
    if "_geodesic_steps" not in vars(inner):
        vars(inner)["_geodesic_steps"] = _GeodesicSteps(inner, model)
    vars(inner)["_geodesic_steps"].add_model(inner, model)
    return optimiser


class _GeodesicSteps:
    """The hooks on one optimiser."""

    def __init__(self, optimiser: Optimizer, model: Module) -> None:
        self._model = model
        self._owners: set[Module] = set()
        self._stacks: list[Stack] = []
        self._undo: Callable[[], None] | None = None  # set while a step is under way
        self._has_stepped = False
        self._extra_records: dict[int, WeightRecord] = {}  # of frames that no module records
        self._not_followed: set[int] = set()
        # The hooks fire again for a subclass's `super().step()`. Only the outermost step counts.
        self._may_nest, self._depth = _overrides_step(optimiser), 0
        if self._may_nest:
            vars(optimiser)["step"] = types.MethodType(
                self._resetting_depth(optimiser.step), optimiser
            )
        optimiser.register_step_pre_hook(self._before)
        # First, so that other hooks, such as an EMA, see the frames.
        register_first_step_post_hook(optimiser, self._after)
        optimiser.register_state_dict_pre_hook(self._restore_groups)
        optimiser.register_load_state_dict_pre_hook(self._restore_groups)

    def add_model(self, optimiser: Optimizer, model: Module) -> None:
        self._owners.update(filter(own_records, model.modules()))
        for guard in guards_in(model):
            for record in guard.records.values():
                record.is_followed = True
        self._manifolds(optimiser)  # for its warning

    def _resetting_depth(self, step: Callable[..., Any]) -> Callable[..., Any]:
        """No hook fires after a step that raised, so the next would pass for a nested one."""

        @functools.wraps(getattr(step, "__func__", step))
        def step_and_reset(_: Optimizer, *args: Any, **kwargs: Any) -> Any:
            try:
                return step(*args, **kwargs)
            finally:
                self._depth = 0

        return step_and_reset

    def _restore_groups(self, *_: object) -> None:
        """Undo `suspend_decay`. After a step that raised, the next hook does that."""
        undo, self._undo = self._undo, None
        if undo:
            undo()

    @compiler_disabled
    def _before(self, optimiser: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any] | None:
        if self._may_nest and self._depth > 0:
            self._depth += 1
            return None
        self._restore_groups()
        self._stacks, manifolds = [], self._manifolds(optimiser)
        self._undo = suspend_decay(optimiser, lambda weight: id(weight) in manifolds)
        changed = None
        if callable(kwargs.get("closure")):
            changed = args, kwargs | {"closure": self._wrap_closure(optimiser, kwargs["closure"])}
        elif len(args) > 1 and callable(args[1]):
            changed = (args[0], self._wrap_closure(optimiser, args[1]), *args[2:]), kwargs
        else:
            try:
                self._prepare(optimiser, manifolds)
            except BaseException:
                self._restore_groups()
                raise
        self._depth = 1
        return changed

    def _records(self) -> dict[int, WeightRecord]:
        """By the id of the weight, which may have lost its tag, or be unable to take one."""
        return {
            id(parameters_of(owner).get(name)): record
            for owner in self._owners
            for name, record in own_records(owner).items()
        }

    def _manifolds(self, optimiser: Optimizer) -> dict[int, geoopt.Manifold]:
        """Those of the optimiser's frames, by the id of the weight."""
        weights = list(_weights_of(optimiser))
        if any(map(is_sharded, weights)):
            reshard(self._model)
            self._owners.update(filter(own_records, self._model.modules()))
        records, found, others = self._records(), {}, []
        for weight in weights:
            manifold = getattr(weight, "manifold", None)
            if manifold is not None and is_ours(manifold):
                found[id(weight)] = manifold
            elif record := records.get(id(weight)):
                found[id(weight)] = record.manifold
            elif _is_curved(manifold) and weight.requires_grad:
                others.append(weight)
        self._warn_not_followed([each for each in others if id(each) not in self._not_followed])
        return found

    def _warn_not_followed(self, weights: list[Tensor]) -> None:
        if weights:
            self._not_followed.update(map(id, weights))
            warn_caller(
                f"{self._names(weights)}: on a manifold that follow_geodesics does not know, which "
                "this optimiser's steps will leave. Give such parameters to a second optimiser, "
                "such as geoopt.optim.RiemannianAdam, or use that for the whole model.",
                RuntimeWarning,
            )

    def _wrap_closure(self, optimiser: Optimizer, closure: Callable[[], Any]) -> Callable[[], Any]:
        """With a closure, the gradients exist only once it has run, so prepare then."""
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
        stacks = _stacks_of(optimiser, manifolds)
        for stack in stacks:
            if epsilon(stack.weights[0]) > torch.finfo(torch.float32).eps:
                raise ValueError(
                    f"{self._names(stack.weights)}: half precision rounds a frame's steps away. "
                    "Keep frames in float32 and use autocast, or use parametrize."
                )
        drifted = [_prepare_stack(stack) for stack in stacks]
        # torch.distributed.checkpoint takes a dummy step, at a rate of zero, before it loads.
        if any(drifted) and any(group.get("lr", 1) for group in optimiser.param_groups):
            self._repair([weight for each in drifted for weight in each], manifolds)
            drifted = [old and _prepare_stack(s) for s, old in zip(stacks, drifted, strict=True)]
        self._stacks = [stack for stack, each in zip(stacks, drifted, strict=True) if not each]

    def _repair(self, weights: list[Tensor], manifolds: dict[int, geoopt.Manifold]) -> None:
        """Project what has drifted a little since a step, as under Lookahead, or else raise."""
        records, measurements = self._records(), []
        for weight in weights:
            new = WeightRecord(manifolds[id(weight)], self._names([weight]), tuple(weight.shape))
            record = records.get(id(weight)) or self._extra_records.setdefault(id(weight), new)
            value = whole(weight.detach())
            measurements.append(Measurement(record, value, new.drift_of(value)))
        pairs = list(zip(weights, measurements, strict=True))
        limit = _REPAIRED_DRIFT if self._has_stepped else 0
        if lost := [weight for weight, each in pairs if not each.drift <= limit]:
            raise ValueError(
                f"{self._names(lost)}: off the manifold, or not finite. After loading or "
                "averaging weights that are no frames, call project_(model). If your trainer "
                "moves weights between steps, use parametrize in place of constrain."
            )
        for weight, (record, value, *_) in pairs:
            manifold, record.is_followed = manifolds[id(weight)], True
            frames = nearest_frames(record.label, as_frames(manifold, value), "Load it again.")
            assign_(weight, convert(as_weight(manifold, frames), value))
        warn_of_drift(measurements)

    @compiler_disabled
    def _after(self, *_: object) -> None:
        self._depth = max(self._depth - 1, 0)
        if self._depth == 0:
            self._follow()

    @compiler_disabled
    @torch.no_grad()
    def _follow(self) -> None:
        self._restore_groups()
        self._has_stepped |= bool(self._stacks)
        stacks, self._stacks, failed = self._stacks, [], []
        for stack in stacks:
            with exact_arithmetic(stack.weights[0]):
                failed += stack.follow()
        if failed:
            raise ValueError(
                f"{self._names(failed)}: the step is not finite, or too long to resolve, so the "
                "frame stays as it was. The optimiser's state may hold NaN or inf. Mend the loss "
                "or lower the learning rate, and resume from a checkpoint."
            )

    def _names(self, weights: list[Tensor]) -> str:
        names = {id(weight): name for name, weight in self._model.named_parameters()}
        return abridged([names.get(id(w), f"a frame {tuple(w.shape)}") for w in weights])


def _weights_of(optimiser: Optimizer) -> Iterator[Tensor]:
    return (each for group in optimiser.param_groups for each in group["params"])


def _overrides_step(optimiser: Optimizer) -> bool:
    """Whether it has a `step` of its own, and inherits another from an optimiser."""
    kinds = (kind for kind in type(optimiser).__mro__ if kind is not Optimizer)
    return len({inspect.unwrap(kind.step) for kind in kinds if hasattr(kind, "step")}) > 1


def _is_curved(manifold: object) -> bool:
    is_manifold = isinstance(manifold, geoopt.Manifold)
    return is_manifold and not isinstance(base_of(manifold), geoopt.Euclidean)


def _prepare_stack(stack: Stack) -> list[Tensor]:
    with exact_arithmetic(stack.weights[0]):
        return stack.prepare()


def _stacks_of(optimiser: Optimizer, manifolds: dict[int, geoopt.Manifold]) -> list[Stack]:
    """The frames that have a gradient, grouped by everything that their step depends on."""
    keys = {id(manifold): _stack_key(manifold) for manifold in set(manifolds.values())}
    stacks: dict[Any, Stack] = {}
    for weight in _weights_of(optimiser):
        manifold = manifolds.get(id(weight))
        # What has lost its shape, as under FSDP1, is left for the guard to report.
        if manifold is not None and weight.grad is not None and fits(manifold, weight):
            shard = shard_of(weight)
            key = keys[id(manifold)], type(weight), weight.shape, weight.dtype, weight.device, shard
            if (stack := stacks.get(key)) is None:
                stacks[key] = stack_type(manifold, shard, weight)(manifold, shard, weight)
            else:
                stack.weights.append(weight)
    return list(stacks.values())


def _stack_key(manifold: Any) -> Any:
    """Equal for manifolds with the same steps."""
    base = base_of(manifold)
    return type(base), base.alpha, base.blocks, getattr(manifold, "layout", None)
