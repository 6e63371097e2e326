"""Recognising what other libraries have made of a weight: quantised, sharded, pruned or freed."""

import torch
from torch import Tensor
from torch.nn import Module

from ..torch_private import parameters_of, wraps_other_tensors
from .shards import is_sharded


def is_packed(tensor: Tensor) -> bool:
    """Whether it is quantised or sharded, and so more than an array of floats."""
    is_float = tensor.is_floating_point() or tensor.is_complex()
    return not is_float or tensor.dtype.itemsize < 2 or wraps_other_tensors(tensor)


def is_quantised(tensor: Tensor) -> bool:
    return is_packed(tensor) and not is_sharded(tensor)


def is_readable(weight: object) -> bool:
    """False for what is quantised, and for what FSDP1 or DeepSpeed leave between forwards."""
    if not isinstance(weight, Tensor) or is_packed(weight) or weight.ndim < 2:
        return False
    if weight.is_cuda and torch.cuda.is_current_stream_capturing():
        return False
    storage = weight.untyped_storage()
    return weight.numel() > 0 and storage.nbytes() > 0 and storage.device.type != "meta"


def is_computed_by_hook(module: Module, name: str) -> bool:
    """Whether pruning, or the old weight norm or spectral norm, computes the attribute."""
    has_source = any(name + suffix in parameters_of(module) for suffix in ("_orig", "_v"))
    return has_source and isinstance(vars(module).get(name), Tensor)
