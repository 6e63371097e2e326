"""The main operations on a device beside the CPU, in float32 and with backward."""

import argparse
import copy
import statistics
import time
from collections.abc import Callable, Iterator

import torch
from measure import Work, around, frames, seconds, with_backward
from torch import Tensor, nn

import torch_stiefel_log as tsl

STIEFEL, GRASSMANN, FLAG = tsl.Stiefel(), tsl.Grassmann(), tsl.Flag((1, 2))
# Takes a device, and returns the work to time there.
Case = Callable[[torch.device], Work]


def _call(function: Callable[..., Tensor], *inputs: Tensor) -> Case:
    def on(device: torch.device) -> Work:
        moved = copy.deepcopy(function).to(device) if isinstance(function, nn.Module) else function
        return with_backward(moved, *(x.to(device) for x in inputs))

    return on


def _exps(*shape: int) -> Case:
    x = frames(*shape, dtype=torch.float32)
    return _call(STIEFEL.expmap, x, STIEFEL.logmap(x, around(STIEFEL, x, 1.0)))


def _logs(manifold: tsl.Stiefel | tsl.Grassmann, *shape: int) -> Case:
    x = frames(*shape, dtype=torch.float32)
    return _call(manifold.logmap, x, around(manifold, x, 1.0))


def _pools(manifold: tsl.Stiefel | tsl.Grassmann, sets: int) -> Case:
    centres = frames(sets, 1, 64, 8, dtype=torch.float32).expand(-1, 8, -1, -1)
    return _call(tsl.nn.FrechetMeanPool(manifold), around(manifold, centres, 0.5))


def _classifier(batch: int) -> Case:
    model = nn.Sequential(
        tsl.nn.LeadingFrame(3),
        tsl.nn.FrameMap(FLAG, 64, 16),
        tsl.nn.FrechetMeanPool(FLAG),
        tsl.nn.PrototypeDistance(FLAG, 16, 3, 10),
    )
    return _call(model, torch.randn(batch, 1, 64, 8) + 0.2 * torch.randn(batch, 5, 64, 8))


def _steps(count: int) -> Case:
    def on(device: torch.device) -> Work:
        model = nn.Sequential(*(nn.Linear(8, 768, bias=False) for _ in range(count))).to(device)
        tsl.constrain(model, "*.weight")
        for weight in model.parameters():
            weight.grad = torch.randn_like(weight)
        return tsl.follow_geodesics(torch.optim.AdamW(model.parameters()), model).step

    return on


# A label, the size of the batch, and the case for that size.
CASES: list[tuple[str, int, Callable[[int], Case]]] = [
    ("exps on St(768,8)", 64, lambda count: _exps(count, 768, 8)),
    ("exps on St(768,128)", 8, lambda count: _exps(count, 768, 128)),
    ("logs on St(64,8)", 4096, lambda count: _logs(STIEFEL, count, 64, 8)),
    ("logs on Gr(64,8)", 4096, lambda count: _logs(GRASSMANN, count, 64, 8)),
    ("logs on St(768,128)", 8, lambda count: _logs(STIEFEL, count, 768, 128)),
    ("means of 8 on St(64,8)", 512, lambda count: _pools(STIEFEL, count)),
    ("means of 8 on Gr(64,8)", 64, lambda count: _pools(GRASSMANN, count)),
    ("inputs of a classifier of flags", 32, _classifier),
    ("weights on St(768,8) in an AdamW step", 48, _steps),
]


def _milliseconds(case: Case, device: torch.device, rounds: int) -> float:
    work = case(device)

    def finished() -> None:
        work()
        torch.zeros(1, device=device).item()  # which waits for the device

    finished()
    return 1000 * statistics.median(seconds(finished, time.perf_counter) for _ in range(rounds))


def rows(device: torch.device, shrink: int, rounds: int) -> Iterator[list[str]]:
    for label, size, build in CASES:
        torch.manual_seed(0)
        case = build(count := max(1, size // shrink))
        host, there = (_milliseconds(case, each, rounds) for each in (torch.device("cpu"), device))
        yield [f"{count} {label}", f"{host:.3g}", f"{there:.3g}", f"{host / there:.2g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", type=torch.device)
    parser.add_argument("--shrink", type=int, default=1, help="divides the sizes of the batches")
    parser.add_argument("--rounds", type=int, default=9, help="of which the median is shown")
    arguments = parser.parse_args()
    print(
        f"work | CPU on {torch.get_num_threads()} threads, ms | {arguments.device}, ms | speed-up"
    )
    print("---|---|---|---")
    for row in rows(arguments.device, arguments.shrink, arguments.rounds):
        print(" | ".join(row), flush=True)


if __name__ == "__main__":
    main()
