"""The first gradients of the maps, at exact frames."""

import torch
from torch import Tensor

from ... import tuning
from ...geometry.bases import tangent_in_basis
from ...geometry.coefficients import length_gradient
from ...geometry.metric import Geometry
from ...geometry.pullback import exp_pullback
from ...linalg.batches import Solve, add_broadcast_product_, flat_batch, product_summed_to, redo
from ...linalg.matrices import epsilon
from .. import core
from ..options import Settings
from .differential import InverseDifferential, needed_residual
from .subspaces import subspace_gradients


def _shaped(results: list[Tensor], like: Tensor) -> list[Tensor]:
    return [each.view(like.shape[:-2] + each.shape[1:]) for each in results]


def exp_gradients(
    geometry: Geometry, settings: Settings, wants_x: bool, if_long: Solve, *inputs: Tensor
) -> list[Tensor]:
    """For x, u, Exp_x(u) and its cotangent: each item's gradients in x and in u.

    An unwanted gradient has no rows. `if_long` gives the same for a flat batch with a long u.
    """

    def reference(*inputs: Tensor) -> list[Tensor]:
        x, u, y, b = (flat_batch(each, inputs[-1]) for each in inputs)
        gradients = exp_pullback(geometry, x, u, y, b, wants_x) or if_long(x, u, b)
        return _shaped(list(gradients), inputs[-1])

    return core.run("exp_gradients", geometry, settings, inputs, reference, wants_x=wants_x)


def log_gradients(
    geometry: Geometry, settings: Settings, varied: tuple[int, ...], *inputs: Tensor
) -> list[Tensor]:
    """For x, y, their log and its cotangent: the residual, and the `varied` gradients."""

    def in_general(*inputs: Tensor) -> list[Tensor]:
        x, y, log, b = (flat_batch(each, inputs[-1]) for each in inputs)
        tangent = tangent_in_basis(geometry, x, log)
        geodesics = InverseDifferential(geometry, tangent, settings)
        coordinates = tangent.coordinates(b)
        inside, residual = geodesics.solve_inside(coordinates, adjoint=True)
        at_x = geodesics.base_gradient(inside, b, coordinates) if 0 in varied else b
        at_y = geodesics.target_gradient(inside, b, coordinates, y) if 1 in varied else b
        return _shaped([needed_residual(residual, b), at_x, at_y], inputs[-1])

    def for_subspaces(*inputs: Tensor) -> list[Tensor]:
        x, y, _, b = inputs
        frames = flat_batch(x, b), flat_batch(y, b), flat_batch(b, b)
        cosine, *gradients = _shaped(list(subspace_gradients(*frames, varied)), b)
        # At a right angle the SVD cannot tell which of the geodesics the log is.
        is_cut = cosine < tuning.NEW_COLUMN_ROUNDINGS * epsilon(x)
        return redo([torch.zeros_like(cosine), *gradients], is_cut, in_general, inputs)

    reference = for_subspaces if settings.closed_form else in_general
    return core.run("log_gradients", geometry, settings, inputs, reference)


def distance_gradients(
    geometry: Geometry, settings: Settings, varied: tuple[int, ...], *inputs: Tensor
) -> list[Tensor]:
    """For x, y, their log's coefficients and x^H y: the `varied` gradients of |log|^2."""

    def reference(x: Tensor, y: Tensor, coefficients: Tensor, overlap: Tensor) -> list[Tensor]:
        factors, gradients = length_gradient(geometry, coefficients, overlap), [x, y]
        for index in varied:
            (here, there), (own, other) = ((y, x) if index else (x, y)), factors[index]
            own = own.sum_to_size(here.shape[:-2] + own.shape[-2:])
            gradients[index] = add_broadcast_product_(
                product_summed_to(there, other, here.shape), here, own
            )
        return gradients

    # The core forms a gradient for each pair, which is too many if both sides are broadcast.
    if inputs[-1].shape[:-2] not in (inputs[0].shape[:-2], inputs[1].shape[:-2]):
        return reference(*inputs)
    return core.run(
        "distance_gradients", geometry, settings, inputs, reference, alpha=geometry.alpha
    )
