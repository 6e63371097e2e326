"""The backward of the exponential, and a training step on a weight that it parametrizes."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial

import torch
from measure import Work, frames, ratio, typical_seconds, with_backward
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize

import torch_stiefel_log as tsl

# The batch, n and p.
EXPS = [(1, 768, 8), (256, 64, 8), (48, 768, 16), (1, 4096, 64), (1, 1024, 256), (1, 512, 512)]
EXP_COLUMNS = ["frames", "ms for exp", "with the gradient in u", "with both gradients"]
WEIGHTS = [(768, 8), (768, 64), (4096, 64), (1024, 256), (512, 512)]


def _half_a_radian(*shape: int) -> Tensor:
    return torch.randn(shape) * 0.5 / (shape[-2] ** 0.5 + shape[-1] ** 0.5)


def exp_rows() -> Iterator[list[str]]:
    """In float32. Forward and backward together, over forward alone."""
    manifold = tsl.Stiefel()
    for shape in EXPS:
        x, u = frames(*shape, dtype=torch.float32), _half_a_radian(*shape)
        exp = partial(manifold.expmap, x, u)
        works = with_backward(partial(manifold.expmap, x), u), with_backward(manifold.expmap, x, u)
        yield [
            "{} x St({},{})".format(*shape),
            f"{1e3 * typical_seconds(exp):.2g}",
            *(f"{ratio(work, exp):.1f}" for work in works),
        ]


class _ByQR(nn.Module):
    def forward(self, weight: Tensor) -> Tensor:
        q, r = torch.linalg.qr(weight)
        return q * r.diagonal().sign()


def _geotorch(layer: nn.Linear) -> None:
    import geotorch

    geotorch.orthogonal(layer, "weight")


PEERS: dict[str, Callable[[nn.Linear], object]] = {
    "torch's `orthogonal`": parametrizations.orthogonal,
    "a QR factor": lambda layer: parametrize.register_parametrization(layer, "weight", _ByQR()),
} | ({"geotorch": _geotorch} if importlib.util.find_spec("geotorch") else {})


def _step(wrap: Callable[[nn.Linear], object], start: Tensor) -> Work:
    layer, target = nn.Linear(*start.shape[::-1], bias=False), torch.randn_like(start)
    layer.weight.data = start.clone()
    wrap(layer)
    for free in layer.parameters():
        free.data.add_(_half_a_radian(*free.shape))
    optimiser = torch.optim.AdamW(layer.parameters(), 1e-7)  # so that the distance stays

    def work() -> None:
        optimiser.zero_grad()
        (layer.weight * target).sum().backward()
        optimiser.step()

    return work


def step_rows() -> Iterator[list[str]]:
    """Forward, backward and AdamW. Each peer's time is over ours."""
    for shape in WEIGHTS:
        start = frames(*shape, dtype=torch.float32)
        ours = _step(partial(tsl.parametrize, pattern="weight"), start)
        figures = [str(shape), f"{1e3 * typical_seconds(ours):.3g}"]
        for wrap in PEERS.values():
            is_slow = wrap is _geotorch and shape[0] > 1024  # it takes an n x n exponential
            figures.append("" if is_slow else f"{ratio(_step(wrap, start), ours, 3):.1f}")
        yield figures
