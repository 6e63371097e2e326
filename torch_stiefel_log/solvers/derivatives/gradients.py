"""The first gradients of the log and of the mean, at exact frames."""

import torch
from torch import Tensor

from ... import tuning
from ...geometry.metric import Geometry
from ...linalg.batches import flat_batch, redo
from ...linalg.matrices import dot, epsilon
from .. import core
from ..mean.ranks import Ranks
from ..options import Settings
from .differential import InverseDifferential, unless_unasked
from .hessian import InverseHessian
from .subspaces import subspace_gradients


def log_gradients(
    geometry: Geometry, settings: Settings, varied: tuple[int, ...], *inputs: Tensor
) -> list[Tensor]:
    """For x, y, their log and its cotangent: the residual, and the `varied` gradients."""

    def shaped(results: list[Tensor], like: Tensor) -> list[Tensor]:
        return [each.view(like.shape[:-2] + each.shape[1:]) for each in results]

    def in_general(*inputs: Tensor) -> list[Tensor]:
        x, y, log, b = (flat_batch(each, inputs[-1]) for each in inputs)
        geodesics = InverseDifferential(geometry, x, log, settings)
        coordinates = geodesics.coordinates(b)
        inside, residual = geodesics.solve_inside(coordinates, adjoint=True)
        at_x = geodesics.base_gradient(inside, b, coordinates) if 0 in varied else b
        at_y = geodesics.target_gradient(inside, b, coordinates, y) if 1 in varied else b
        return shaped([unless_unasked(residual, b), at_x, at_y], inputs[-1])

    def for_subspaces(*inputs: Tensor) -> list[Tensor]:
        x, y, _, b = inputs
        frames = flat_batch(x, b), flat_batch(y, b), flat_batch(b, b)
        cosine, *gradients = shaped(list(subspace_gradients(*frames, varied)), b)
        # At a right angle the SVD cannot tell which of the geodesics the log is.
        is_cut = cosine < tuning.NEW_COLUMN_ROUNDINGS * epsilon(x)
        return redo([torch.zeros_like(cosine), *gradients], is_cut, in_general, inputs)

    reference = for_subspaces if settings.closed_form else in_general
    return core.run("log_gradients", geometry, settings, inputs, reference)


def mean_gradients(
    geometry: Geometry, settings: Settings, ranks: Ranks, *inputs: Tensor
) -> list[Tensor]:
    """For points, weights, the logs' coefficients, means and their cotangents: the residual, and
    the gradients in the weights and in the points."""

    def reference(
        points: Tensor, weights: Tensor, coefficients: Tensor, mean: Tensor, cotangent: Tensor
    ) -> list[Tensor]:
        hessian = InverseHessian(geometry, settings, ranks, points, weights, coefficients, mean)
        solution, inside, residual = hessian.solve_transposed(ranks.sum(cotangent))
        b, coordinates = solution.unsqueeze(1), hessian.coordinates(solution)
        flat = flat_batch(b, points), coordinates, flat_batch(points, points)
        at_points = hessian.geodesics.target_gradient(inside, *flat).view(points.shape)
        return [residual, dot(hessian.logs, b), at_points * weights[..., None, None]]

    if ranks.group is not None:
        return reference(*inputs)
    return core.run("mean_gradients", geometry, settings, inputs, reference)
