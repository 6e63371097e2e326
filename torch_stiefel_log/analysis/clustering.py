"""k-means by geodesic distance."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

import geoopt

from ..arguments import require_count
from ..autograd.modes import compiler_disabled, exact_arithmetic
from ..geometry.chords import squared_chord
from ..linalg.batches import rows_where
from ..manifolds.base import FrameManifold
from ..manifolds.inputs import real_dtype
from ..manifolds.mean import frechet_mean
from ..manifolds.scaling import unscaled
from ..solvers.failure import report
from .samples import checked_sample


@dataclass(frozen=True)
class KMeans:
    """What `kmeans` returns.

    Attributes
    ----------
    centres : Tensor
        ``(clusters, n, p)``: each cluster's Fréchet mean.
    labels : Tensor of int
        ``(N,)``: each point's nearest centre. Every centre has a point.
    cost : Tensor
        The sum of the points' squared distances from their centres.
    """

    centres: Tensor
    labels: Tensor
    cost: Tensor


@compiler_disabled
def kmeans(
    manifold: geoopt.Manifold,
    points: Tensor,
    clusters: int,
    generator: torch.Generator | None = None,
) -> KMeans:
    r"""k-means clustering by geodesic distance.

    It finds a local minimum, over the centres c and the labels l, of

    .. math:: \sum_i \mathrm{dist}(x_i, c_{l_i})^2.

    Lloyd's iteration starts from greedy k-means++ on chordal distances, and leaves no cluster
    empty. It is fast where clusters are separate; overlapping ones need a log for every point and
    centre. The result has no gradient. Lengths are those of the manifold inside any
    ``geoopt.Scaled``.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    points : Tensor
        ``(N, n, p)``.
    clusters : int
        How many clusters to form.
    generator : torch.Generator, optional
        The source of randomness for the start. Without it, the seed is fixed.

    Returns
    -------
    KMeans
        It has ``centres`` of shape ``(clusters, n, p)``, ``labels`` of shape ``(N,)``, and the sum
        above as ``cost``.

    Raises
    ------
    ValueError, TypeError
        For bad points, or more clusters than distinct points.
    ConvergenceError
        As `frechet_mean` does, or if the labels still change after ``max_mean_iterations``.

    Examples
    --------
    >>> def line(angles):
    ...     return torch.stack([angles.cos(), angles.sin()], -1).unsqueeze(-1)
    >>> result = tsl.kmeans(tsl.Grassmann(), line(torch.tensor([0.0, 0.1, 1.0, 1.1])), 2)
    >>> (result.labels == result.labels[0]).tolist()
    [True, True, False, False]
    """
    manifold, clusters = unscaled(manifold), require_count("clusters", clusters)
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(
            f"generator must be a torch.Generator, not {type(generator).__name__}. "
            "For a seed, pass torch.Generator().manual_seed(seed)."
        )
    points, dtype = checked_sample(manifold, points)
    if clusters > len(points):
        raise ValueError(f"{clusters} clusters need at least as many points, not {len(points)}.")
    centres = _seeds(manifold, points, clusters, generator or torch.Generator().manual_seed(0))
    labels, _ = _assign(manifold, points, centres)
    stale = torch.arange(clusters, device=points.device)
    for _ in range(manifold.options.max_mean_iterations):
        for cluster in stale.tolist():
            centres[cluster] = frechet_mean(manifold, points[labels == cluster])
        before, (labels, costs) = labels, _assign(manifold, points, centres)
        moved = labels != before
        stale = torch.cat([before[moved], labels[moved]]).unique()
        if len(stale) == 0:
            break
    report("k-means", moved.any(), moved.sum(), manifold._settings())
    return KMeans(centres.to(dtype), labels, costs.sum().to(real_dtype(dtype)))


def _chords2(manifold: FrameManifold, points: Tensor, centre: Tensor) -> Tensor:
    """min(alpha, 1) times them bounds dist2 below."""
    with exact_arithmetic(centre):
        return squared_chord(manifold._geometry(centre), centre, points)


def _seeds(
    manifold: FrameManifold, points: Tensor, clusters: int, generator: torch.Generator
) -> Tensor:
    def draw(weights: Tensor, count: int) -> list[int]:
        return torch.multinomial(
            weights.to(generator.device), count, True, generator=generator
        ).tolist()

    chosen = draw(points.real.new_ones(len(points)), 1)
    nearest = _chords2(manifold, points, points[chosen[0]])
    while len(chosen) < clusters:
        weights = nearest * (nearest > manifold._settings().tolerance(points) ** 2)
        if not weights.any():
            raise ValueError(
                f"There are only {len(chosen)} distinct points. Ask for no more clusters than that."
            )
        candidates = draw(weights, 2 + int(math.log(clusters)))
        trials = torch.stack([_chords2(manifold, points, points[i]) for i in candidates]).minimum(
            nearest
        )
        best = int(trials.sum(1).argmin())
        chosen, nearest = [*chosen, candidates[best]], trials[best]
    return points[chosen]


def _assign(manifold: FrameManifold, points: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """The labels and the costs. A log is solved only where a centre's chord lets it be nearest."""
    labels = torch.zeros(len(points), dtype=torch.long, device=points.device)
    shortest = _chords2(manifold, points, centres[0])
    for cluster in range(1, len(centres)):
        chords = _chords2(manifold, points, centres[cluster])
        labels, shortest = labels.masked_fill(chords < shortest, cluster), shortest.minimum(chords)
    costs, first = manifold.dist2(centres[labels], points), labels.clone()
    weight = manifold.alpha0 * min(manifold._geometry(points).alpha, 1)
    for cluster, centre in enumerate(centres):
        rows = rows_where(
            (weight * _chords2(manifold, points, centre) < costs) & (first != cluster)
        )
        rival = manifold.dist2(centre, points[rows])
        labels[rows[rival < costs[rows]]], costs[rows] = cluster, rival.minimum(costs[rows])
    # An empty cluster takes the worst placed point that another can spare.
    for cluster in rows_where(torch.bincount(labels, minlength=len(centres)) == 0).tolist():
        spare = costs.masked_fill(torch.bincount(labels)[labels] == 1, -1).argmax()
        centres[cluster], labels[spare], costs[spare] = points[spare], cluster, 0
    return labels, costs
