"""The projector of a subspace or a flag."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry.frames import nearest_frame
from ...geometry.metric import Geometry
from ..function import Tensors
from ..operator import register_serializable
from .closed_forms import ClosedForm, raw_gradient


@register_serializable
@dataclass(frozen=True)
class MeanProjector(ClosedForm):
    """x -> the average of the projectors on to its nested subspaces."""

    geometry: Geometry

    def fake_outputs(self, *inputs: Tensor) -> Tensors:
        (x,) = inputs
        return (x.new_empty(*x.shape[:-1], x.shape[-2]),)

    def formula(self, order: int, *inputs: Tensor) -> Tensor:
        x = nearest_frame(inputs[0], "x", order)
        return self._weighted(x) @ x.mH

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangent: Tensor, varied: tuple[int, ...]
    ) -> Tensors:
        x = nearest_frame(inputs[0], "x")
        weighted = self._weighted(x)
        gradient = Geometry(1.0).project(x, cotangent @ weighted + cotangent.mH @ weighted)
        return (raw_gradient(inputs[0], x, gradient),)

    def _weighted(self, x: Tensor) -> Tensor:
        """Each column times the share of the nested subspaces that hold it."""
        blocks = self.geometry.blocks
        shares = [1 - j / len(blocks) for j, width in enumerate(blocks) for _ in range(width)]
        return x * torch.tensor(shares, dtype=x.real.dtype, device=x.device)
