"""Counts what a call would ask of an accelerator."""

from torch.utils._python_dispatch import TorchDispatchMode

READS = {"_local_scalar_dense", "nonzero", "_linalg_svd", "_linalg_eigh"}


class Count(TorchDispatchMode):
    """Operations that are no views, those that wait for a result, and the matrices that CUDA
    would factorise one after another."""

    def __init__(self):
        super().__init__()
        self.operations = self.reads = self.looped = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        self.operations += not func.is_view and func.namespace == "aten"
        self.reads += name in READS
        if name == "linalg_qr" or (name == "_linalg_svd" and max(args[0].shape[-2:]) > 32):
            self.looped += args[0].shape[:-2].numel()
        return func(*args, **(kwargs or {}))
