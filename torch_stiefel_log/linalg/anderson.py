"""Anderson acceleration of many fixed-point iterations at once."""

import torch
from torch import Tensor

from .matrices import add_identity_, dot, epsilon


class Anderson:
    """Mixes the last `memory` iterates of each item so that their steps cancel best."""

    def __init__(self, like: Tensor, memory: int) -> None:
        self._steps: list[Tensor] = []
        self._images: list[Tensor] = []
        self._gram = like.real.new_zeros(len(like), memory, memory)
        self._calls = 0

    def keep(self, rows: Tensor) -> None:
        """Drop the other items from the history."""
        self._steps = [step[rows] for step in self._steps]
        self._images = [image[rows] for image in self._images]
        self._gram = self._gram[rows]

    def accelerate(self, iterate: Tensor, step: Tensor) -> Tensor:
        """A better step than `step` from `iterate`."""
        slot = self._calls % self._gram.shape[-1]
        self._calls += 1
        self._steps[slot : slot + 1], self._images[slot : slot + 1] = [step], [iterate + step]
        used = len(self._steps)
        products = torch.stack([dot(step, other) for other in self._steps], 1)
        self._gram[:, slot, :used] = self._gram[:, :used, slot] = products
        if used == 1:
            return step
        # The steps shrink geometrically; at unit length their Gram matrix is well scaled.
        gram = self._gram[:, :used, :used]
        scale = gram.diagonal(dim1=1, dim2=2).clamp_min(torch.finfo(gram.dtype).tiny).rsqrt()
        cosines = add_identity_(gram * scale.unsqueeze(1) * scale.unsqueeze(2), 10 * epsilon(step))
        weights = torch.linalg.solve_ex(cosines, scale).result * scale
        weights = (weights / weights.sum(1, keepdim=True)).T.contiguous()
        mixed = -iterate
        for weight, image in zip(weights[..., None, None], self._images, strict=True):
            mixed.addcmul_(image, weight)
        return mixed
