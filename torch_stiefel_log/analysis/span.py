"""Coordinates in the joint span of tall bases, in any inner product."""

from typing import Any

import torch
from torch import Tensor

from ..autograd.maps.interpolation_checks import Coordinates
from ..autograd.modes import compiler_disabled, exact_arithmetic, graph_break_before_2_13
from ..geometry.frames import require_finite
from ..linalg.batches import chunks, cross_gram
from ..linalg.devices import convert
from ..linalg.factorisations import eigh, qr
from ..linalg.matrices import dot, epsilon, in_double, sym
from ..manifolds.inputs import working_dtype
from .inner_products import NOT_POSITIVE, InnerProduct, inner_product

_ROWS_PER_COLUMN = 16  # at least, in a block of the QR, so that the blocks' triangles are small
_COLUMNS_AT_ONCE = 16  # in a product with the matrix, whose temporaries then stay small
# One pass leaves an error of epsilon times the condition number, and a second removes that.
_MOST_PASSES, _ORTHONORMAL, _USABLE = 2, 1e-13, 1e-4
# The share of a matrix that may lie outside the span: some roundings, within these bounds.
_ROUNDINGS, _LEAST_SLACK, _MOST_SLACK = 200, 1e-8, 0.03


class JointSpan:
    r"""Small coordinates for tall bases, which may be orthonormal in a mass matrix.

    It holds a matrix B whose r columns span all the given ones, with :math:`B^H M B = I` for the
    matrix M of the inner product. Then

    .. math:: \mathrm{encode}(x) = B^H M x, \qquad \mathrm{decode}(c) = B c.

    So a basis with :math:`x^H M x = I` becomes an ordinary frame of r rows. Curves, means,
    distances, PCA and clusters of those frames are the ones that M defines, and their cost does not
    depend on n. r is the number of all given columns, or n if that is less.

    Parameters
    ----------
    bases : Tensor
        ``(..., n, p)``, real or complex. They may repeat, and need not be orthonormal. Stack with
        them anything else that you will encode, such as velocities.
    inner : Tensor, array, sparse matrix or callable, optional
        M, symmetric (Hermitian) and positive definite, and by default the identity. Give weights
        ``(n,)`` such as cell volumes, a dense or sparse matrix ``(n, n)`` of torch, NumPy or SciPy,
        or a function that maps a tensor ``(n, k)`` to M times it. The function gets double
        precision, or the bases' dtype if it raises on that. M is only multiplied, and is not kept.

    Raises
    ------
    ValueError, TypeError
        For shapes that do not fit, NaN or inf, or an M that is plainly not symmetric or not
        positive. That is tested on its diagonal, on a few random vectors and on the span.

    Notes
    -----
    **Room for geodesics.** The shortest geodesic between two frames needs up to 2p dimensions.
    Where the given columns are dependent, B has arbitrary further ones, so a span of two or more
    bases always has that room. The span of a single basis lacks it: a curve to another frame of the
    same subspace cannot leave that subspace, and may be longer than the shortest, or not exist.

    **Gradients.** B is a constant, so gradients reach only the arguments of `encode` and `decode`.
    For a loss made of distances between encoded bases, they are the whole gradient. For one on
    decoded bases, they leave out changes that would take a basis outside the span.

    **Cost.** It works in double precision, in time :math:`O(n r^2)`, and holds two matrices n x r,
    or one without ``inner``. They lie on the bases' device, or on the CPU if that has no double.

    Examples
    --------
    Three bases are orthonormal in the volumes of 1,000 cells, and so is the curve through them.

    >>> planes, volumes = tsl.Grassmann(), torch.logspace(-6, 0, 1000, dtype=torch.float64)
    >>> start = planes.origin(1000, 2, dtype=torch.float64)
    >>> frames = planes.expmap(start, 0.01 * torch.randn(3, 1000, 2, dtype=torch.float64))
    >>> bases = frames / volumes.sqrt().unsqueeze(1)
    >>> span = tsl.JointSpan(bases, inner=volumes)
    >>> span.encode(bases).shape
    torch.Size([3, 6, 2])
    >>> new = span.decode(tsl.interpolate(planes, [0, 1, 2], span.encode(bases))(0.25))
    >>> torch.allclose(new.T * volumes @ new, torch.eye(2, dtype=torch.float64))
    True
    """

    @compiler_disabled
    def __init__(self, bases: Tensor, inner: Any = None) -> None:
        working_dtype(bases, "bases")
        if bases.ndim < 2 or bases.numel() == 0:
            raise ValueError(
                f"bases must have shape (..., n, p) with no size of zero, not "
                f"{tuple(bases.shape)}; a vector is (n, 1)."
            )
        bases = bases.detach()
        if not bases.sum().isfinite():  # which needs no temporary as large as the bases
            require_finite(bases, "bases")
        with torch.no_grad(), exact_arithmetic(bases):
            product = inner_product(inner, bases)
            self._scales = product.scales
            self._basis = self._dual = _scaled_qr(bases, product.scales)
            drift = 0.0
            if inner is not None:
                self._dual, drift = _orthonormalise_(self._basis, product)
        self._blocks, self._noise = _row_blocks(self._basis), max(epsilon(bases), drift)

    def __repr__(self) -> str:
        return f"JointSpan(n={len(self._basis)}, r={self._basis.shape[1]})"

    @graph_break_before_2_13
    def encode(self, bases: Tensor) -> Tensor:
        """The coordinates of matrices whose columns lie in the span.

        Parameters
        ----------
        bases : Tensor
            ``(..., n, p)``, with any p. They are complex if and only if the span is.

        Returns
        -------
        Tensor
            ``(..., r, p)``, with the same dtype and device. These are frames if the bases are
            orthonormal in M. Otherwise a manifold's ``orthonormalise`` makes them so.

        Raises
        ------
        ValueError, TypeError
            For another n, for NaN or inf, or for a matrix that is outside the span by more than
            rounding: about 1e-8 of its norm in float64, and 2e-5 in float32.
        """
        self._require_fit(bases, "bases", len(self._basis))
        parts = bases.split([rows.stop - rows.start for rows in self._blocks], -2)
        coordinates = torch.stack(
            [
                cross_gram(self._dual[rows], convert(part, self._dual))
                for rows, part in zip(self._blocks, parts, strict=True)
            ]
        ).sum(0)
        slack = _ROUNDINGS * max(self._noise, epsilon(bases))
        check = Coordinates("bases", min(max(slack, _LEAST_SLACK), _MOST_SLACK))
        outside = self._share_outside(bases.detach(), coordinates.detach())
        return convert(check(coordinates, outside)[0], bases)

    @graph_break_before_2_13
    def decode(self, frames: Tensor) -> Tensor:
        """The matrices that have these coordinates.

        Parameters
        ----------
        frames : Tensor
            ``(..., r, p)``, with any p. Tangents and other matrices work too.

        Returns
        -------
        Tensor
            ``(..., n, p)``, with the same dtype and device. Frames become orthonormal in M.

        Raises
        ------
        ValueError, TypeError
            For another r, or for NaN or inf.
        """
        self._require_fit(frames, "frames", self._basis.shape[1])
        coordinates = convert(frames, self._basis)
        inside = self._scales.new_zeros(frames.shape[:-2])
        (coordinates,) = Coordinates("frames", 0.0)(coordinates, inside)
        parts = [_times(self._basis[rows], coordinates) for rows in self._blocks]
        return torch.cat([convert(part, frames) for part in parts], -2).contiguous()

    def _require_fit(self, x: Tensor, name: str, rows: int) -> None:
        working_dtype(x, name)
        if x.ndim < 2 or x.shape[-2] != rows:
            raise ValueError(
                f"{name} must have shape (..., {rows}, p) in this {self!r}, not {tuple(x.shape)}. "
                "encode takes n rows to r, and decode takes them back."
            )
        if x.is_complex() != self._basis.is_complex():
            field = "real" if x.is_complex() else "complex"
            raise TypeError(
                f"{name} has dtype {x.dtype}, but the span is {field}. Build it from bases of that "
                f"dtype, or convert {name} with .to(dtype)."
            )

    def _share_outside(self, bases: Tensor, coordinates: Tensor) -> Tensor:
        """What decoding misses of each matrix, with M's diagonal in place of M."""
        missed = whole = self._scales.new_zeros(bases.shape[:-2])
        for rows in self._blocks:
            part = convert(bases[..., rows, :], self._basis) * self._scales[rows]
            rest = part - _times(self._basis[rows], coordinates) * self._scales[rows]
            missed, whole = missed + dot(rest, rest), whole + dot(part, part)
        return (missed / whole.masked_fill(whole == 0, 1)).sqrt()


