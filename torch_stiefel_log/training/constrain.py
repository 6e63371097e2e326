"""Putting the weights of any network on a manifold."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Literal

import torch
from torch import Tensor

import geoopt

from ..arguments import require_choice, require_count, require_module
from ..autograd.modes import exact_arithmetic
from ..geometry.frames import off_manifold
from ..linalg.matrices import add_identity_, epsilon, in_double, largest
from ..linalg.polar import polar
from ..manifolds.inputs import shape_problem
from ..manifolds.kinds import Stiefel
from ..manifolds.mean import unscaled
from .records import frames_of, name_weights, record_of, restore_tags
from .shards import assign_, whole
from .weights import WeightManifold, as_frames, as_weight, weight_manifold

Start = Literal["nearest", "random"]

# The largest entry of |x^H x - I| that training leaves, in single and in double precision.
_TRAINED_DRIFT = {False: 1e-5, True: 1e-12}


def constrain(
    model: torch.nn.Module,
    pattern: str | Iterable[str],
    manifold: geoopt.Manifold | None = None,
    *,
    heads: int = 1,
    start: Start = "nearest",
) -> dict[str, float]:
    """Put the weights that match `pattern` on `manifold`, in place.

    A weight `(out, ...)` is read as `heads` matrices of `out / heads` rows, with the other
    dimensions flattened. Each gets orthonormal columns if it is tall or square, and orthonormal
    rows if it is wide. The keys and shapes of the `state_dict` stay as they are.

    Parameters
    ----------
    model : Module
    pattern : str or list of str
        Shell-style patterns on the names of `model.named_parameters()`.
    manifold : Stiefel, Flag or Grassmann, optional
        By default `Stiefel()`. A `ManifoldParameter` that is a stack of frames keeps its own.
    heads : int
    start : {"nearest", "random"}
        The polar factor W (W^H W)^(-1/2), or a uniform draw. With either, a frame stays as it is,
        and a weight that has only drifted goes to its nearest frame.

    Returns
    -------
    dict
        For each weight's name, the Frobenius distance that it moved; 0 on the meta device.

    Raises
    ------
    ValueError
        For a pattern that matches nothing, a vector, heads that do not divide the rows, blocks
        that do not fit, half precision, or a weight with no nearest frame. Nothing has changed.
    """
    require_module(model)
    require_choice("start", start, Start)
    heads, base = require_count("heads", heads), Stiefel() if manifold is None else manifold
    unscaled(base)
    weights, held = _matches(model, pattern), _stacks_of_frames(model)
    manifolds, values = {}, {}
    for name, weight in weights.items():
        _require_precision(name, weight)
        if id(weight) not in held:
            manifolds[name] = _manifold_for(name, weight, base, heads)
        elif manifold is None and heads == 1:
            manifolds[name] = held[id(weight)]
        else:
            raise ValueError(
                f"{name} already holds frames on a manifold of its own. Leave it out of the "
                "pattern, or build its layer with the manifold that you want."
            )
        if not weight.is_meta:
            values[name] = _start(name, whole(weight.detach()), manifolds[name], start)

    moved = dict.fromkeys(weights, 0.0)
    for name, frames in values.items():
        if frames is not None:
            moved[name] = float(in_double(frames - whole(weights[name].detach())).norm())
            assign_(weights[name], frames)
    _record(model, {id(weights[name]): (each, name) for name, each in manifolds.items()})
    return moved


def _matches(model: torch.nn.Module, pattern: str | Iterable[str]) -> dict[str, Tensor]:
    """A tied weight matches by any of its names, and is listed under the first that does."""
    patterns = [pattern] if isinstance(pattern, str) else pattern
    patterns = list(patterns) if isinstance(patterns, Iterable) else []
    if not patterns or not all(isinstance(each, str) for each in patterns):
        error = ValueError if pattern in ([], ()) else TypeError
        raise error(f"pattern must be a string, or a list of one or more, not {pattern!r}.")
    named = dict(model.named_parameters(remove_duplicate=False))
    for each in patterns:
        if not any(fnmatchcase(name, each) for name in named):
            raise ValueError(
                f"The pattern {each!r} matches no parameter. It must match a whole name of "
                f"model.named_parameters(), with * for any text: {name_weights(list(named))}."
            )
    found: dict[int, tuple[str, Tensor]] = {}
    for name, weight in named.items():
        if any(fnmatchcase(name, each) for each in patterns):
            found.setdefault(id(weight), (name, weight))
    return dict(found.values())


def _stacks_of_frames(model: torch.nn.Module) -> dict[int, geoopt.Manifold]:
    """The frames that would be misread as `(out, ...)`, or whose layer fixes their manifold."""
    return {
        id(tensor): manifold
        for name, tensor, manifold in frames_of(model)
        if hasattr(model.get_submodule(name.rpartition(".")[0]), "_learned")
        or tensor.ndim > manifold.ndim
    }


def _require_precision(name: str, weight: Tensor) -> None:
    if torch.nn.parameter.is_lazy(weight):
        raise ValueError(f"{name} has no shape yet. Run the model once, then constrain it.")
    if weight.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        raise ValueError(
            f"{name} has dtype {weight.dtype}, which cannot hold a frame: half precision rounds "
            "the steps away. Convert that weight to float32, and use autocast for speed."
        )


def _manifold_for(name: str, weight: Tensor, base: geoopt.Manifold, heads: int) -> geoopt.Manifold:
    shape = tuple(weight.shape)
    if len(shape) < 2 or 0 in shape:
        raise ValueError(
            f"{name} has shape {shape}: it is a vector, a number or empty, not a matrix. Narrow "
            "the pattern, so that it leaves out biases and the scales of norms."
        )
    if shape[0] % heads:
        raise ValueError(
            f"heads = {heads} does not divide the {shape[0]} rows of {name}. Give the number of "
            "equal blocks that its rows form, and constrain other weights in a call of their own."
        )
    sides = WeightManifold(base, shape, heads).frame_shape
    if problem := shape_problem(tuple(sides), name, unscaled(base).blocks):
        raise ValueError(problem)
    return weight_manifold(base, shape, heads)


def _start(name: str, weight: Tensor, manifold: geoopt.Manifold, start: Start) -> Tensor | None:
    """The weight's new values, or None if it is a frame already."""
    x = in_double(as_frames(manifold, weight))
    with exact_arithmetic(x):
        error = add_identity_(x.mH @ x, -1.0)
        if largest(error.abs()) <= _TRAINED_DRIFT[weight.dtype == x.dtype]:
            return None
        if start == "random" and off_manifold(error).any():
            frames = Stiefel()._sample(tuple(x.shape), x.dtype, x.device, None)
        else:
            frames = nearest_frames(name, x, epsilon(weight), 'Pass start="random".')
    return as_weight(manifold, frames).to(weight)


