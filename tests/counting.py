"""Counts what a call would ask of an accelerator."""

from torch.utils._python_dispatch import TorchDispatchMode

READS = {"_local_scalar_dense", "nonzero", "_linalg_svd", "_linalg_eigh"}


class Count(TorchDispatchMode):
    """Operations that are no views, and those that wait for a result."""

    def __init__(self):
        super().__init__()
        self.operations = self.reads = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.operations += not func.is_view and func.namespace == "aten"
        self.reads += func.overloadpacket.__name__ in READS
        return func(*args, **(kwargs or {}))
