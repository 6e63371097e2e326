"""A parameter's class, which geoopt's optimisers test by `isinstance`.

Loaders and FSDP rebuild parameters, so the class is only a tag, which a guard puts back.
"""

import functools
from typing import Any

import torch

import geoopt

from .foreign import is_packed


def can_be_tagged(parameter: object) -> bool:
    if not isinstance(parameter, torch.nn.Parameter) or is_packed(parameter):
        return False
    # Other libraries keep frozen weights in classes of their own, and no optimiser needs those.
    is_plain = type(parameter) in (torch.nn.Parameter, geoopt.ManifoldParameter)
    return is_plain or parameter.requires_grad


def tag(parameter: Any, manifold: geoopt.Manifold) -> None:
    """In place, so that optimisers and tied weights keep their object. No value is read."""
    if not can_be_tagged(parameter):
        return
    if not isinstance(parameter, geoopt.ManifoldParameter):
        kind: type = type(parameter)
        is_plain = kind is torch.nn.Parameter
        parameter.__class__ = geoopt.ManifoldParameter if is_plain else _with_manifold(kind)
    parameter.manifold = manifold


def untag(parameter: Any) -> None:
    if isinstance(parameter, geoopt.ManifoldParameter):
        vars(parameter).pop("manifold", None)
        first, *others = type(parameter).__bases__
        is_wrapper = others == [geoopt.ManifoldParameter]
        parameter.__class__ = first if is_wrapper else torch.nn.Parameter


@functools.cache
def _with_manifold(wrapper: type) -> type:
    try:
        return type(wrapper.__name__, (wrapper, geoopt.ManifoldParameter), {})
    except TypeError as error:
        raise TypeError(
            f"A {wrapper.__name__} cannot be a geoopt.ManifoldParameter, so the weight would lose "
            "its manifold. Leave its layer out of the conversion."
        ) from error
