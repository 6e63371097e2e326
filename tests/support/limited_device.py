"""A pytest plugin that adds the device "limited", which refuses what a GPU may refuse.

It has only the operators that torch lists for Apple's MPS, and of those no factorisation. It has no
double precision, and nothing is copied from it straight into a double. As CUDA in deterministic
mode, it has no running sum of floats. Its memory is the CPU's, and so are its kernels.

It takes torch's one spare backend for the rest of the process, so it needs a process of its own.
"""

import functools
import re
from pathlib import Path

import torch
import torchgen
from torch.utils import backend_registration

backend_registration._setup_privateuseone_for_python_backend("limited")
DEVICE, CPU = torch.device("limited", 0), torch.device("cpu")

_AS_ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_DOUBLES = torch.float64, torch.complex128
_TABLE = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
_ENTRIES = {
    entry.partition("(")[0]: entry for entry in _TABLE.read_text("utf-8").split("\n- func: ")
}
_ON_MPS = {name for name, entry in _ENTRIES.items() if re.search(r"\n    [\w, ]*\bMPS\b", entry)}
# torch would allocate their results first, and call a kernel with `out`, which takes twice as long.
_DELEGATING = {
    name
    for name, entry in _ENTRIES.items()
    if (found := re.search(r"structured_delegate: (\S+)", entry)) and found[1] in _ON_MPS
}
_SET_MEMORY = torch.ops.aten.set_.source_Storage_storage_offset


def _alias(x, device, into=None):
    """x's memory, as a tensor of that device."""
    if device == DEVICE and x.dtype in _DOUBLES:
        raise TypeError("The device has no double precision.")
    owner = x.untyped_storage()
    memory = torch._C._construct_storage_from_data_pointer(owner.data_ptr(), device, owner.nbytes())
    memory.owner = owner
    if into is None and device == CPU:
        into = torch.empty(0, dtype=x.dtype, device=CPU)
    elif into is None:
        into = torch._C._acc.create_empty_tensor((0,), x.dtype)
    layout = x.storage_offset(), x.shape, x.stride()
    _SET_MEMORY.redispatch(_AS_ON_CPU, into, memory, *layout)
    torch._C._set_conj(into, x.is_conj())
    torch._C._set_neg(into, x.is_neg())
    return into


def _on_host(x):
    if x.is_cpu:
        return x
    if x.numel() == 0:  # an output that the kernel may have to enlarge
        return torch.empty(x.shape, dtype=x.dtype, device=CPU)
    return _alias(x, CPU)


@functools.cache
def _name_if_present(operator):
    name = operator.name().removeprefix("aten::")
    if name not in _ON_MPS | _DELEGATING or ("linalg" in name and "norm" not in name):
        raise NotImplementedError(f"The device has no {name}.")
    return name.partition(".")[0]


@functools.cache
def _takes_tensors(operator):
    return [isinstance(each.type, torch.TensorType) for each in operator._schema.arguments]


def _check(operator, tensors):
    name = _name_if_present(operator)
    if name in ("cumsum", "cumsum_") and tensors[0].is_floating_point():
        raise RuntimeError("The device has no deterministic cumsum.")
    # Scalars may stay on the CPU, and so may the indices into a tensor on the device.
    is_indexing = name in ("index", "_index_put_impl_") and not tensors[0].is_cpu
    if not is_indexing and any(x.is_cpu and x.ndim for x in tensors):
        raise RuntimeError(f"{name} got tensors on two devices.")


def _run(operator, *arguments, **options):
    if operator.is_view:
        return operator.redispatch(_AS_ON_CPU, *arguments, **options)
    if operator is torch.ops.aten._efficientzerotensor.default:
        return torch.zeros(*arguments, **options)
    if options.get("generator") is not None:
        raise RuntimeError("The device got a generator of the CPU.")
    given = {}

    def there(value, is_tensor=False):
        if isinstance(value, list | tuple):
            return [there(each) for each in value]
        if isinstance(value, torch.Tensor):
            host = _on_host(value)
            given[id(host)] = value
            return host
        if is_tensor and value is not None:  # a Python number that stands for a tensor
            other = next(each for each in arguments if isinstance(each, torch.Tensor))
            return torch.tensor(value, dtype=torch.result_type(other, value), device=CPU)
        return CPU if isinstance(value, torch.device) else value

    def back(host):
        if not isinstance(host, torch.Tensor):
            return type(host)(map(back, host)) if isinstance(host, list | tuple) else host
        x = given.get(id(host))
        return x if x is not None and x.shape == host.shape else _alias(host, DEVICE, x)

    hosted = list(map(there, arguments, _takes_tensors(operator)))
    options = {name: there(value) for name, value in options.items()}
    _check(operator, list(given.values()))
    return back(operator(*hosted, **options))


def _copy(target, source, non_blocking=False):
    if target.dtype in _DOUBLES and not source.is_cpu:
        raise TypeError("A copy from the device straight into a double.")
    _on_host(target).copy_(_on_host(source))
    return target


def _run_by_name(name, *arguments, **options):
    packet, _, overload = name.partition(".")
    operator = getattr(getattr(torch.ops.aten, packet), overload or "default")
    return _run(operator, *arguments, **options)


def _deepcopy(x, memo, original=torch.Tensor.__deepcopy__):
    """torch's own would crash, since the device has no allocator."""
    if x.device != DEVICE:
        return original(x, memo)
    return x.detach().clone().requires_grad_(x.requires_grad)


torch.Tensor.__deepcopy__ = _deepcopy
# Registrations last only as long as these objects.
_EVERY_OPERATOR, _ATEN = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_EVERY_OPERATOR.fallback(_run, "PrivateUse1")
_ATEN.impl("copy_", _copy, "PrivateUse1")
for _name in _DELEGATING:
    _ATEN.impl(_name, functools.partial(_run_by_name, _name), "PrivateUse1")
