"""The methods that measure how far apart two points are."""

from torch import Tensor

from ..autograd.maps.closed_forms import LowerBound
from ..autograd.maps.distance import SquaredDistance
from ..autograd.maps.representatives import SquaredChord
from ..autograd.modes import graph_break_before_2_13
from .foundation import Foundation
from .inputs import (
    prepare,
    scalars_like,
)


class DistanceMethods(Foundation):
    @graph_break_before_2_13
    def _distance(
        self, x: Tensor, y: Tensor, squared: bool, keepdim: bool, in_layer: bool = False
    ) -> Tensor:
        (x, y), dtype = prepare(self.blocks, x=x, y=y)
        square = SquaredDistance(self._geometry(x), self._settings(in_layer))(x, y)[0]
        return scalars_like(self.alpha0 * square if squared else self._root(square), dtype, keepdim)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        r"""The squared distance, which is the usual loss.

        .. math:: \lVert \mathrm{Log}_x(y) \rVert_x^2

        It and its gradient form only p x p matrices for each pair, so all pairs of two large
        batches are affordable. Its gradient needs no linear solve.

        Parameters
        ----------
        x, y : Tensor
            Points, ``(..., n, p)``.
        keepdim : bool
            Whether the result has the shape ``(..., 1, 1)``.

        Returns
        -------
        Tensor
            The squared distances, real, of shape ``(...)``.

        Raises
        ------
        ValueError, TypeError, ConvergenceError
            As `logmap` does in forward.

        Examples
        --------
        >>> manifold = tsl.Grassmann()
        >>> points, centres = manifold.random(10, 6, 2), manifold.random(3, 6, 2)
        >>> manifold.dist2(points.unsqueeze(1), centres).shape
        torch.Size([10, 3])
        """
        return self._distance(x, y, True, keepdim)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        r"""The distance: the length of the shortest geodesic found from x to y.

        .. math:: \lVert \mathrm{Log}_x(y) \rVert_x

        It is the square root of `dist2`, and its gradient at x = y is zero.

        Parameters
        ----------
        x, y : Tensor
            Points, ``(..., n, p)``.
        keepdim : bool
            Whether the result has the shape ``(..., 1, 1)``.

        Returns
        -------
        Tensor
            The distances, real, of shape ``(...)``.

        Raises
        ------
        ValueError, TypeError, ConvergenceError
            As `logmap` does in forward.

        Examples
        --------
        Two axes are a right angle apart. A vector and its negative span the same line.

        >>> x, y = torch.tensor([[1.0], [0.0]]), torch.tensor([[0.0], [1.0]])
        >>> round(float(tsl.Stiefel().dist(x, y)), 3)
        1.571
        >>> float(tsl.Grassmann().dist(x, -x))
        0.0
        """
        return self._distance(x, y, False, keepdim)

    @graph_break_before_2_13
    def dist_lower_bound(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        r"""A length that no curve from x to y is shorter than, in closed form.

        With :math:`b = \min(\alpha, 1)`, its square is

        .. math:: \alpha_0 \Big( b \sum_j d_j^2 + (1 - b) \, d^2 \Big),

        where :math:`d_j` is the distance between the oriented spans of block j in x and in y, and d
        is that for all columns. It is the distance itself on spheres, subspaces and square frames.
        Its gradient jumps where the two largest angles are equal.

        Parameters
        ----------
        x, y : Tensor
            Points, ``(..., n, p)``.
        keepdim : bool
            Whether the result has the shape ``(..., 1, 1)``.

        Returns
        -------
        Tensor
            The bounds, real, of shape ``(...)``.

        Raises
        ------
        ValueError, TypeError
            For tensors whose shapes, dtypes or devices do not match, for NaN or inf, or for a point
            whose columns are not orthonormal. Also for square real frames with determinants of
            opposite sign, which no curve joins.

        Examples
        --------
        >>> manifold = tsl.Stiefel()
        >>> x, y = manifold.random(2, 6, 3, dtype=torch.float64)
        >>> bool(manifold.dist_lower_bound(x, y) <= manifold.dist(x, y))
        True
        """
        (x, y), dtype = prepare(self.blocks, x=x, y=y)
        return scalars_like(self._root(LowerBound(self._geometry(x))(x, y)[0]), dtype, keepdim)

    @graph_break_before_2_13
    def chordal_dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        r"""The straight-line distance, whose squares `chordal_mean` minimises. It needs no solver.

        For frames its square is :math:`\alpha_0 \lVert x - y \rVert_F^2`. For flags and subspaces
        it compares the projectors on each block j of columns, which makes its square the sum of the
        squared sines of each block's principal angles:

        .. math:: \frac{\alpha_0}{2} \sum_j \lVert x_j x_j^H - y_j y_j^H \rVert_F^2.

        It does not depend on alpha. For close points it keeps its accuracy, and approaches `dist`
        at ``alpha=1``. Its gradient at x = y is zero.

        Parameters
        ----------
        x, y : Tensor
            Points, ``(..., n, p)``.
        keepdim : bool
            Whether the result has the shape ``(..., 1, 1)``.

        Returns
        -------
        Tensor
            The distances, real, of shape ``(...)``.

        Raises
        ------
        ValueError, TypeError
            For tensors whose shapes, dtypes or devices do not match, for NaN or inf, or for a point
            whose columns are not orthonormal.

        Examples
        --------
        Between two axes the chord is the root of 2. Between their lines it is the sine of 90
        degrees.

        >>> x, y = torch.tensor([[1.0], [0.0]]), torch.tensor([[0.0], [1.0]])
        >>> round(float(tsl.Stiefel().chordal_dist(x, y)), 3)
        1.414
        >>> round(float(tsl.Grassmann().chordal_dist(x, y)), 3)
        1.0
        """
        (x, y), dtype = prepare(self.blocks, x=x, y=y)
        return scalars_like(self._root(SquaredChord(self._geometry(x))(x, y)[0]), dtype, keepdim)
