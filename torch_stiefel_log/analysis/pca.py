"""Principal components in the tangent space at the Frechet mean."""

from dataclasses import dataclass

import torch
from torch import Tensor

import geoopt

from ..arguments import require_count
from ..autograd.modes import exact_arithmetic, opaque
from ..linalg.factorisations import svd
from ..linalg.matrices import dot, from_real_vectors, real_vectors
from ..manifolds.base import FrameManifold
from ..manifolds.inputs import as_real_tensor, real_dtype
from ..manifolds.mean import frechet_mean, unscaled
from .samples import checked_sample


@dataclass(frozen=True)
class TangentPCA:
    """What `tangent_pca` returns.

    Attributes
    ----------
    mean : Tensor
        `(n, p)`.
    directions : Tensor
        `(components, n, p)`: tangents at `mean`, orthonormal in the manifold's metric.
    variances : Tensor
        `(components,)`, descending, with the divisor N - 1.
    """

    manifold: FrameManifold
    mean: Tensor
    directions: Tensor
    variances: Tensor
    _lowered: Tensor  # the directions times the metric

    def transform(self, points: Tensor) -> Tensor:
        """Points `(..., n, p)` to their logs' real coordinates `(..., components)`."""
        logs = self.manifold.logmap(self.mean, points)
        return torch.stack([dot(logs, each) for each in self._lowered], -1)

    def inverse_transform(self, coordinates: Tensor) -> Tensor:
        """Coordinates `(..., components)` to the points `(..., n, p)` that they reach."""
        coordinates = as_real_tensor(coordinates, "coordinates")
        if coordinates.shape[-1:] != self.variances.shape:
            raise ValueError(
                f"coordinates must have shape (..., {len(self.variances)}), "
                f"not {tuple(coordinates.shape)}."
            )
        scaled = coordinates.to(self.variances)[..., None, None]
        parts = zip(scaled.unbind(-3), self.directions, strict=True)
        return self.manifold.expmap(self.mean, sum((c * d for c, d in parts), 0 * self.mean))


@opaque
def tangent_pca(manifold: geoopt.Manifold, points: Tensor, components: int) -> TangentPCA:
    """The directions of greatest variance of the logs from the mean to `points`, `(N, n, p)`.

    Each direction's sign makes its largest coordinate in the sample positive. The fit has no
    gradient; `transform` and `inverse_transform` have one in their argument. Lengths are those
    of the manifold inside any `geoopt.Scaled`.

    Raises
    ------
    ValueError, TypeError
        For bad points, or more components than the directions in which they vary.
    ConvergenceError
        As `frechet_mean` does.
    """
    manifold, components = unscaled(manifold), require_count("components", components)
    points, dtype = checked_sample(manifold, points)
    if components >= len(points):
        raise ValueError(
            f"{components} components need at least {components + 1} points, not {len(points)}."
        )
    mean = frechet_mean(manifold, points)

    def with_metric(u: Tensor, power: float) -> Tensor:
        return manifold._geometry(mean).project(mean, u, power) * manifold.alpha0**power

    with exact_arithmetic(mean):
        flat = real_vectors(with_metric(manifold.logmap(mean, points), 0.5))
        scores, values, axes = svd(flat / (len(flat) - 1) ** 0.5)
        noise = manifold._settings().tolerance(mean) * manifold.alpha0**0.5
        if (rank := int((values > noise).sum())) < components:
            raise ValueError(
                f"The points vary in only {rank} directions. Ask for no more components than that."
            )
        signs = scores.take_along_dim(scores.abs().argmax(0, keepdim=True), 0).sign().T
        axes = from_real_vectors((axes * signs)[:components], points[:components])
        directions, lowered = (
            with_metric(axes, power).to(dtype).contiguous() for power in (-0.5, 0.5)
        )
    variances = values[:components].square().to(real_dtype(dtype))
    return TangentPCA(manifold, mean.to(dtype), directions, variances, lowered)
