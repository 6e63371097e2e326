"""Putting a map into torch's parametrizations, finding it there, and taking it out again."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, Parameter
from torch.nn.utils import parametrize as torch_parametrize

from ..torch_private import parameters_of, parametrization_cache, reread_recurrent_weights
from .parametrization import GeodesicMap, TiedMap


class _Placeholder(Module):
    """Registered in a map's place, since registering assigns the weight and would move the base."""

    def right_inverse(self, weight: Tensor) -> tuple[()]:
        return ()


def chains_of(module: Module) -> dict[str, torch.nn.ModuleList]:
    """For each parametrized attribute, the parametrizations that compute it, in order."""
    chains: Any = module.parametrizations if torch_parametrize.is_parametrized(module) else {}
    return dict(chains.items())


def chain_of(module: Module, attribute: str) -> torch.nn.ModuleList:
    return chains_of(module)[attribute]


def first_map(module: Module, attribute: str) -> GeodesicMap | None:
    """Our map behind `module.attribute`, even if another parametrization is on top of it."""
    if not torch_parametrize.is_parametrized(module, attribute):
        return None
    first = chain_of(module, attribute)[0]
    first = first.leader[0] if isinstance(first, TiedMap) else first
    return first if isinstance(first, GeodesicMap) else None


def map_of(module: Module, attribute: str) -> GeodesicMap | None:
    """Our map behind `module.attribute`, if that alone computes it."""
    source = first_map(module, attribute)
    return source if source and len(chain_of(module, attribute)) == 1 else None


def places_of(source: GeodesicMap) -> list[tuple[Module, str]]:
    """Each module and attribute that it computes, in any model."""
    places = ((owner, name) for owner in list(source.owners) for name in chains_of(owner))
    return [place for place in places if first_map(*place) is source]


def attach(module: Module, attribute: str, source: Module) -> None:
    """Have `source` compute the attribute, in place of a parameter or a parametrization."""
    if torch_parametrize.is_parametrized(module, attribute):
        detach(module, attribute, Parameter(torch.empty(0)))
    order = _parameter_order(module)
    _separate_class(module)
    torch_parametrize.register_parametrization(module, attribute, _Placeholder(), unsafe=True)
    chain_of(module, attribute)[0] = source.train(module.training)
    vars(chain_of(module, attribute))["parameter_order"] = order
    _register_owner(module)
    _cache_by_instance(type(module), attribute)
    _extend_deepcopy(type(module))


def _register_owner(module: Module) -> None:
    for name in chains_of(module):
        if source := first_map(module, name):
            source.owners.add(module)


def _cache_by_instance(kind: type, attribute: str) -> None:
    """torch's property caches under the id of the first module, even for a deep copy of it."""

    def read(module: Any) -> Any:
        compute = module.parametrizations[attribute]
        if (cache := parametrization_cache()) is None:
            return compute()
        if (key := (id(module), attribute)) not in cache:
            cache[key] = compute()
        return cache[key]

    setattr(kind, attribute, property(read, getattr(kind, attribute).fset))


def _extend_deepcopy(kind: Any) -> None:
    """A copy becomes an owner of the maps that were copied with it."""
    deepcopy = kind.__deepcopy__
    if deepcopy.__module__ == __name__:
        return

    def copy_and_register(module: Module, memo: dict[int, object]) -> Module:
        if isinstance(module, torch.nn.RNNBase):
            with torch.no_grad():  # a weight with a graph cannot be copied
                reread_recurrent_weights(module)
        copy: Module = deepcopy(module, memo)
        _register_owner(copy)
        return copy

    kind.__deepcopy__ = copy_and_register


def detach(module: Module, attribute: str, parameter: Parameter) -> None:
    """Put `parameter` in the place of a parametrization."""
    order = _parameter_order(module)
    _separate_class(module)
    # torch's own removal writes to the old tensor, or leaves a frozen weight as a buffer.
    delattr(type(module), attribute)
    chains: Any = module.parametrizations
    del chains[attribute]
    if not chains:
        del module.parametrizations
        module.__class__ = type(module).__bases__[0]
    setattr(module, attribute, parameter)
    parameters = parameters_of(module)
    for name in order:
        if name in parameters:
            parameters[name] = parameters.pop(name)


def _parameter_order(module: Module) -> tuple[str, ...]:
    """As it was before any map. An optimiser's saved state relies on it."""
    orders = (vars(chain).get("parameter_order") for chain in chains_of(module).values())
    return next(filter(None, orders), tuple(parameters_of(module)))


def _separate_class(module: Module) -> None:
    """torch keeps a parametrized weight on the module's class, which deep copies share."""
    if torch_parametrize.is_parametrized(module):
        shared = type(module)
        module.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))
