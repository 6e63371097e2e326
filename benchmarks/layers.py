"""Layers with backward in float32, beside the same thing in plain torch, or beside a log."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from measure import Work, around, frames, ratio, typical_seconds, with_backward
from torch import Tensor

import torch_stiefel_log as tsl

COLUMNS = ["ours", "input", "ms", "beside", "its time over ours"]
# A name, the input, the other side's name, and the two works.
Pair = tuple[str, str, str, Work, Work]
F32 = torch.float32


def _manifold(blocks: tuple[int, ...]) -> tsl.Flag:
    return tsl.Flag(blocks) if len(blocks) > 1 else tsl.Grassmann()


def _points(blocks: tuple[int, ...], n: int) -> str:
    return f"flags {blocks} in R^{n}" if len(blocks) > 1 else f"Gr({n},{blocks[0]})"


def _sets(blocks: tuple[int, ...], count: int, members: int, n: int) -> Tensor:
    centres = frames(count, 1, n, sum(blocks), dtype=F32)
    return around(_manifold(blocks), centres.repeat(1, members, 1, 1), 0.8)


def _features(*shape: int) -> Tensor:
    return torch.randn(shape) * torch.linspace(1, 0.1, shape[-2]).unsqueeze(-1)


def _svd_frame(p: int, features: Tensor) -> Tensor:
    return torch.linalg.svd(features, full_matrices=False).U[..., :p]


def _qr_frame(a: Tensor) -> Tensor:
    return torch.linalg.qr(a).Q


def _polar_frame(a: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(a, full_matrices=False)
    return left @ right


def _projector_mean(points: Tensor) -> Tensor:
    average = (points @ points.mT).mean(-3)
    return torch.linalg.eigh(average).eigenvectors[..., -points.shape[-1] :]


def _both(ours: Callable, theirs: Callable, *inputs: Tensor) -> tuple[Work, Work]:
    return with_backward(ours, *inputs), with_backward(theirs, *inputs)


def network(blocks: tuple[int, ...], bags: int, members: int, n: int, m: int, out: int) -> Pair:
    manifold, p = _manifold(blocks), sum(blocks)
    mapping = tsl.nn.FrameMap(manifold, n, out)
    ours = torch.nn.Sequential(tsl.nn.LeadingFrame(p), mapping, tsl.nn.FrechetMeanPool(manifold))

    def textbook(features: Tensor) -> Tensor:
        return _projector_mean(_qr_frame(mapping.weight.mT @ _svd_frame(p, features)))

    features = _features(bags, 1, n, m) + 0.2 * _features(bags, members, n, m)
    label = f"{bags} bags of {members} x ({n}, {m}), to {_points(blocks, out)}"
    return "network", label, "the textbook's", *_both(ours, textbook, features)


def leading_frame(count: int, n: int, m: int, p: int) -> Pair:
    works = _both(tsl.nn.LeadingFrame(p), partial(_svd_frame, p), _features(count, n, m))
    return "`LeadingFrame`", f"{count} x ({n}, {m}), p = {p}", "an SVD", *works


def factor(method: str, count: int, n: int, p: int) -> Pair:
    name, theirs = ("an SVD", _polar_frame) if method == "projx" else ("QR", _qr_frame)
    works = _both(getattr(tsl.Stiefel(), method), theirs, torch.randn(count, n, p))
    return f"`{method}`", f"{count} x ({n}, {p})", name, *works


def frame_map(blocks: tuple[int, ...], count: int, n: int, out: int) -> Pair:
    layer, x = tsl.nn.FrameMap(_manifold(blocks), n, out), frames(count, n, sum(blocks), dtype=F32)
    works = _both(layer, lambda z: _qr_frame(layer.weight.mT @ z), x)
    return "`FrameMap`", f"{count} x {_points(blocks, n)}, to R^{out}", "QR", *works


def mean(chordal: bool, blocks: tuple[int, ...], count: int, members: int, n: int) -> Pair:
    exact, points = partial(tsl.frechet_mean, _manifold(blocks)), _sets(blocks, count, members, n)
    label = f"{count} sets of {members} {_points(blocks, n)}"
    if chordal:
        works = _both(partial(tsl.chordal_mean, _manifold(blocks)), exact, points)
        return "`chordal_mean`", label, "`frechet_mean`", *works
    return "`frechet_mean`", label, "averaged projectors", *_both(exact, _projector_mean, points)


def align(blocks: tuple[int, ...], count: int, n: int) -> Pair:
    manifold = _manifold(blocks)
    works = _both(manifold.align, manifold.logmap, *_sets(blocks, count, 2, n).unbind(1))
    return "`align`", f"{count} x {_points(blocks, n)}", "`logmap`", *works


def transport(blocks: tuple[int, ...], count: int, n: int) -> Pair:
    manifold, x = _manifold(blocks), frames(count, n, sum(blocks), dtype=F32)
    u, v = manifold.logmap(x, around(manifold, x.repeat(2, 1, 1, 1), 1.0))
    carry = manifold.parallel_transport
    works = with_backward(carry, x, u, v), partial(carry, x, u, v)
    return "`parallel_transport`", f"{count} x {_points(blocks, n)}", "its forward", *works


def batch_norm(blocks: tuple[int, ...], count: int, n: int) -> Pair:
    manifold, (x,) = _manifold(blocks), _sets(blocks, 1, count, n)
    works = _both(tsl.nn.BatchNorm(manifold, n, sum(blocks)), lambda z: manifold.logmap(z[0], z), x)
    return "`BatchNorm`", f"{count} x {_points(blocks, n)}", "`logmap`", *works


def single_calls(method: str, count: int, n: int, p: int) -> Pair:
    manifold, x = tsl.Stiefel(), frames(count, n, p)
    y, call = around(manifold, x, 1.0), getattr(manifold, method)
    y = y if method == "logmap" else manifold.logmap(x, y)
    pairs = list(zip(x, y, strict=True))
    works = lambda: [call(*pair) for pair in pairs], partial(call, x, y)
    return f"`{method}`, forward", f"{count} calls on St({n},{p}), float64", "one batch", *works


NETWORKS = [((1, 2), 64, 3, 16, 36, 10), ((4,), 32, 8, 64, 16, 32), ((2, 4), 16, 6, 32, 50, 24)]
CASES: dict[Callable[..., Pair], list[tuple]] = {
    network: NETWORKS,
    leading_frame: [(192, 10, 36, 3), (160, 64, 8, 3), (32, 128, 196, 8)],
    factor: [("orthonormalise", 1024, 16, 4), ("projx", 1024, 16, 4)],
    frame_map: [((1, 1, 2), 512, 64, 16)],
    mean: [(False, (2,), 128, 4, 20), (False, (1, 1, 2), 128, 4, 32), (True, (2,), 128, 4, 20)],
    align: [((1, 1, 2), 256, 16)],
    transport: [((1, 1, 2), 256, 16)],
    batch_norm: [((2,), 256, 20), ((1, 1, 2), 256, 16)],
    single_calls: [("logmap", 64, 16, 4), ("expmap", 64, 16, 4)],
}


def _row(pair: Pair, clock: Callable[[], float] = time.process_time) -> list[str]:
    name, label, other, ours, theirs = pair
    speed_up = ratio(theirs, ours, 31, clock)
    return [
        name,
        label,
        f"{1e3 * typical_seconds(ours, clock=clock):.1f}",
        other,
        f"{speed_up:.2f}",
    ]


def rows() -> Iterator[list[str]]:
    for build, cases in CASES.items():
        for case in cases:
            yield _row(build(*case))
    torch.set_num_threads(2)
    _, *rest = _row(network(*NETWORKS[1]), time.perf_counter)
    torch.set_num_threads(1)
    yield ["network, two threads", *rest]
