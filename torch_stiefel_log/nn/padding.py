"""Sets of different sizes as one batch."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..manifolds.inputs import require_alike, working_dtype


def pad_sets(sets: Sequence[Tensor] | Tensor) -> tuple[Tensor, Tensor]:
    """Stack sets of different sizes into one batch, with a mask that is true for their members.

    The padding holds copies of a member, so every layer accepts it, which it would not do with
    zeros. Pass the mask to whatever combines the members, such as `FrechetMeanPool`, `BatchNorm`
    or `frechet_mean`, or the copies count as data.

    Parameters
    ----------
    sets : sequence of Tensor, or a nested tensor
        B sets of the shapes ``(N_i, n, p)``, or ``(N_i, C, n, p)`` with channels. They may hold
        points or any other matrices, and some may be empty.

    Returns
    -------
    points : Tensor
        ``(B, N, n, p)`` or ``(B, N, C, n, p)``, where N is the largest size.
    mask : Tensor of bool
        ``(B, N)``.

    Raises
    ------
    ValueError, TypeError
        If there is no set, or if the sets differ in their members' shape, dtype or device.

    Examples
    --------
    >>> planes = tsl.Grassmann()
    >>> points, mask = tsl.pad_sets([planes.random(size, 6, 2) for size in (3, 1)])
    >>> mask.tolist()
    [[True, True, True], [True, False, False]]
    >>> tsl.nn.FrechetMeanPool(planes)(points, mask).shape
    torch.Size([2, 6, 2])
    """
    sets = _checked_sets(sets)
    sizes, device = [each.shape[0] for each in sets], sets[0].device
    starts = [0, *itertools.accumulate(sizes[:-1])]
    # An empty set has no member to copy, and takes the first of the batch.
    firsts = [start if size else 0 for start, size in zip(starts, sizes, strict=True)]
    places = torch.arange(max(sizes), device=device)
    mask = places < torch.tensor(sizes, device=device).unsqueeze(1)
    return torch.cat(sets)[torch.tensor(firsts, device=device).unsqueeze(1) + places * mask], mask


def _checked_sets(given: Sequence[Tensor] | Tensor) -> list[Tensor]:
    sets = list(given.unbind() if isinstance(given, Tensor) else given)
    if not sets:
        raise ValueError("sets is empty. Give at least one set.")
    for index, each in enumerate(sets):
        working_dtype(each, name := f"sets[{index}]")
        require_alike("sets[0]", sets[0], name, each)
        if each.ndim < 3:
            raise ValueError(
                f"{name} must have shape (N, n, p), not {tuple(each.shape)}. A set of one point "
                "is (1, n, p). For sets of vectors, use torch.nn.utils.rnn.pad_sequence."
            )
        if each.shape[1:] != sets[0].shape[1:]:
            raise ValueError(
                f"{name} has shape {tuple(each.shape)} and sets[0] has {tuple(sets[0].shape)}. "
                "Only the first dimension, which holds the members, may differ."
            )
    return sets
