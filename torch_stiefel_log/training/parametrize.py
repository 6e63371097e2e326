"""Weights that are computed from free tensors, and so stay on their manifold under any trainer."""

import torch
from torch import Tensor
from torch.nn import Module

import geoopt

from ..arguments import require_choice
from ..linalg.matrices import in_double
from ..manifolds.scaling import unscaled
from .attachment import attach
from .parametrization import GeodesicMap, Spectrum, TiedMap
from .selection import LayoutOptions, Pattern, Weight, as_switch, select
from .shards import is_sharded
from .starts import Start
from .weights import WeightManifold


def parametrize(
    model: Module,
    pattern: Pattern,
    manifold: geoopt.Manifold | None = None,
    *,
    heads: int = 1,
    start: Start = "nearest",
    stacked: bool = False,
    transposed: bool = False,
    spectrum: Spectrum = "ones",
    gain: bool = False,
) -> dict[str, float]:
    r"""Compute the weights that match `pattern` from free tensors, which any optimiser can train.

    Each weight is read as matrices, as `constrain` reads it, and each matrix becomes

    .. math::

        W = \operatorname{Exp}_B(F) \qquad\text{or}\qquad
        W = \operatorname{Exp}_U(F) \operatorname{diag}(s) \operatorname{Exp}_V(F')^H.

    The free tensors F start at zero. B is a frame, and U, s and V are the weight's own SVD; these
    are buffers. This is a torch parametrization, so `layer.weight` is computed at each read, and
    `layer.weight = w` moves the base to w. A frozen weight gets frozen free tensors. So call it
    after you have chosen what to freeze, and before you shard the model or build the optimiser.
    Call `unconstrain` before you ship the model.

    Parameters
    ----------
    model, pattern, manifold, heads, start, stacked, transposed
        As for `constrain`. Weights may also be in bfloat16 or float16; the map runs in float32.
    spectrum : {"ones", "fixed"}
        "ones" makes the weight orthonormal, which changes a pretrained model. "fixed" keeps its
        singular values, at any rank, so the model starts unchanged. That needs a `Stiefel`.
    gain : bool
        Whether to learn a factor for each output too. It starts at the least-squares fit to the
        old weight.

    Returns
    -------
    dict
        For each weight's name, the Frobenius distance that it moved. That is 0 with a fixed
        spectrum, on the meta device, and for a weight that is parametrized in this way already.

    Raises
    ------
    ValueError
        As `constrain` does, and for a fixed spectrum on a flag or subspace or with a random start,
        or a weight that is sharded, constrained, or parametrized in another way. Nothing has
        changed.

    Warns
    -----
    RuntimeWarning
        For a zero weight with a fixed spectrum, which can never change, and for an embedding's
        padding row, which will.

    Examples
    --------
    >>> layer, x = torch.nn.Linear(8, 4), torch.randn(5, 8)
    >>> before = layer(x)
    >>> tsl.parametrize(layer, "weight", spectrum="fixed")
    {'weight': 0.0}
    >>> torch.allclose(layer(x), before, atol=1e-5)
    True
    """
    require_choice("start", start, Start)
    require_choice("spectrum", spectrum, Spectrum)
    options, weights = LayoutOptions(manifold, heads, stacked, transposed), select(model, pattern)
    gain = as_switch("gain", gain)
    if spectrum == "fixed":
        _require_fixable(manifold, start)
    moved, maps = {weight.name: 0.0 for weight in weights}, []
    for weight in weights:
        _require_available(weight)
        layout, value = options.layout_of(weight), weight.value
        if weight.is_in_layer and (gain or spectrum == "fixed"):
            raise ValueError(
                f"{weight.name} belongs to a layer that needs orthonormal frames. Parametrize it "
                "in a call of its own, without gain or spectrum."
            )
        if weight.map:
            _require_same(weight.name, weight.map, layout, spectrum, gain)
            continue
        if spectrum == "fixed":
            _require_fixable(layout.base, start)
        weight.warn_of_padding()
        new = GeodesicMap(weight.name, layout, value.detach(), spectrum, gain)
        new.gets_sparse_gradients = any(vars(module).get("sparse") for module, _ in weight.places)
        maps.append((weight, new.requires_grad_(weight.requires_grad)))
        if not value.is_meta:
            with torch.no_grad():
                new.move_to(value, start, _remedy_for_low_rank(layout, value))
                if spectrum == "ones":
                    moved[weight.name] = float((in_double(new()) - in_double(value)).norm())
    for weight, new in maps:
        for index, place in enumerate(weight.places):
            attach(*place, TiedMap(new) if index else new)
    return moved


def _remedy_for_low_rank(layout: WeightManifold, value: Tensor) -> str:
    if layout.as_frames(value).flatten(1).any(1).all():
        return 'Pass start="random", or spectrum="fixed".'
    return 'Pass start="random", and gain=True if the weight should still start at zero.'


def _require_fixable(manifold: geoopt.Manifold | None, start: Start) -> None:
    if manifold is not None and (name := unscaled(manifold).name) != "Stiefel":
        raise ValueError(
            f'spectrum="fixed" needs a Stiefel manifold, since on a {name} the singular vectors '
            'have no order inside a block. Leave the manifold out, or pass spectrum="ones".'
        )
    if start == "random":
        raise ValueError(
            'spectrum="fixed" starts from the weight as it is. Leave start="random" out, or pass '
            'spectrum="ones".'
        )


def _require_available(weight: Weight) -> None:
    weight.require_not_computed()
    name, value = weight.name, weight.value
    if weight.is_constrained:
        raise ValueError(
            f"{name} is constrained in place already. Call unconstrain(model, {name!r}) first."
        )
    if is_sharded(value):
        raise ValueError(f"{name} is sharded. Parametrize the model first, and then shard it.")


def _require_same(
    name: str, held: GeodesicMap, layout: WeightManifold, spectrum: Spectrum, gain: bool
) -> None:
    if (repr(held.layout), held.spectrum, held.has_gain) != (repr(layout), spectrum, gain):
        raise ValueError(
            f"{name} is parametrized already, with other settings. Call "
            f"unconstrain(model, {name!r}) first."
        )
