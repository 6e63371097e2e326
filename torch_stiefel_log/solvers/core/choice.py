"""Whether the core or torch is the faster for a call. Nothing here chooses a method."""

from typing import NamedTuple

import torch


class Call(NamedTuple):
    operation: str
    on_cpu: bool
    dtype: torch.dtype
    n: int
    p: int
    items: int
    threads: int
    has_avx2: bool  # whether the build has


class Widest(NamedTuple):
    """The most columns that the core takes. Past them, torch's BLAS is the faster."""

    small_call: int  # where torch's time is mostly the overhead of its operations
    float32: int
    complex64: int  # which the core computes in double precision
    double: int
    without_avx2: int  # a further limit on large calls


# A step is a few passes over its tensors. A solve is hundreds of operations in torch.
STEPS = {
    "exp": Widest(32, 32, 8, 32, 8),
    "exp_gradients": Widest(32, 32, 8, 32, 8),
    "project": Widest(32, 32, 0, 32, 4),
    "squared_norm": Widest(32, 32, 0, 32, 0),
    "drift": Widest(32, 32, 0, 32, 0),
    "distance_gradients": Widest(32, 32, 0, 32, 4),
    "eigh": Widest(32, 32, 32, 32, 16),
    "factors": Widest(32, 32, 32, 32, 16),
    "factor_gradients": Widest(32, 32, 32, 32, 16),
    "mapped_frames": Widest(32, 32, 32, 32, 16),
    "mapped_frame_gradients": Widest(32, 32, 32, 32, 16),
    "alignments": Widest(32, 32, 32, 32, 16),
    "alignment_gradients": Widest(32, 16, 16, 16, 16),
}
SOLVES = {
    "logs": Widest(64, 64, 64, 128, 16),
    "log_gradients": Widest(64, 64, 64, 128, 16),
    "subspace_logs": Widest(32, 32, 32, 32, 16),
    "transport": Widest(64, 64, 64, 128, 16),
    "transport_gradients": Widest(64, 64, 64, 128, 16),
    "means": Widest(64, 64, 64, 256, 16),
    "mean_gradients": Widest(64, 64, 64, 256, 16),
    "chordal_means": Widest(64, 32, 32, 32, 16),
    "chordal_gradients": Widest(64, 32, 32, 32, 16),
}

# An item's work is n (p^2 + ROW_WORK), and four times that if it is complex.
ROW_WORK = 48  # the core pads each row to a vector
SMALL_CALL = 2**19
LARGEST_COPIED_CALL = 2**23  # about 10 ms; an estimate of what a device takes to launch a solve
LARGEST_LONE_STEP, LARGEST_LONE_SOLVE = 2**21, 2**23  # past them, threads gain by sharing an item


def prefers_core(call: Call) -> bool:
    is_solve = call.operation in SOLVES
    widest = (SOLVES if is_solve else STEPS)[call.operation]
    item_work = call.n * (call.p**2 + ROW_WORK) * (4 if call.dtype.is_complex else 1)
    work = call.items * item_work
    if not call.on_cpu and not (is_solve and work <= LARGEST_COPIED_CALL):
        return False
    if work <= SMALL_CALL:
        return call.p <= widest.small_call
    if call.p == 1 and not (is_solve and call.has_avx2):  # torch's products are then elementwise
        return False
    leaves_threads_idle = 2 * call.items <= call.threads  # the core gives an item only one
    if leaves_threads_idle and item_work > (LARGEST_LONE_SOLVE if is_solve else LARGEST_LONE_STEP):
        return False
    if not call.has_avx2 and call.p > widest.without_avx2:
        return False
    singles = {torch.float32: widest.float32, torch.complex64: widest.complex64}
    return call.p <= singles.get(call.dtype, widest.double)
