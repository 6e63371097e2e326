"""Averages of weights, for models that hold frames."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..arguments import require_module
from ..geometry.frames import abridged
from ..linalg.devices import convert
from ..linalg.matrices import in_double
from ..manifolds.inputs import as_real_tensor
from ..manifolds.mean import frechet_mean
from ..solvers.failure import ConvergenceError
from ..torch_private import copy_versions
from .foreign import is_quantised
from .guard import frames_of, guards_in
from .hooks import upgrade_pickle
from .keys import KeyInfo, describe_keys
from .settings import is_settings_key, settings_text
from .shards import assign_, laid_out_like, reshard, whole
from .starts import nearest_frames
from .weights import as_frames, as_weight, base_of, fits


def project_(model: torch.nn.Module) -> torch.nn.Module:
    r"""Move every frame of the model, parameter or buffer, to its nearest frame.

    .. math:: x \leftarrow x (x^H x)^{-1/2}.

    It repairs a model after an EMA or SWA of its weights. Parametrized weights need no repair.

    Parameters
    ----------
    model : Module
        It is changed in place.

    Returns
    -------
    Module
        The model.

    Raises
    ------
    ValueError
        If a frame holds NaN or inf, has lost rank, or was reshaped. Nothing has changed.

    Examples
    --------
    >>> layer = torch.nn.Linear(8, 3)
    >>> moved = tsl.constrain(layer, "weight")
    >>> layer.weight.data *= 1.5
    >>> weight = tsl.project_(layer).weight
    >>> torch.allclose(weight @ weight.T, torch.eye(3), atol=1e-6)
    True
    """
    require_module(model)
    upgrade_pickle(model)
    reshard(model)
    repaired: dict[int, tuple[Tensor, Tensor]] = {}
    for name, tensor, manifold in frames_of(model):
        if id(tensor) not in repaired and not tensor.is_meta and not is_quantised(tensor):
            if not fits(manifold, tensor):
                raise ValueError(
                    f"{name} has another shape than when it was constrained. Constrain it again."
                )
            weight = whole(tensor.detach())
            frames = nearest_frames(
                name, as_frames(manifold, weight), "Load or initialise it again."
            )
            repaired[id(tensor)] = tensor, convert(as_weight(manifold, frames), weight)
    for tensor, values in repaired.values():
        assign_(tensor, values)
    for guard in guards_in(model):
        guard.reset()
    return model


@torch.no_grad()
def average_states(
    model: torch.nn.Module,
    states: Iterable[Mapping[str, Any]],
    weights: Tensor | Sequence[float] | None = None,
) -> dict[str, Any]:
    """One `state_dict` from several: the Fréchet mean for frames, the plain mean for the rest.

    Parameters
    ----------
    model : Module
        It says which keys are frames, and is not changed.
    states : sequence of dict
        With equal keys, which are some or all of the model's, and equal shapes. The keys may
        differ from the model's by the names of wrappers, and of a peft adapter.
    weights : Tensor or sequence, optional
        One non-negative number for each state, of any scale.

    Returns
    -------
    dict
        Integers, such as counts of batches, are rounded. What is no tensor is the first state's.
        A flag or subspace gets the frame that is nearest to the first state's. A parametrized
        weight gets the mean of its free tensors, for which the states must share its base.

    Raises
    ------
    ValueError, TypeError
        For states that do not fit the model or each other, bad weights, or a frame that is none.
    ConvergenceError
        As `frechet_mean` does.

    Examples
    --------
    >>> layer = torch.nn.Linear(2, 1, bias=False)
    >>> moved = tsl.constrain(layer, "weight")
    >>> states = [{"weight": torch.tensor([[1.0, 0.0]])}, {"weight": torch.tensor([[0.0, 1.0]])}]
    >>> tsl.average_states(layer, states)["weight"]
    tensor([[0.7071, 0.7071]])
    """
    require_module(model)
    upgrade_pickle(model)
    states = _as_list(states)
    keys = describe_keys(model, states[0])
    _require_alike(states, keys)
    shares = _normalised_weights(weights, len(states))
    merged = type(states[0])() if isinstance(states[0], dict) else {}
    for key, first in states[0].items():
        if is_settings_key(key):
            _require_same_settings(key, [state[key] for state in states if key in state])
            merged[key] = first.clone()
            continue
        if not isinstance(first, Tensor):
            merged[key] = copy.deepcopy(first)
            continue
        members = [whole(state[key].detach()) for state in states]
        stack = torch.stack([member.to(members[0].device) for member in members])
        if keys[key].is_base and not (counted := stack[shares > 0]).eq(counted[0]).all():
            raise ValueError(
                f"{key} differs between the states, so their free tensors cannot be compared. "
                "Load each state, unconstrain it, and average those with a constrained model."
            )
        if (manifold := keys[key].manifold) is not None:
            mean = _mean_of_frames(key, manifold, stack, shares)
        else:
            mean = _plain_mean(stack, shares)
        merged[key] = laid_out_like(first, convert(mean, members[0]).contiguous())
    copy_versions(states[0], merged)
    return merged


def _as_list(states: Iterable[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    listed = list(states) if isinstance(states, Iterable) else [states]
    if not all(isinstance(state, Mapping) for state in listed):
        raise TypeError("states must be a list of state_dicts, such as [a.state_dict(), ...].")
    if not listed:
        raise ValueError("states is empty. Give at least one state_dict.")
    return listed


def _require_alike(listed: list[Mapping[str, Any]], keys: dict[str, KeyInfo]) -> None:
    for index, state in enumerate(listed):
        # A state of format 4 has no settings.
        if odd := sorted(k for k in state.keys() ^ listed[0].keys() if not is_settings_key(k)):
            raise ValueError(
                f"states[{index}] and states[0] differ in the keys {abridged(odd)}. "
                "Give states of one model."
            )
        for key, value in state.items():
            shape = None if is_settings_key(key) else keys[key].shape
            if shape is not None and getattr(value, "shape", None) != shape:
                raise ValueError(
                    f"{key} in states[{index}] must be a tensor of the model's shape "
                    f"{tuple(shape)}. Give states of this model."
                )


def _require_same_settings(key: str, settings: list[Tensor]) -> None:
    if len(set(map(settings_text, settings))) > 1:
        raise ValueError(
            f"{key} differs between the states, so their free tensors cannot be compared. Give "
            "states of models that were parametrized in the same way."
        )


def _normalised_weights(weights: Tensor | Sequence[float] | None, count: int) -> Tensor:
    given = [1.0] * count if weights is None else weights
    values = as_real_tensor(given, "weights").detach().cpu().double()
    if (
        values.shape != (count,)
        or not ((values >= 0) & values.isfinite()).all()
        or not values.any()
    ):
        raise ValueError(
            f"weights must be {count} finite numbers, one for each state, non-negative and not "
            f"all zero, not {weights}."
        )
    values = values / values.max()
    return values / values.sum()


def _plain_mean(stack: Tensor, shares: Tensor) -> Tensor:
    """Entries on which all states agree, such as masks of -inf, stay exactly as they are."""
    counted = stack[(shares > 0).to(stack.device)]
    values = in_double(counted)
    mean = torch.tensordot(convert(shares[shares > 0], values), values, 1)
    if not (stack.is_floating_point() or stack.is_complex()):
        mean = mean.round()
    return torch.where((counted == counted[0]).all(0), counted[0], convert(mean, stack))


def _mean_of_frames(key: str, manifold: Any, stack: Tensor, shares: Tensor) -> Tensor:
    points = as_frames(manifold, stack)
    try:
        mean = frechet_mean(base_of(manifold), points, shares, 0, mask=shares > 0)
    except (ValueError, ConvergenceError) as error:
        error.args = (f"{key}: {error}",)
        raise
    return as_weight(manifold, mean)
