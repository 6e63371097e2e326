"""Finding a model's weights by the names that the user reads, and how each is read as frames."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.utils.parametrize import is_parametrized

import geoopt

from ..arguments import require_count, require_module
from ..manifolds.inputs import shape_problem
from ..manifolds.kinds import Stiefel
from ..manifolds.scaling import unscaled
from .parametrization import GeodesicMap, chain_of, map_of
from .records import entries_of, is_hooked, is_ours, is_quantised, name_weights
from .shards import reshard
from .weights import WeightManifold

Pattern = str | Iterable[str]

# The classes of other libraries whose values are frames. geotorch's others derive from its SO.
_ORTHOGONAL = {"torch.nn.utils.parametrizations._Orthogonal", "geotorch.so.SO"}


@dataclass
class Weight:
    """A weight, and each module and attribute that holds it: several if it is tied."""

    name: str
    places: list[tuple[Module, str]]

    @property
    def value(self) -> Tensor:
        if (source := self.map) and source.is_sharded:
            raise ValueError(
                f"{self.name} is parametrized and sharded. Gather the full state_dict, load it "
                "into a parametrized model that is not sharded, and change that one."
            )
        with torch.no_grad():
            value: Tensor = getattr(*self.places[0])
        return value

    @property
    def requires_grad(self) -> bool:
        module, attribute = self.places[0]
        if not is_parametrized(module, attribute):
            return self.value.requires_grad
        source = self.map or chain_of(module, attribute)
        return any(each.requires_grad for each in source.parameters())

    @property
    def map(self) -> GeodesicMap | None:
        return map_of(*self.places[0])

    @property
    def is_in_layer(self) -> bool:
        """Whether it is the frames of one of our layers."""
        return any(getattr(module, "_learned", None) == name for module, name in self.places)

    @property
    def is_constrained(self) -> bool:
        return not self.is_in_layer and any(name in entries_of(m) for m, name in self.places)

    @property
    def is_orthogonal(self) -> bool:
        """Whether another library's parametrization keeps it orthonormal."""
        return _is_orthogonal(*self.places[0])

    def require_not_computed(self) -> None:
        module, attribute = self.places[0]
        if attribute in module._parameters or self.map or self.is_orthogonal:
            return
        remedy = "the function that undoes it, such as prune.remove or remove_weight_norm"
        if is_parametrized(module, attribute):
            remedy = "torch.nn.utils.parametrize.remove_parametrizations"
        raise ValueError(
            f"{self.name} is computed by another parametrization or hook. Remove that with "
            f"{remedy}, or leave the weight out of the pattern."
        )

    def own_manifold(self) -> geoopt.Manifold | None:
        """That of frames which would be misread as `(out, ...)`, or whose layer fixes it."""
        if self.is_in_layer:
            module, name = next(each for each in self.places if hasattr(each[0], "_learned"))
            return entries_of(module)[name].manifold
        own = getattr(self.value, "manifold", None)
        return own if own is not None and is_ours(own) and self.value.ndim > own.ndim else None


def _is_orthogonal(module: Module, attribute: str) -> bool:
    if not is_parametrized(module, attribute):
        return False
    chain = chain_of(module, attribute)
    kinds = {f"{kind.__module__}.{kind.__name__}" for kind in type(chain[-1]).__mro__}
    return not kinds.isdisjoint(_ORTHOGONAL)


def _named_places(model: Module) -> Iterator[tuple[str, Module, str]]:
    """A parametrized weight goes by its own name, and the tensors behind a frame by none."""
    hidden: set[Module] = set()
    for prefix, module in model.named_modules(remove_duplicate=False):
        if module in hidden:
            continue
        stored = [name for name, each in module._parameters.items() if each is not None]
        computed = [name for name in vars(module) if is_hooked(module, name)]
        if is_parametrized(module):
            for name, chain in module.get_submodule("parametrizations").named_children():
                computed.append(name)
                if map_of(module, name) or _is_orthogonal(module, name):
                    hidden.update(chain.modules())
        for name in stored + computed:
            yield f"{prefix}.{name}" if prefix else name, module, name


def select(model: Module, pattern: Pattern) -> list[Weight]:
    """A tied weight matches by any of its names, and is listed under the first that does."""
    require_module(model)
    patterns = [pattern] if isinstance(pattern, str) else pattern
    patterns = list(patterns) if isinstance(patterns, Iterable) else []
    if not patterns or not all(isinstance(each, str) for each in patterns):
        error = ValueError if pattern in ([], ()) else TypeError
        raise error(f"pattern must be a string, or a list of one or more, not {pattern!r}.")
    reshard(model)
    named = {name: (module, attribute) for name, module, attribute in _named_places(model)}
    for each in patterns:
        if not any(fnmatchcase(name, each) for name in named):
            similar = [name for name in named if fnmatchcase(name, f"*{each}*")] or list(named)
            raise ValueError(
                f"The pattern {each!r} matches no parameter. It must match a whole name of "
                f"model.named_parameters(), with * for any text: {name_weights(similar)}."
            )
    found: dict[object, Weight] = {}
    for name, place in named.items():
        if any(fnmatchcase(name, each) for each in patterns):
            found.setdefault(_identity(*place), Weight(name, []))
    for place in dict.fromkeys(named.values()):
        if weight := found.get(_identity(*place)):
            weight.places.append(place)
    return list(found.values())


def _identity(module: Module, attribute: str) -> object:
    if attribute in module._parameters:
        return id(module._parameters[attribute])
    return map_of(module, attribute) or (module, attribute)


@dataclass
class Reading:
    """The arguments of `constrain` and `parametrize` that say how a weight is read."""

    manifold: geoopt.Manifold | None
    heads: int
    stacked: bool
    transposed: bool

    def __post_init__(self) -> None:
        self.heads = require_count("heads", self.heads)
        if self.manifold is not None:
            unscaled(self.manifold)

    def of(self, weight: Weight) -> WeightManifold:
        name, value = weight.name, weight.value
        if torch.nn.parameter.is_lazy(value):
            raise ValueError(f"{name} has no shape yet. Run the model once, then constrain it.")
        if is_quantised(value):
            raise ValueError(
                f"{name} is quantised, or holds no floats. Give it float32 values, or leave it out "
                "of the pattern."
            )
        shape = tuple(value.shape)
        if (own := weight.own_manifold()) is not None:
            if self.manifold is not None or self.heads > 1 or self.transposed:
                raise ValueError(
                    f"{name} already holds frames on a manifold of its own. Leave it out of the "
                    "pattern, or build its layer with the manifold that you want."
                )
            return WeightManifold(own, shape, 1, stacked=True)
        if len(shape) < 2 or 0 in shape:
            raise ValueError(
                f"{name} has shape {shape}: it is a vector, a number or empty, not a matrix. "
                "Narrow the pattern, so that it leaves out biases and the scales of norms."
            )
        # torch and geotorch read every weight as a stack.
        stacked = len(shape) > 2 and (bool(self.stacked) or weight.is_orthogonal)
        base = Stiefel() if self.manifold is None else self.manifold
        layout = WeightManifold(base, shape, self.heads, stacked, bool(self.transposed))
        if layout.outputs % self.heads:
            rows = "columns" if self.transposed else "rows"
            raise ValueError(
                f"heads = {self.heads} does not divide the {layout.outputs} {rows} of {name}. Give "
                f"the number of equal blocks that its {rows} form, and constrain other weights in "
                "a call of their own."
            )
        if problem := shape_problem(tuple(layout.frame_shape), name, unscaled(base).blocks):
            raise ValueError(problem)
        return layout
