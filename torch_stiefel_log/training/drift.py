"""How far a weight is off its manifold, and what to tell the user about it."""

import warnings
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import torch
from torch import Tensor

import geoopt

from ..autograd.modes import exact_arithmetic
from ..linalg.matrices import add_identity_, epsilon
from ..manifolds.inputs import working_dtype
from .records import is_packed, name_weights
from .weights import WeightManifold, as_frames, fits

Cause = Literal["moved", "replaced", "computed"]

# Ten times what rounding leaves after any number of steps in single precision. A model in double
# precision may have been converted from that.
_NOTICED_DRIFT = 1e-4
# Rounding a frame's entries changes an entry of x^H x by at most one epsilon.
_ROUNDINGS = 1.5

_PARAMETRIZE = "use parametrize for it, in place of constrain and follow_geodesics"
_REPAIR = "After loading or averaging weights, call project_(model)."
_REMEDIES = {
    "unfollowed": (
        "Call follow_geodesics(optimiser, model) before training. If the trainer steps copies or "
        "shards of its own, or moves weights between steps (DeepSpeed, FSDP1, master weights, "
        f"schedule-free, Lookahead, SAM), use parametrize in place of constrain. {_REPAIR}"
    ),
    "followed": (
        "Something other than the followed step has moved it. If that is your trainer, "
        f"{_PARAMETRIZE}. {_REPAIR}"
    ),
    "half": f"No step in place can hold it in half precision, so {_PARAMETRIZE}. {_REPAIR}",
    "replaced": (
        "It was replaced or reshaped after it was constrained. Call constrain on it again, with "
        "its present heads, or call unconstrain to let it go."
    ),
    "computed": (
        "Another hook or parametrization, such as pruning or weight norm, now computes it. Remove "
        "that and call constrain again, or call unconstrain to let it go. To learn lengths, use "
        "parametrize with gain=True."
    ),
}


@dataclass(eq=False)
class Watch:
    """What is known of one weight. Its own module and those above it share this."""

    manifold: geoopt.Manifold
    label: str
    shape: tuple[int, ...]
    is_blank: bool  # built on the meta device, and since then neither loaded nor used
    is_over: bool = False
    is_followed: bool = field(default=False, init=False)
    has_warned: bool = field(default=False, init=False)

    def __getstate__(self) -> dict[str, object]:
        """A copy has its own optimiser, and gets its own warning."""
        return vars(self) | {"is_followed": False, "has_warned": False}


class Sighting(NamedTuple):
    watch: Watch
    weight: Tensor
    cause: Cause


def is_readable(weight: object) -> bool:
    """False for what is quantised, and for what FSDP1 or DeepSpeed leave between forwards."""
    if not isinstance(weight, Tensor) or is_packed(weight) or weight.ndim < 2:
        return False
    if weight.is_cuda and torch.cuda.is_current_stream_capturing():
        return False
    storage = weight.untyped_storage()
    return weight.numel() > 0 and storage.nbytes() > 0 and storage.device.type != "meta"


def drift_of(manifold: geoopt.Manifold, weight: Tensor) -> Tensor:
    """The largest entry of |x^H x - I|. A reshaped weight is read as one matrix."""
    if not fits(manifold, weight):
        manifold = WeightManifold(manifold, tuple(weight.shape), 1)
    x = as_frames(manifold, weight.detach().to(working_dtype(weight, "weight")))
    with exact_arithmetic(x):
        return add_identity_(x.mH @ x, -1.0).abs().max()


def warn_of_strays(sightings: list[Sighting], drifts: list[float]) -> None:
    """One warning for all the weights that have one remedy. No weight gets a second."""
    strays: dict[str, list[tuple[str, float]]] = {}
    for (watch, weight, cause), drift in zip(sightings, drifts, strict=True):
        is_near = drift <= max(_NOTICED_DRIFT, _ROUNDINGS * epsilon(weight))
        if watch.has_warned or (is_near and fits(watch.manifold, weight)):
            continue
        watch.has_warned = True
        strays.setdefault(_remedy(watch, weight, cause), []).append((watch.label, drift))
    for remedy, found in strays.items():
        labels, values = zip(*found, strict=True)
        verb = "has left its manifold" if len(labels) == 1 else "have left their manifolds"
        shown = name_weights([f"{value:.2g}" for value in values])
        warnings.warn(
            f"{name_weights(list(labels))} {verb}, with a drift of {shown} (the largest entry of "
            f"|x^H x - I|). {_REMEDIES[remedy]}",
            RuntimeWarning,
            stacklevel=2,
        )


def _remedy(watch: Watch, weight: Tensor, cause: Cause) -> str:
    if cause != "moved":
        return cause
    if weight.shape != watch.shape:
        return "replaced"
    if weight.dtype != working_dtype(weight, "weight"):
        return "half"
    return "followed" if watch.is_followed else "unfollowed"
