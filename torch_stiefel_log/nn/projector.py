"""The read-out by projectors."""

import torch
from torch import Tensor

import geoopt

from ..autograd.maps.projector import MeanProjector
from ..autograd.modes import graph_break_before_2_13
from ..manifolds.inputs import prepare
from ..manifolds.scaling import unscaled
from .parameters import Device, ManifoldLayer


class Projector(ManifoldLayer):
    r"""Turns subspaces or flags into flat features: their projection matrices.

    A subspace gives :math:`x x^H`. A flag gives the average over its k nested subspaces, where
    :math:`x_{:j}` holds the columns of its first j blocks:

    .. math:: x \mapsto \frac{1}{k} \sum_{j=1}^k x_{:j} \, x_{:j}^H.

    This is the usual way out of the manifold. The matrix is the same for every frame of a point,
    differs between points, and is smooth everywhere. Flatten it, and any ordinary layer can follow.
    It has n x n entries, so put a `FrameMap` first where n is large.

    Parameters
    ----------
    manifold : Flag or Grassmann
        The manifold that the points lie on.
    device, dtype : optional
        They have no effect, since the layer has no parameters.

    Raises
    ------
    TypeError
        On a `Stiefel`, whose points are flat features already: use ``torch.nn.Flatten(-2)``.

    Examples
    --------
    The first axis lies in both subspaces of this flag, and the second in one.

    >>> flags = tsl.Flag((1, 1))
    >>> tsl.nn.Projector(flags)(torch.eye(3, 2)).diagonal().tolist()
    [1.0, 0.5, 0.0]
    >>> head = torch.nn.Sequential(
    ...     tsl.nn.Projector(flags), torch.nn.Flatten(-2), torch.nn.Linear(36, 3)
    ... )
    >>> head(flags.random(5, 6, 2)).shape
    torch.Size([5, 3])
    """

    def __init__(
        self, manifold: geoopt.Manifold, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(manifold)
        if unscaled(manifold).name == "Stiefel":
            raise TypeError(
                "Projector needs a Flag or a Grassmann: it would lose the signs of a frame's "
                "columns, which count on a Stiefel. Read a frame out with torch.nn.Flatten(-2)."
            )

    def reset_parameters(self) -> None:
        """There are none; this, `device` and `dtype` are for code that treats all layers alike."""

    def forward(self, x: Tensor) -> Tensor:
        """Form the projector of each point.

        Parameters
        ----------
        x : Tensor
            Points, ``(..., n, p)``.

        Returns
        -------
        Tensor
            Symmetric matrices, ``(..., n, n)``, or Hermitian ones for complex points.

        Raises
        ------
        ValueError, TypeError
            If x holds no points of the manifold.
        """
        return _mean_projector(self.manifold, x)


@graph_break_before_2_13
def _mean_projector(manifold: geoopt.Manifold, x: Tensor) -> Tensor:
    manifold = unscaled(manifold)
    (x,), dtype = prepare(manifold.blocks, x=x)
    return MeanProjector(manifold._geometry(x))(x)[0].to(dtype)
