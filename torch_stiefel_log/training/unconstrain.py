"""Turning constrained and parametrized weights back into plain parameters."""

from typing import TypeVar

import torch
from torch.nn import Module, Parameter

from ..arguments import require_module
from .attachment import detach, first_map, map_of, places_of
from .guard import own_records, retag
from .hooks import stop_guarding
from .selection import Pattern, Weight, has_weights, select
from .tags import untag

Model = TypeVar("Model", bound=Module)


def unconstrain(model: Model, pattern: Pattern = "*") -> Model:
    """Undo `constrain` and `parametrize` for the weights that match `pattern`.

    Each keeps its value and becomes a plain `nn.Parameter`, and no hook or record stays behind, so
    the model saves and loads without this library. The library's own layers keep their frames.
    A parametrized weight that is tied stays tied, even to a module outside `model`.

    Parameters
    ----------
    model : Module
        It is changed in place. To go on training it, pass a `copy.deepcopy`.
    pattern : str or list of str
        Shell-style patterns on the weights' names. Weights that are plain are left alone.

    Returns
    -------
    Module
        The model.

    Raises
    ------
    ValueError
        For a pattern that matches nothing, or a parametrized weight that is sharded or has another
        parametrization on top. Nothing has changed.

    Examples
    --------
    >>> layer = torch.nn.Linear(8, 4)
    >>> moved = tsl.parametrize(layer, "weight", spectrum="fixed")
    >>> list(tsl.unconstrain(layer).state_dict())
    ['weight', 'bias']
    """
    require_module(model)
    weights = select(model, pattern) if pattern != "*" or has_weights(model) else []
    for weight in weights:
        if source := weight.map:  # a tie may reach outside the model
            weight.places += [place for place in places_of(source) if place not in weight.places]
        if any(first_map(*place) and not map_of(*place) for place in weight.places):
            raise ValueError(
                f"{weight.name} has another parametrization on top of ours. Remove both with "
                "torch.nn.utils.parametrize.remove_parametrizations, which keeps the value."
            )
    mapped = [(weight, _plain_parameter(weight)) for weight in weights if weight.map]
    for weight, parameter in mapped:
        for place in weight.places:
            detach(*place, parameter)
    places = {place for weight in weights if not weight.is_in_layer for place in weight.places}
    for module, name in places:
        if name in own_records(module):
            _untag(module, name)
    stop_guarding(model, places)
    for module in model.modules():
        retag(module)  # the frames that our own layers have got back
    return model


def _untag(module: Module, name: str) -> None:
    # Pruning or a parametrization may have moved the parameter since.
    for path, parameter in module.named_parameters(remove_duplicate=False):
        if path in (name, f"{name}_orig", f"parametrizations.{name}.original"):
            untag(parameter)


def _plain_parameter(weight: Weight) -> Parameter:
    with torch.inference_mode(False):
        return Parameter(weight.value.clone(), weight.requires_grad)
