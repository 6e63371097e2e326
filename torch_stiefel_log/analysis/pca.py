"""Principal components in the tangent space at the Frechet mean."""

from dataclasses import dataclass

import torch
from torch import Tensor

import geoopt

from ..arguments import require_count
from ..autograd.modes import compiler_disabled, exact_arithmetic
from ..linalg.devices import convert
from ..linalg.factorisations import svd_in_double
from ..linalg.matrices import dot, from_real_vectors, in_precision_of, real_vectors
from ..manifolds.base import FrameManifold
from ..manifolds.inputs import as_real_tensor, real_dtype
from ..manifolds.mean import frechet_mean
from ..manifolds.scaling import unscaled
from .samples import checked_sample


@dataclass(frozen=True)
class TangentPCA:
    """What `tangent_pca` returns.

    Attributes
    ----------
    mean : Tensor
        ``(n, p)``.
    directions : Tensor
        ``(components, n, p)``: tangents at ``mean``, orthonormal in the manifold's metric.
    variances : Tensor
        ``(components,)``, descending, with the divisor N - 1.
    """

    manifold: FrameManifold
    mean: Tensor
    directions: Tensor
    variances: Tensor
    _lowered: Tensor  # the directions times the metric

    def transform(self, points: Tensor) -> Tensor:
        """The coordinates of each point's log along the directions.

        Parameters
        ----------
        points : Tensor
            ``(..., n, p)``.

        Returns
        -------
        Tensor
            ``(..., components)``, real.

        Raises
        ------
        ValueError, TypeError, ConvergenceError
            As ``logmap`` does.
        """
        logs = self.manifold.logmap(self.mean, points)
        return torch.stack([dot(logs, each) for each in self._lowered], -1)

    def inverse_transform(self, coordinates: Tensor) -> Tensor:
        """The points that these coordinates reach from the mean.

        Parameters
        ----------
        coordinates : Tensor
            ``(..., components)``, real.

        Returns
        -------
        Tensor
            ``(..., n, p)``.

        Raises
        ------
        ValueError, TypeError
            For another shape, or for values that are complex or not finite.
        """
        coordinates = as_real_tensor(coordinates, "coordinates")
        if coordinates.shape[-1:] != self.variances.shape:
            raise ValueError(
                f"coordinates must have shape (..., {len(self.variances)}), "
                f"not {tuple(coordinates.shape)}."
            )
        scaled = convert(coordinates, self.variances)[..., None, None]
        parts = zip(scaled.unbind(-3), self.directions, strict=True)
        return self.manifold.expmap(self.mean, sum((c * d for c, d in parts), 0 * self.mean))


@compiler_disabled
def tangent_pca(manifold: geoopt.Manifold, points: Tensor, components: int) -> TangentPCA:
    r"""Principal component analysis in the tangent space at the points' mean.

    With the `frechet_mean` m and :math:`u_i = \mathrm{Log}_m(x_i)`, each direction d is the unit
    tangent, at right angles to the earlier ones, with the greatest variance

    .. math:: \frac{1}{N - 1} \sum_i \langle u_i, d \rangle_m^2.

    Each direction's sign makes its largest coordinate in the sample positive. The fit has no
    gradient, but the result's two methods have one in their argument. Lengths are those of the
    manifold inside any ``geoopt.Scaled``.

    Parameters
    ----------
    manifold : Stiefel, Flag or Grassmann
        The manifold that the points lie on.
    points : Tensor
        ``(N, n, p)``.
    components : int
        How many directions to keep, at most N - 1.

    Returns
    -------
    TangentPCA
        It has the ``mean``, the ``directions`` and their ``variances``. Its ``transform`` maps
        points to coordinates, and ``inverse_transform`` maps them back.

    Raises
    ------
    ValueError, TypeError
        For bad points, or more components than the directions in which they vary.
    ConvergenceError
        As `frechet_mean` does.

    Examples
    --------
    Four points vary in three directions, so three coordinates describe them exactly.

    >>> manifold = tsl.Flag((1, 2))
    >>> centre = manifold.random(8, 3, dtype=torch.float64)
    >>> points = manifold.expmap(centre, 0.1 * torch.randn(4, 8, 3, dtype=torch.float64))
    >>> pca = tsl.tangent_pca(manifold, points, components=3)
    >>> coordinates = pca.transform(points)
    >>> coordinates.shape
    torch.Size([4, 3])
    >>> bool(manifold.dist(pca.inverse_transform(coordinates), points).max() < 1e-8)
    True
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
        # In single precision, LAPACK's sums over the long side would lose their digits.
        factors = svd_in_double(flat / (len(flat) - 1) ** 0.5)
        scores, values, axes = (in_precision_of(flat, z) for z in factors)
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