def _row_blocks(basis: Tensor) -> list[slice]:
    """Blocks that stay in the cache, so that no temporary is as large as the basis."""
    n, r = basis.shape
    blocks = chunks(n, r, basis.device)
    count = max(1, min(len(blocks), n // (_ROWS_PER_COLUMN * r)))
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]


def _times(basis: Tensor, coordinates: Tensor) -> Tensor:
    """One product for the whole batch."""
    return torch.einsum("nr,...rp->...np", basis, coordinates)


def _scaled_qr(bases: Tensor, scales: Tensor) -> Tensor:
    """A basis of the span of all columns, orthonormal in the weights `scales ** 2`.

    Householder's QR needs no decision on the rank. It is taken for each block of rows, and then for
    the blocks' triangles. With the scales, a mesh's grading is out of the way before M is applied.
    """
    n = bases.shape[-2]
    basis = in_double(bases.new_empty(0)).new_empty(n, min(n, bases.numel() // n))
    blocks, triangles = _row_blocks(basis), []
    for rows in blocks:
        columns = in_double(bases[..., rows, :]).movedim(-2, 0).flatten(1)
        basis[rows], triangle = qr(columns * scales[rows])
        triangles.append(triangle)
    turns = qr(torch.cat(triangles))[0].split(basis.shape[1])
    for rows, turn in zip(blocks, turns, strict=True):
        basis[rows] = basis[rows] @ turn / scales[rows]
    return basis


def _orthonormalise_(basis: Tensor, product: InnerProduct) -> tuple[Tensor, float]:
    """Make B^H M B = I, in place. Returns M B, and the error that is left."""
    dual, passes = torch.empty_like(basis), 0
    while True:
        pairs = zip(basis.split(_COLUMNS_AT_ONCE, 1), dual.split(_COLUMNS_AT_ONCE, 1), strict=True)
        for columns, images in pairs:
            images.copy_(product.apply(columns))
        parts = [cross_gram(basis[rows], dual[rows]) for rows in _row_blocks(basis)]
        values, vectors = eigh(sym(torch.stack(parts).sum(0)))
        drift = float((values - 1).abs().max())
        if drift <= _ORTHONORMAL or (passes == _MOST_PASSES and drift <= _USABLE):
            return dual, drift
        if passes == _MOST_PASSES or not values[0] > 10 * epsilon(values) * values[-1]:
            raise ValueError(
                "inner is not positive definite, or is singular to within its rounding: on the "
                f"bases' span its eigenvalues, once scaled, run from {values[0]:.1e} to "
                f"{values[-1]:.1e}. {NOT_POSITIVE}"
            )
        correction, passes = vectors * values.rsqrt(), passes + 1
        for rows in _row_blocks(basis):
            basis[rows] = basis[rows] @ correction
