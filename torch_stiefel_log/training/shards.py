"""Weights that are `DTensor`s, as under FSDP2. Plain tensors pass through."""

import sys
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.nn import Module

from ..solvers.mean.ranks import Ranks
from ..torch_private import fsdp_module_type


def is_sharded(tensor: object) -> bool:
    # The module is slow to import, and whoever holds such a tensor has done so.
    kind = getattr(sys.modules.get("torch.distributed.tensor"), "DTensor", None)  # from torch 2.5
    return kind is not None and isinstance(tensor, kind)


def reshard(model: Module) -> None:
    """After a forward alone, FSDP2's root holds whole copies in place of its true parameters."""
    if kind := fsdp_module_type():
        for module in model.modules():
            if isinstance(module, kind):
                module.reshard()


def whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def local(tensor: Any) -> Tensor:
    """This rank's own part, which shares the tensor's memory."""
    return tensor.detach().to_local() if is_sharded(tensor) else tensor.detach()


def assign_(tensor: Any, values: Tensor) -> None:
    """Copy whole `values` into the tensor. If it is sharded, they are the first rank's."""
    tensor.detach().copy_(laid_out_like(tensor, values))


def laid_out_like(tensor: Any, values: Tensor) -> Tensor:
    if not is_sharded(tensor):
        return values
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(values.contiguous(), tensor.device_mesh, tensor.placements)


@dataclass(frozen=True)
class Shard:
    """This rank's part of a stack of weights: from `first` on, of `size` along `dim`."""

    ranks: Ranks
    dim: int
    first: int
    size: int

    def gather(self, part: Tensor) -> Tensor:
        total = part.new_zeros(*part.shape[: self.dim], self.size, *part.shape[self.dim + 1 :])
        self.own(total, part).copy_(part)
        return self.ranks.sum(total)

    def own(self, total: Tensor, like: Tensor) -> Tensor:
        return total.narrow(self.dim, self.first, like.shape[self.dim])


def shard_of(tensor: Any) -> Shard | None:
    """None if this rank holds it all. Raises `ValueError` unless it is cut in one dimension."""
    if not is_sharded(tensor):
        return None
    cuts = [(axis, each) for axis, each in enumerate(tensor.placements) if not each.is_replicate()]
    if not cuts:
        return None
    (axis, cut), mesh = cuts[0], tensor.device_mesh
    if len(cuts) > 1 or type(cut).__name__ != "Shard":
        raise ValueError(
            f"A frame with the placements {tensor.placements} cannot follow geodesics. Shard it "
            "along one dimension of the mesh, as fully_shard does, or replicate it."
        )
    size = tensor.shape[cut.dim]
    first = min(size, -(-size // mesh.size(axis)) * mesh.get_local_rank(axis))
    return Shard(Ranks(mesh.get_group(axis)), cut.dim % tensor.ndim + 1, first, size)
