"""The record of a weight, how far it is off its manifold, and what to tell the user about that.

The drift of x is the spectral norm of x^H x - I. So one lost direction is a drift of 1 at any
width, though it may change each entry by only 1 / p.
"""

import warnings
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

import geoopt

from ..autograd.modes import exact_arithmetic
from ..geometry.frames import abridged, gram_error
from ..linalg.matrices import epsilon, frobenius, largest
from ..linalg.noise import fixed_noise
from ..manifolds.inputs import working_dtype
from .weights import WeightManifold, as_frames, fits

Cause = Literal["moved", "replaced", "computed"]

# Steps in single precision leave at most `step_slack`, which is half of this at 4,096 columns. A
# model in double precision may have been converted from that.
ALLOWED_DRIFT = 1e-4
# In half precision, as epsilons. Rounding leaves about 0.6, and up to 2.5 if all entries round
# alike, as those of a reflection do.
_ALLOWED_ROUNDINGS = 3
# From a start with 1 / p of its square in the leading direction, they reach 3/4 at p = 10,000.
_POWER_STEPS = 16
# With fewer columns, x^H x costs no more than a fingerprint.
_FINGERPRINT_WIDTH = 64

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
class WeightRecord:
    """All that is known of one weight. The guards of its module and of those above it share it."""

    manifold: geoopt.Manifold
    label: str  # what a message calls it
    shape: tuple[int, ...]
    is_uninitialised: bool = False  # built on the meta device, and neither loaded nor used since
    is_unconstrained: bool = False  # which a guard outside the call to `unconstrain` learns here
    is_followed: bool = field(default=False, init=False)
    has_warned: bool = field(default=False, init=False)
    guarded_from: int = field(default=0, init=False)  # see `Guard._is_covered`
    _last: tuple[object, float] = field(default=(None, 0.0), init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has its own optimiser, and gets its own warning."""
        kept = ("manifold", "label", "shape", "is_uninitialised", "is_unconstrained")
        return {key: getattr(self, key) for key in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        since_format_5 = {"is_blank": "is_uninitialised", "is_over": "is_unconstrained"}
        vars(self).update({since_format_5.get(key, key): value for key, value in state.items()})

    def drift_of(self, weight: Tensor) -> float:
        """A reshaped weight is read as one matrix.

        For a wide frame, one product with a vector tells whether it has changed since the last
        call. That spares x^H x in evaluation.
        """
        manifold, limit = self.manifold, allowed_drift(weight)
        if not fits(manifold, weight):
            manifold = WeightManifold(manifold, tuple(weight.shape), 1)
        x = as_frames(manifold, weight.detach().to(working_dtype(weight, "weight")))
        with exact_arithmetic(x):
            if x.shape[-1] < _FINGERPRINT_WIDTH:
                return spectral_norm(gram_error(x), limit)
            fingerprint = limit, (fixed_noise((1, x.shape[-2]), x) @ x).tolist()
            if fingerprint != self._last[0]:
                self._last = fingerprint, spectral_norm(gram_error(x), limit)
        return self._last[1]


Watch = WeightRecord  # its name in pickles of format 4


def allowed_drift(weight: Tensor) -> float:
    return max(ALLOWED_DRIFT, _ALLOWED_ROUNDINGS * epsilon(weight))


def spectral_norm(hermitian: Tensor, limit: float) -> float:
    """The largest in the batch, by power iteration. Under `limit`, it may be an upper bound."""
    if (bound := largest(frobenius(hermitian))) <= limit:
        return bound
    vector = fixed_noise((hermitian.shape[-1], 1), hermitian)
    for _ in range(_POWER_STEPS):
        length = frobenius(vector).clamp_min(torch.finfo(vector.dtype).tiny)
        vector = hermitian @ (vector / length[..., None, None])
    return largest(frobenius(vector))


class Measurement(NamedTuple):
    record: WeightRecord
    weight: Tensor
    drift: float
    cause: Cause = "moved"

    @property
    def has_drifted(self) -> bool:
        is_near = self.drift <= allowed_drift(self.weight)
        return not (is_near and fits(self.record.manifold, self.weight))

    @property
    def remedy(self) -> str:
        if self.cause != "moved":
            return _REMEDIES[self.cause]
        if self.weight.shape != self.record.shape:
            return _REMEDIES["replaced"]
        if self.weight.dtype != working_dtype(self.weight, "weight"):
            return _REMEDIES["half"]
        return _REMEDIES["followed" if self.record.is_followed else "unfollowed"]


def warn_of_drift(drifted: list[Measurement]) -> None:
    """One warning for all the weights that have one remedy. No weight gets a second."""
    by_remedy: dict[str, list[Measurement]] = {}
    for each in drifted:
        if not each.record.has_warned:
            each.record.has_warned = True
            by_remedy.setdefault(each.remedy, []).append(each)
    for remedy, group in by_remedy.items():
        names = abridged([each.record.label for each in group])
        drifts = abridged([f"{each.drift:.2g}" for each in group])
        verb = "has left its manifold" if len(group) == 1 else "have left their manifolds"
        warnings.warn(
            f"{names} {verb}, with a drift of {drifts} (the spectral norm of x^H x - I). {remedy}",
            RuntimeWarning,
            stacklevel=2,
        )
