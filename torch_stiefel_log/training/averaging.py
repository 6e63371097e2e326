"""Averages of weights, for models that hold frames."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..arguments import require_module
from ..linalg.matrices import in_double
from ..manifolds.inputs import as_real_tensor
from ..manifolds.mean import frechet_mean
from ..solvers.failure import ConvergenceError
from .records import frames_of, name_weights
from .shards import assign_, laid_out_like, whole
from .starts import nearest_frames
from .weights import as_frames, as_weight, base_of


def project_(model: torch.nn.Module) -> torch.nn.Module:
    """Move every frame of the model, parameter or buffer, to its nearest, and return the model.

    That is x (x^H x)^(-1/2). It repairs a model after an EMA or SWA of its weights. Raises
    `ValueError`, and changes nothing, if a frame holds NaN or inf, or has lost rank.
    """
    require_module(model)
    repaired: dict[int, tuple[Tensor, Tensor]] = {}
    for name, tensor, manifold in frames_of(model):
        if id(tensor) not in repaired and not tensor.is_meta:
            weight = whole(tensor.detach())
            frames = nearest_frames(
                name, as_frames(manifold, weight), "Load or initialise it again."
            )
            repaired[id(tensor)] = tensor, as_weight(manifold, frames).to(weight)
    for tensor, values in repaired.values():
        assign_(tensor, values)
    return model


@torch.no_grad()
def average_states(
    model: torch.nn.Module,
    states: Iterable[Mapping[str, Any]],
    weights: Tensor | Sequence[float] | None = None,
) -> dict[str, Any]:
    """One `state_dict` from several: the Frechet mean for frames, the plain mean for the rest.

    Parameters
    ----------
    model : Module
        It says which keys are frames, and is not changed.
    states : sequence of dict
        With equal keys, which are some or all of the model's, and equal shapes.
    weights : Tensor or sequence, optional
        One non-negative number for each state, of any scale.

    Returns
    -------
    dict
        Integers, such as counts of batches, are rounded. What is no tensor is the first state's.
        A flag or subspace gets the frame that is nearest to the first state's.

    Raises
    ------
    ValueError, TypeError
        For states that do not fit the model or each other, bad weights, or a frame that is none.
    ConvergenceError
        As `frechet_mean` does.
    """
    require_module(model)
    states = _checked_states(model, states)
    shares = _shares(weights, len(states))
    manifolds = {name: manifold for name, _, manifold in frames_of(model)}
    merged = type(states[0])() if isinstance(states[0], dict) else {}
    for key, first in states[0].items():
        if not isinstance(first, Tensor):
            merged[key] = copy.deepcopy(first)
            continue
        members = [whole(state[key].detach()) for state in states]
        stack = torch.stack([member.to(members[0].device) for member in members])
        if key in manifolds:
            mean = _mean_of_frames(key, manifolds[key], stack, shares)
        else:
            mean = _plain_mean(stack, shares)
        merged[key] = laid_out_like(first, mean.to(members[0]).contiguous())
    if hasattr(states[0], "_metadata"):  # the modules' versions
        merged._metadata = states[0]._metadata  # type: ignore[attr-defined]
    return merged


def _checked_states(
    model: torch.nn.Module, states: Iterable[Mapping[str, Any]]
) -> list[Mapping[str, Any]]:
    listed = list(states) if isinstance(states, Iterable) else [states]
    if not all(isinstance(state, Mapping) for state in listed):
        raise TypeError("states must be a list of state_dicts, such as [a.state_dict(), ...].")
    if not listed:
        raise ValueError("states is empty. Give at least one state_dict.")
    own = model.state_dict()
    if unknown := [key for key in listed[0] if key not in own]:
        raise ValueError(
            f"The model has no {name_weights(unknown)}, so it cannot say what is a frame. "
            "Give the model that the states came from."
        )
    for index, state in enumerate(listed):
        if odd := sorted(state.keys() ^ listed[0].keys()):
            raise ValueError(
                f"states[{index}] and states[0] differ in the keys {name_weights(odd)}. "
                "Give states of one model."
            )
        for key, value in state.items():
            if isinstance(own[key], Tensor) and getattr(value, "shape", None) != own[key].shape:
                raise ValueError(
                    f"{key} in states[{index}] must be a tensor of the model's shape "
                    f"{tuple(own[key].shape)}. Give states of this model."
                )
    return listed


def _shares(weights: Tensor | Sequence[float] | None, count: int) -> Tensor:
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
    mean = torch.tensordot(shares[shares > 0].to(values), values, 1)
    if not (stack.is_floating_point() or stack.is_complex()):
        mean = mean.round()
    return torch.where((counted == counted[0]).all(0), counted[0], mean.to(stack))


def _mean_of_frames(key: str, manifold: Any, stack: Tensor, shares: Tensor) -> Tensor:
    points = as_frames(manifold, stack)
    try:
        mean = frechet_mean(base_of(manifold), points, shares, 0, mask=shares > 0)
    except (ValueError, ConvergenceError) as error:
        error.args = (f"{key}: {error}",)
        raise
    return as_weight(manifold, mean)
