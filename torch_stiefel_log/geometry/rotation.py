"""The rotation that drives a geodesic, from a Taylor series of p x p matrices.

For X = [[turn, -R^H], [R, 0]], let E be the top left block of exp(tX), F its integral, and G that
of F. They depend on R only through the speed R^H R, and

    exp(tX) = [[E, -F R^H], [R F, 1 - R G R^H]].
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..linalg.batches import add_broadcast_product_, multiply_add
from ..linalg.expm import halvings_for, taylor_degree
from ..linalg.matrices import epsilon, identity
from ..linalg.probes import largest_eigenvalue


class Blocks(NamedTuple):
    change: Tensor  # E - 1, whose rounding is relative to the angle
    f: Tensor
    g: Tensor

    def unrotate(self, r: Tensor, top: Tensor, rest: Tensor) -> Tensor:
        """exp(-X) [top; rest]."""
        seen = r.mH @ rest
        leaving = (self.f.mH @ top).baddbmm_(self.g.mH, seen)
        top = top.baddbmm(self.change.mH, top).baddbmm_(self.f.mH, seen)
        return torch.cat([top, rest.baddbmm(r, leaving, alpha=-1)], 1)


@functools.lru_cache(maxsize=256)
def _weights(
    times: tuple[float, ...], powers: range, piece: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """What each term of E, from the first power on, adds to the blocks at each time."""
    rows = [
        [t**k * (piece * t) ** integrals / math.perm(k + integrals, integrals) for k in powers]
        for integrals in range(3)
        for t in times
    ]
    for row in rows[: len(times)]:
        row[0] = 0
    with torch.inference_mode(False):
        return torch.tensor(rows, dtype=dtype, device=device)


class Rotation:
    """`turn` is None where it vanishes. `angle` bounds |X| over the batch."""

    def __init__(self, turn: Tensor | None, speed: Tensor) -> None:
        self._turn, self._speed = turn, speed
        self._second = -speed if turn is None else multiply_add(speed, turn, turn, beta=-1)
        widening = 1 if turn is None else 4 / 3  # the most by which |X|^2 exceeds |X I|^2
        self.angle = math.sqrt(widening * largest_eigenvalue(self._second))

    def at(self, times: tuple[float, ...], accuracy: float, order: int = 0) -> Tensor:
        """The `Blocks` at times up to 1, `(3, times, ..., p, p)`, with derivatives to `order`."""
        turn, speed, second = self._turn, self._speed, self._second
        halvings = halvings_for(self.angle, tuning.HALVED_ANGLE)
        piece, accuracy = 0.5**halvings, max(accuracy, epsilon(speed) / 2)
        degree = max(taylor_degree(piece * self.angle, piece * accuracy) + order, 2)
        terms = [identity(speed).expand_as(speed), second * (piece**2 / 2)]
        if turn is not None:
            terms.insert(1, piece * turn if halvings else turn)
        powers = range(0, degree + 2, 2) if turn is None else range(degree + 1)
        for k in powers[len(terms) :]:
            pull = -(piece**2) / (k * (k - 1))
            if turn is None:
                terms.append((speed @ terms[-1]).mul_(pull))
            else:
                terms.append(
                    add_broadcast_product_(speed @ terms[-2], turn, terms[-1], piece / k, pull)
                )
        weights = _weights(times, powers, piece, speed.dtype, speed.device)
        blocks = (weights @ torch.stack(terms).flatten(1)).view(3, len(times), *speed.shape)
        for _ in range(halvings):
            change, f, g = blocks
            pull, curve = speed @ f, speed @ g
            squared = change @ change - f @ pull, f @ change - g @ pull, f @ f - g @ curve
            blocks = torch.stack(squared).add_(blocks, alpha=2)
        return blocks

    def whole(self, accuracy: float = 0.0, order: int = 0) -> Blocks:
        return Blocks(*self.at((1.0,), accuracy, order).squeeze(1))