def nearest_frames(name: str, x: Tensor, rounding: float, remedy: str) -> Tensor:
    """The polar factors of double-precision matrices, whose entries have that `rounding`."""
    if not x.isfinite().all():
        raise ValueError(f"{name} holds NaN or inf, and so has no nearest frame. {remedy}")
    x = x / x.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
    values = torch.linalg.svdvals(x)
    if (values[..., -1] <= (rounding + 16 * epsilon(x)) * values[..., 0]).any():
        raise ValueError(
            f"{name} is zero or lacks full rank, and so has no nearest frame. {remedy}"
        )
    return polar(x)


def _record(model: torch.nn.Module, chosen: dict[int, tuple[geoopt.Manifold, str]]) -> None:
    """In every module that holds one of the weights, with hooks there and in its parents."""
    owners = set()
    for module in model.modules():
        for name, weight in module._parameters.items():
            if id(weight) in chosen and not hasattr(module, "_learned"):
                record_of(module).put(name, *chosen[id(weight)])
                owners.add(module)
    for module in model.modules():
        is_concerned = not owners.isdisjoint([module, *module.children()])
        if is_concerned and restore_tags not in module._forward_pre_hooks.values():
            module.register_forward_pre_hook(restore_tags)
            module.register_load_state_dict_post_hook(restore_tags)
