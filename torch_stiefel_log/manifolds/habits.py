"""Calls written as for another library, which would mean something else here."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from torch import Tensor

from ..arguments import is_integer, warn_caller

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SIZE_NAMES = ("n", "p", "k", "m", "r", "size", "shape", "dim", "rank")
_NO_SIZES = "takes no sizes, since it reads n and p from the shape (..., n, p) of each tensor"


def takes_no_sizes(init: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """For a manifold's `__init__`. geomstats and pymanopt take n and p, and geoopt `canonical`."""
    names = tuple(inspect.signature(init).parameters)[1:]
    first = names.index("alpha") + 1
    blocks = "blocks" if "blocks" in names else ""

    @functools.wraps(init)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        manifold: Any = args[0]
        kind, metric = manifold.name, args[first:]
        for name in kwargs:
            if name not in names:
                raise TypeError(_unknown_argument(kind, name, names, blocks))
        if len(metric) > 2:
            raise TypeError(
                f"{kind} {_NO_SIZES}. Write {kind}({blocks}), and give any of "
                f"{', '.join(names[first - 1 :])} by name."
            )
        init(*args, **kwargs)
        # No frame has more columns than rows, but Gr(1, n) is a usual name of a Grassmannian.
        suspects = metric if kind == "Grassmann" else metric[:1]
        if all(map(is_integer, metric)) and any(is_integer(z) and z > 1 for z in suspects):
            named = [f"{name}={z}" for name, z in zip(("alpha", "alpha0"), metric, strict=False)]
            warn_caller(
                f"{kind} {_NO_SIZES}. These integers set its metric, as {', '.join(named)}. "
                f"For the usual metric write {kind}({blocks}). To keep this one, name them."
            )

    return checked


def _unknown_argument(kind: str, name: str, names: tuple[str, ...], blocks: str) -> str:
    if name in _SIZE_NAMES:
        return f"{kind} {_NO_SIZES}. Leave out {name}=, and write {kind}({blocks})."
    if name == "canonical":
        return (
            f"{kind} chooses its metric by alpha. For geoopt's canonical=True write alpha=0.5, "
            "which is the default, and for canonical=False write alpha=1.0."
        )
    return f"{kind} has no argument {name!r}. It takes {', '.join(names)}."


def takes_weights_before_dim(mean: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function of (manifold, points, weights, dim). torch's reductions take `dim` there."""
    name = mean.__name__

    @functools.wraps(mean)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if len(args) == 3 and "dim" not in kwargs:
            _, points, third = args
            if is_integer(third) and isinstance(points, Tensor) and abs(third) <= points.ndim:
                warn_caller(
                    f"The third argument of {name} is weights, so this integer is read as one "
                    "weight for all members, which lie along dim=-3. If it is their dimension, "
                    "write dim= before it. If it is a weight, write weights=."
                )
        return mean(*args, **kwargs)

    # The compiler limits the graphs of each code object, so the functions must not share one.
    function: Any = checked
    function.__code__ = function.__code__.replace(co_name=name)
    return checked
