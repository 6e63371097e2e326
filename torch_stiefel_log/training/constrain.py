"""Putting the weights of any network on a manifold, in place."""

import torch
from torch import Tensor
from torch.nn import Module, Parameter

import geoopt

from ..arguments import require_choice
from ..linalg.devices import convert
from ..linalg.matrices import in_double
from .attachment import detach
from .hooks import guard_weights
from .selection import LayoutOptions, Pattern, select
from .shards import assign_, whole
from .starts import Start, start_frames


def constrain(
    model: Module,
    pattern: Pattern,
    manifold: geoopt.Manifold | None = None,
    *,
    heads: int = 1,
    start: Start = "nearest",
    stacked: bool = False,
    transposed: bool = False,
) -> dict[str, float]:
    r"""Put the weights that match `pattern` on `manifold`, in place.

    A weight ``(out, ...)`` is read as a matrix, with the other dimensions flattened. It gets
    orthonormal columns if it is tall or square, and orthonormal rows if it is wide:

    .. math:: W \leftarrow W (W^H W)^{-1/2}.

    This sets every singular value to 1, and so changes a pretrained model; see `parametrize`.
    Train with `follow_geodesics`, or with geoopt's optimisers. The keys and shapes of the
    `state_dict` stay as they are. A weight under torch's or geotorch's `orthogonal` is taken
    over, and keeps its value.

    Parameters
    ----------
    model : Module
        Any network.
    pattern : str or list of str
        Shell-style patterns on the weights' names, such as ``"*.q_proj.weight"``.
    manifold : Stiefel, Flag or Grassmann, optional
        By default `Stiefel()`. A `ManifoldParameter` that is a stack of frames keeps its own.
    heads : int
        Each matrix is this many blocks of ``out / heads`` rows, and each block is a frame.
    start : {"nearest", "random"}
        The polar factor above, or a uniform draw. With either, a frame stays as it is, and a
        weight that has only drifted goes to its nearest frame.
    stacked : bool
        Whether the weight is ``(..., out, in)``, a stack of matrices such as experts.
    transposed : bool
        Whether a matrix is stored as ``(in, out)``, as in GPT-2. `heads` then splits its columns.

    Returns
    -------
    dict
        For each weight's name, the Frobenius distance that it moved; 0 on the meta device.

    Raises
    ------
    ValueError
        For a pattern that matches nothing, a vector, heads that do not divide the rows, blocks
        that do not fit, half precision, a weight with no nearest frame, or one that another
        parametrization computes. Nothing has changed.

    Warns
    -----
    RuntimeWarning
        For an embedding's padding row, which will move with the others.

    Examples
    --------
    >>> layer = torch.nn.Linear(8, 3)
    >>> moved = tsl.constrain(layer, "weight")
    >>> torch.allclose(layer.weight @ layer.weight.T, torch.eye(3), atol=1e-6)
    True
    """
    require_choice("start", start, Start)
    options, weights = LayoutOptions(manifold, heads, stacked, transposed), select(model, pattern)
    manifolds, values = {}, {}
    for weight in weights:
        name = weight.name
        weight.require_not_computed()
        if weight.map:
            raise ValueError(
                f"{name} is parametrized already. Call unconstrain(model, {name!r}) first."
            )
        _require_precision(name, weight.value)
        layout, own = options.layout_of(weight), weight.own_manifold()
        weight.warn_of_padding()
        manifolds[name] = layout.simplified() if own is None else own
        if not weight.value.is_meta:
            matrices = layout.as_frames(whole(weight.value.detach()))
            frames = start_frames(name, matrices, start, 'Pass start="random".')
            if frames is not None:
                values[name] = convert(layout.as_weight(frames), matrices)

    moved, places = dict.fromkeys(manifolds, 0.0), {}
    for weight in weights:
        if weight.is_orthogonal:
            value = weight.value.clone(memory_format=torch.contiguous_format)
            detach(*weight.places[0], Parameter(value, weight.requires_grad))
        if (new := values.get(weight.name)) is not None:
            moved[weight.name] = float(in_double(new - whole(weight.value.detach())).norm())
            assign_(weight.value, new)
        for module, attribute in weight.places:
            if getattr(module, "_learned", None) != attribute:
                places[module, attribute] = manifolds[weight.name], weight.name
    guard_weights(model, places)
    return moved


def _require_precision(name: str, weight: Tensor) -> None:
    if weight.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        raise ValueError(
            f"{name} has dtype {weight.dtype}, which cannot hold a frame: half precision rounds "
            "the steps away. Convert that weight to float32 and use autocast, or use parametrize."
        )
