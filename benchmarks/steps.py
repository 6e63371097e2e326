"""An optimiser's step on float32 frames, beside geoopt's RiemannianAdam with its QR retraction."""

import importlib.util
from collections.abc import Callable, Iterator

import torch
from measure import Work, frames, ratio

import torch_stiefel_log as tsl

import geoopt

Weights = torch.nn.ParameterList
RATE = 1e-3
# How many weights, their shape, alpha, and a flag's blocks.
CASES = [
    (48, (768, 8), 0.5, ()),
    (48, (768, 16), 0.5, ()),
    (1, (4096, 16), 0.5, ()),
    (1, (1024, 256), 0.5, ()),
    (1, (512, 512), 0.5, ()),
    (1, (1000, 64, 16), 0.5, ()),
    (24, (1024, 32), 1.0, ()),
    (24, (512, 32), 0.8, (8, 8, 16)),
]


def _followed(weights: Weights) -> torch.optim.Optimizer:
    return tsl.follow_geodesics(torch.optim.AdamW(weights, RATE), weights)


def _riemannian(weights: Weights) -> torch.optim.Optimizer:
    return geoopt.optim.RiemannianAdam(weights, RATE)


def _pogo(weights: Weights) -> torch.optim.Optimizer:
    from pogo import POGO, base

    def as_batch(x: torch.Tensor) -> torch.Tensor:
        return x.view(-1, *x.shape[-2:])

    return POGO(weights, base.VectorAdam(), RATE, flatten_fn=as_batch, rows=False)


OPTIMISERS: dict[str, Callable[[Weights], torch.optim.Optimizer]] = {
    "`follow_geodesics`": _followed,
    "`RiemannianAdam`": _riemannian,
    "plain AdamW": lambda weights: torch.optim.AdamW(weights, RATE),
} | ({"POGO": _pogo} if importlib.util.find_spec("pogo") else {})


def _steps(build: Callable, manifold: geoopt.Manifold, starts: torch.Tensor) -> Work:
    weights = Weights(geoopt.ManifoldParameter(x.clone(), manifold) for x in starts)
    optimiser, gradients = build(weights), torch.randn(3, *starts.shape)
    for weight in weights:
        weight.grad = torch.empty_like(weight)

    def work() -> None:
        for each in gradients:
            for weight, gradient in zip(weights, each, strict=True):
                weight.grad.copy_(gradient)
            optimiser.step()

    return work


def rows() -> Iterator[list[str]]:
    """How many times as fast as the QR step each optimiser is."""
    for count, shape, alpha, blocks in CASES:
        manifold = tsl.Flag(blocks, alpha) if blocks else tsl.Stiefel(alpha)
        starts = frames(count, *shape, dtype=torch.float32)
        by_qr = _steps(_riemannian, geoopt.Stiefel(canonical=False), starts)
        speed_ups = [ratio(by_qr, _steps(each, manifold, starts)) for each in OPTIMISERS.values()]
        name = f"{count} of {shape}, alpha {alpha}" + (f", blocks {blocks}" if blocks else "")
        yield [name, *(f"{speed_up:.1f}" for speed_up in speed_ups)]
