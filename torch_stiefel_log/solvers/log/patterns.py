"""Patterns of reversed axes that may start a shorter geodesic than any sign class does.

A class reverses at most one axis of a block. Where a pair of flags is a direct sum or a tensor
product, each part may want a reversal of its own, and the length has a local minimum at many of
the 2^p patterns. They are too many to try, so a cheap model of the length picks them.

For the overlap M and the signs S, the model is -log det(1 + M S), with M damped a little. Like a
squared length, it is a sum over the parts, and is large for a half turn. With B = (1 + M S)^-1,
reversing axis i multiplies the determinant by 2 B_ii - 1, and changes B by rank one. If that axis
were coupled to no other, the log of the factor would be -2 atanh of its cosine. A reversal pays if
the coupling wins back a share of this loss, and a pattern's gain is the sum of what is left over.

The model takes a turn within the frame to be cheap. For alpha over one it is dear, so a second
model, +log det(1 - M S), is tried too. It has the same losses and the opposite coupling.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import tuning
from ...geometry.metric import Geometry
from ...linalg.batches import chunks, rows_where, take
from ...linalg.devices import inv_ex
from ...linalg.matrices import add_identity_
from .reversals import Reversals, weakest_axes


class Starts(NamedTuple):
    """Frames of the targets, any number for each item."""

    items: Tensor
    frames: Tensor
    promise: Tensor  # the lower, the likelier to win
    is_separate: Tensor  # whether the reversed axes hardly couple to others of their own blocks


class _Candidates(NamedTuple):
    items: Tensor
    flips: Tensor
    promise: Tensor
    is_separate: Tensor


class _Patterns(NamedTuple):
    items: Tensor
    flips: Tensor  # (patterns, p)
    gain: Tensor
    slack: Tensor  # what further reversals may add to the coarse bound
    inverse: Tensor  # B


def lowest_of_each(items: Tensor, values: Tensor, count: int) -> Tensor:
    """The rows of each item's `count` lowest values, by item and then by value."""
    rows = values.argsort(stable=True)
    items, order = items[rows].sort(stable=True)
    ranks = torch.arange(len(items), device=items.device) - torch.searchsorted(items, items)
    return rows[order][ranks < count]


def _beam_search(
    reversals: Reversals, to_beat: Tensor, sign: float, allowances: Tensor, width: int
) -> _Patterns:
    """Each item's `width` patterns of most gain. The weakest axes are decided first."""
    axes, prices, p = reversals.axes, reversals.prices, reversals.axes.shape[1]
    overlap = sign * tuning.PATTERN_DAMPING * (axes.mT @ reversals.aligned[:, :p] @ axes)
    found = _Patterns(
        torch.arange(len(axes), device=axes.device),
        torch.zeros_like(prices, dtype=torch.bool),
        torch.zeros_like(to_beat),
        to_beat - reversals.floor,
        inv_ex(add_identity_(overlap)).inverse,
    )
    for next_axes in reversals.cosines.argsort(dim=1, stable=True).unbind(1):
        rows = rows_where(prices[found.items, next_axes[found.items]] < found.slack)
        if len(rows) == 0:
            break
        items, flips, gain, slack, inverse = take(found, rows)
        axis, each = next_axes[items], torch.arange(len(rows), device=rows.device)
        flips[each, axis] = True
        row, column = inverse[each, axis], inverse[each, :, axis]
        factor = 2 * row[each, axis] - 1
        column[each, axis] -= 1
        inverse.baddbmm_((column / factor.unsqueeze(1)).unsqueeze(2), row.unsqueeze(1), alpha=-2)
        gain += sign * factor.log() + allowances[items, axis]
        longer = items, flips, gain, slack - prices[items, axis], inverse
        found = _Patterns(*map(torch.cat, zip(found, longer, strict=True)))
        found = take(found, lowest_of_each(found.items, -found.gain, width))
    return found


def _candidates(
    geometry: Geometry, reversals: Reversals, to_beat: Tensor, sign: float, width: int
) -> _Candidates:
    """The patterns that are no class, in which each reversal pays, and whose bound leaves hope."""
    share = min(geometry.alpha, tuning.PATTERN_SHARE)
    losses = 2 * (tuning.PATTERN_DAMPING * reversals.cosines).atanh()
    found = _beam_search(reversals, to_beat, sign, (1 - share) * losses, width)
    factors = 2 * found.inverse.diagonal(dim1=1, dim2=2) - 1
    coupling = losses[found.items] - sign * factors.log()
    each_pays = ((coupling > share * losses[found.items]) | ~found.flips).all(1)
    is_class = found.flips.sum(1) == found.flips[:, weakest_axes(geometry)].sum(1)
    rows = rows_where((found.gain > 0) & each_pays & ~is_class)
    bound = take(reversals, found.items[rows]).frame_bound(found.flips[rows, None]).squeeze(1)
    hopeful = bound < to_beat[found.items[rows]] + tuning.PATTERN_MARGIN
    rows, promise = rows[hopeful], bound[hopeful]

    (items, flips, gain, _, inverse), factors = take(found, rows), factors[rows]
    # The model's favourite leads, since the bound sees the orientation of no single part.
    promise[lowest_of_each(items, -gain, 1)] = 0
    in_blocks = (2 * geometry.diagonal_blocks(inverse)).square()
    in_blocks *= (flips / factors).unsqueeze(2) * (~flips / factors).unsqueeze(1)
    across = (flips * coupling[rows]).square().sum(1)
    is_separate = in_blocks.sum((1, 2)) < tuning.SEPARATE_PATTERN * across
    return _Candidates(items, flips, promise, is_separate)


def sign_patterns(
    geometry: Geometry, reversals: Reversals, to_beat: Tensor, restarts: int
) -> Starts:
    """The frames to shoot at, for real targets and the squared lengths that they must beat.

    Random pairs have patterns too, which nearly always lose. Theirs are seldom separate, so only
    separate patterns get a shot for each restart.
    """
    p, width = reversals.axes.shape[1], tuning.PATTERNS_PER_RESTART * restarts
    parts = []
    for chunk in chunks(len(to_beat), min(width, 2**p) * p**2 // 8, to_beat.device):
        some = Reversals(*(field[chunk] for field in reversals))
        for sign in (1, -1) if geometry.alpha > 1 else (1,):
            part = _candidates(geometry, some, to_beat[chunk], sign, width)
            parts.append(part._replace(items=part.items + chunk.start))
    found = _Candidates(*map(torch.cat, zip(*parts, strict=True)))

    def most_promising(among: Tensor, count: int) -> Tensor:
        return rows_where(among)[lowest_of_each(found.items[among], found.promise[among], count)]

    separate = most_promising(found.is_separate, restarts)
    others = most_promising(~found.is_separate, math.ceil(restarts / tuning.RESTARTS_PER_PATTERN))
    items, flips, promise, is_separate = take(found, torch.cat([separate, others]))
    return Starts(items, reversals.frames(items, flips), promise, is_separate)
