"""Finding a model's weights by the names that the user reads, and how each is read as frames."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.utils.parametrize import is_parametrized

import geoopt

from ..arguments import require_count, require_module, warn_caller
from ..geometry.frames import abridged
from ..manifolds.inputs import shape_problem
from ..manifolds.kinds import Stiefel
from ..manifolds.scaling import unscaled
from ..torch_private import is_torchs_orthogonal, parameters_of
from .attachment import chain_of, chains_of, map_of
from .foreign import is_computed_by_hook, is_quantised
from .guard import own_records, retag
from .hooks import upgrade_pickle
from .parametrization import GeodesicMap
from .shards import reshard
from .weights import WeightManifold, is_ours

Pattern = str | Iterable[str]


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
        return not self.is_in_layer and any(name in own_records(m) for m, name in self.places)

    @property
    def is_orthogonal(self) -> bool:
        """Whether another library's parametrization keeps it orthonormal."""
        return _is_orthogonal(*self.places[0])

    def require_not_computed(self) -> None:
        module, attribute = self.places[0]
        if attribute in parameters_of(module) or self.map or self.is_orthogonal:
            return
        remedy = "the function that undoes it, such as prune.remove or remove_weight_norm"
        if is_parametrized(module, attribute):
            remedy = "torch.nn.utils.parametrize.remove_parametrizations"
        raise ValueError(
            f"{self.name} is computed by another parametrization or hook. Remove that with "
            f"{remedy}, or leave the weight out of the pattern."
        )

    def warn_of_padding(self) -> None:
        """An embedding holds its padding row still by a zero gradient, but a turn mixes rows."""
        rows = [vars(module).get("padding_idx") for module, name in self.places if name == "weight"]
        if self.requires_grad and any(row is not None for row in rows):
            warn_caller(
                f"{self.name} has a padding_idx, but that row will move with the others. Mask the "
                "outputs for padding, or leave the weight out of the pattern.",
                RuntimeWarning,
            )

    def own_manifold(self) -> geoopt.Manifold | None:
        """The manifold that it keeps: that of our layer, or of a tagged stack of frames."""
        if self.is_in_layer:
            module, name = next(each for each in self.places if hasattr(each[0], "_learned"))
            retag(module)
            return own_records(module)[name].manifold
        own = getattr(self.value, "manifold", None)
        return own if own is not None and is_ours(own) and self.value.ndim > own.ndim else None


def _is_orthogonal(module: Module, attribute: str) -> bool:
    if not is_parametrized(module, attribute):
        return False
    last = chain_of(module, attribute)[-1]
    # All of geotorch's classes whose values are frames derive from its SO.
    kinds = {f"{kind.__module__}.{kind.__name__}" for kind in type(last).__mro__}
    return is_torchs_orthogonal(last) or "geotorch.so.SO" in kinds


def _named_places(model: Module) -> Iterator[tuple[str, Module, str]]:
    """A parametrized weight is listed under its own name, without the tensors that compute it."""
    hidden: set[Module] = set()
    for prefix, module in model.named_modules(remove_duplicate=False):
        if module in hidden:
            continue
        stored = [name for name, each in parameters_of(module).items() if each is not None]
        computed = [name for name in vars(module) if is_computed_by_hook(module, name)]
        for name, chain in chains_of(module).items():
            computed.append(name)
            if map_of(module, name) or _is_orthogonal(module, name):
                hidden.update(chain.modules())
        for name in stored + computed:
            yield f"{prefix}.{name}" if prefix else name, module, name


def has_weights(model: Module) -> bool:
    return any(_named_places(model))


def select(model: Module, pattern: Pattern) -> list[Weight]:
    """A tied weight matches by any of its names, and is listed under the first that does."""
    require_module(model)
    patterns = [pattern] if isinstance(pattern, str) else pattern
    patterns = list(patterns) if isinstance(patterns, Iterable) else []
    if not patterns or not all(isinstance(each, str) for each in patterns):
        error = ValueError if pattern in ([], ()) else TypeError
        raise error(f"pattern must be a string, or a list of one or more, not {pattern!r}.")
    reshard(model)
    upgrade_pickle(model)
    named = {name: (module, attribute) for name, module, attribute in _named_places(model)}
    for each in patterns:
        if not any(fnmatchcase(name, each) for name in named):
            similar = [name for name in named if fnmatchcase(name, f"*{each}*")] or list(named)
            raise ValueError(
                f"The pattern {each!r} matches no parameter. It must match a whole name of "
                f"model.named_parameters(), with * for any text: {abridged(similar)}."
            )
    found: dict[object, Weight] = {}
    for name, place in named.items():
        if any(fnmatchcase(name, each) for each in patterns):
            found.setdefault(_tie_key(*place), Weight(name, []))
    for place in dict.fromkeys(named.values()):
        if weight := found.get(_tie_key(*place)):
            weight.places.append(place)
    return list(found.values())


def _tie_key(module: Module, attribute: str) -> object:
    """Equal for the places of one tied weight."""
    if attribute in parameters_of(module):
        return id(parameters_of(module)[attribute])
    return map_of(module, attribute) or (module, attribute)


def as_switch(name: str, value: object) -> bool:
    """Warns of a count or a scale, such as the `gain=0.5` of `nn.init.orthogonal_`."""
    if isinstance(value, float) or value not in (None, False, True):
        warn_caller(f"{name} is a switch, so {value!r} counts as {bool(value)}. Pass a bool.")
    return bool(value)


@dataclass
class LayoutOptions:
    """The arguments of `constrain` and `parametrize` that say how a weight is read."""

    manifold: geoopt.Manifold | None
    heads: int
    stacked: bool
    transposed: bool

    def __post_init__(self) -> None:
        self.heads = require_count("heads", self.heads)
        self.stacked = as_switch("stacked", self.stacked)
        self.transposed = as_switch("transposed", self.transposed)
        if self.manifold is not None:
            unscaled(self.manifold)

    def layout_of(self, weight: Weight) -> WeightManifold:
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
        stacked = len(shape) > 2 and (self.stacked or weight.is_orthogonal)
        base = Stiefel() if self.manifold is None else self.manifold
        layout = WeightManifold(base, shape, self.heads, stacked, self.transposed)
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
