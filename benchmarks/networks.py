"""The comparisons behind docs/networks.md: small networks that differ in one choice.

    python benchmarks/networks.py [TABLE ...]

Each network gets the best of three learning rates on validation data, and is then trained with
three seeds and scored on test data. The networks of one table see the same batches.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torch_stiefel_log as tsl

RATES, SEEDS, BATCH, HELD_OUT = (0.01, 0.03, 0.1), (0, 1, 2), 32, 1000
PLANES, FRAMES = tsl.Grassmann(), tsl.Stiefel()
DIGITS = load_digits()
IMAGES, LABELS = torch.tensor(DIGITS.data).float() / 16, torch.tensor(DIGITS.target)
PARTS = {"training": slice(0, 1000), "validation": slice(1000, 1300), "test": slice(1300, None)}

Batch = tuple[Tensor, ...]  # the inputs, then the target
Draw = Callable[[str, int], Batch]  # takes the part of the data and a count


def error_rate(logits: Tensor, labels: Tensor) -> float:
    return 100 * float((logits.argmax(-1) != labels).float().mean())


@dataclass(frozen=True)
class Task:
    draw: Draw
    steps: int = 80
    loss: Callable[[Tensor, Tensor], Tensor] = nn.functional.cross_entropy
    error: Callable[[Tensor, Tensor], float] = error_rate


@dataclass(frozen=True)
class Trial:
    """`start` gets the new model and a sample of training data, for `fit`."""

    task: Task
    build: Callable[[], nn.Module]
    start: Callable[..., object] = lambda *_: None

    def run(self, rate: float, seed: int) -> dict[str, float]:
        torch.manual_seed(seed)
        sample, *batches = (
            self.task.draw("training", count) for count in [256] + [BATCH] * self.task.steps
        )
        held_out = {part: self.task.draw(part, HELD_OUT) for part in ("validation", "test")}
        model = self.build()
        self.start(model, *sample)
        optimiser = torch.optim.Adam(model.parameters(), rate)
        if any(hasattr(each, "manifold") for each in model.parameters()):
            tsl.follow_geodesics(optimiser, model)
        for step, (*inputs, target) in enumerate(batches):
            optimiser.param_groups[0]["lr"] = rate * (1 - step / len(batches))
            optimiser.zero_grad()
            self.task.loss(model(*inputs), target).backward()
            optimiser.step()
        with torch.no_grad():
            return {
                part: self.task.error(model.eval()(*inputs), target)
                for part, (*inputs, target) in held_out.items()
            }

    def test_errors(self) -> tuple[float, list[float]]:
        tried = {rate: self.run(rate, SEEDS[0]) for rate in RATES}
        rate = min(RATES, key=lambda each: tried[each]["validation"])
        runs = [tried[rate], *(self.run(rate, seed) for seed in SEEDS[1:])]
        return rate, [run["test"] for run in runs]


Table = Iterator[tuple[str, Trial]]


def bags(part: str, count: int, blind: float = 0, spread: float = 0) -> Batch:
    """The tutorial's bags. A share `blind` of the sets is only noise, but never a bag's first.

    With `spread`, each image's gain varies by that many decades, either way.
    """
    digit = torch.randint(10, (count,))
    rows = torch.multinomial((LABELS[PARTS[part]] == digit[:, None]).float(), 5 * 3)
    sets = IMAGES[PARTS[part]][rows].view(count, 5, 3, 64).mT * torch.randn(count, 5, 1, 3)
    sets[:, 1:] *= torch.rand(count, 4, 1, 1) >= blind
    gains = 10 ** (spread * (2 * torch.rand(count, 5, 1, 3) - 1))
    mask = torch.arange(5) < torch.randint(2, 6, (count, 1))
    return (sets + 0.3 * torch.randn_like(sets)) * gains, mask, digit


class Bags(nn.Module):
    """Embeds each set, pools each bag, and reads the result out."""

    def __init__(self, embed: list[nn.Module], pool: nn.Module, head: list[nn.Module]) -> None:
        super().__init__()
        self.embed, self.pool, self.head = nn.Sequential(*embed), pool, nn.Sequential(*head)

    def forward(self, sets: Tensor, mask: Tensor) -> Tensor:
        return self.head(self.pool(self.embed(sets), mask))


class Apply(nn.Module):
    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.forward = function


def masked_mean(matrices: Tensor, mask: Tensor) -> Tensor:
    return (matrices * (mask / mask.sum(1, keepdim=True))[..., None, None]).sum(1)


def linear(size: int) -> list[nn.Module]:
    return [nn.Flatten(1), nn.Linear(size, 10)]


def by_projector(manifold: tsl.Flag = PLANES, n: int = 16) -> list[nn.Module]:
    return [tsl.nn.Projector(manifold), *linear(n * n)]


def by_log(n: int = 16) -> list[nn.Module]:
    return [tsl.nn.Log(PLANES, n, 2), *linear(n * 2)]


def by_prototypes(chordal: bool) -> list[nn.Module]:
    distances = tsl.nn.PrototypeDistance(PLANES, 16, 2, 10, squared=True, chordal=chordal)
    return [distances, Apply(lambda squares: -5 * squares)]


def tutorial(
    head: Callable[[], list[nn.Module]] = by_projector,
    pool: nn.Module | None = None,
    manifold: tsl.Flag = PLANES,
) -> Bags:
    embed = [tsl.nn.LeadingFrame(2), tsl.nn.FrameMap(manifold, 64, 16)]
    return Bags(embed, pool or tsl.nn.FrechetMeanPool(manifold), head())


def fit_head(model: Bags, sets: Tensor, mask: Tensor, digit: Tensor) -> None:
    layer, points = model.head[0], model.pool(model.embed(sets), mask)
    layer.fit(points, digit) if isinstance(layer, tsl.nn.PrototypeDistance) else layer.fit(points)


def read_outs() -> Table:
    task = Task(bags)
    yield "Projector", Trial(task, tutorial)
    yield "chordal prototypes", Trial(task, partial(tutorial, partial(by_prototypes, True)))
    heads = {
        "BatchNorm, Projector": lambda: [tsl.nn.BatchNorm(PLANES, 16, 2), *by_projector()],
        "Log": by_log,
        "geodesic prototypes": partial(by_prototypes, False),
    }
    for name, head in heads.items():
        yield name, Trial(task, partial(tutorial, head))
        yield f"{name}, after fit", Trial(task, partial(tutorial, head), fit_head)


def clustered(part: str, count: int) -> Batch:
    """Ten classes of planes in 16 dimensions, all within a few degrees of one plane."""
    fixed = torch.Generator().manual_seed(0)
    centre, shifts = PLANES.random(16, 2, generator=fixed), torch.randn(10, 16, 2, generator=fixed)
    labels = torch.randint(10, (count,))
    x = PLANES.expmap(centre, 0.005 * (shifts[labels] + 1.5 * torch.randn(count, 16, 2)))
    return x @ FRAMES.random(count, 2, 2), labels


def close_points() -> Table:
    def fit_first(model: nn.Sequential, x: Tensor, _: Tensor) -> None:
        model[0].fit(x)

    def fit_and_freeze(model: nn.Sequential, x: Tensor, _: Tensor) -> None:
        model[0].fit(x).requires_grad_(False)

    def standardised(layer: nn.Module, size: int) -> nn.Module:
        return nn.Sequential(layer, nn.Flatten(1), nn.BatchNorm1d(size), nn.Linear(size, 10))

    def normalised() -> nn.Module:
        return nn.Sequential(tsl.nn.BatchNorm(PLANES, 16, 2), *by_projector())

    task = Task(clustered)
    yield "Projector", Trial(task, lambda: nn.Sequential(*by_projector()))
    yield "Log, after fit", Trial(task, lambda: nn.Sequential(*by_log()), fit_first)
    yield "BatchNorm, Projector", Trial(task, normalised)
    yield "Projector, BatchNorm1d", Trial(task, lambda: standardised(tsl.nn.Projector(PLANES), 256))
    log = lambda: standardised(tsl.nn.Log(PLANES, 16, 2), 32)  # noqa: E731
    yield "Log, BatchNorm1d, after fit", Trial(task, log, fit_first)
    yield "Log, BatchNorm1d, after fit and frozen", Trial(task, log, fit_and_freeze)


def ways_in() -> Table:
    def way(*layers: nn.Module) -> Bags:
        return Bags([*layers], tsl.nn.FrechetMeanPool(PLANES), by_projector())

    def features() -> list[nn.Module]:
        return [nn.Flatten(0, 1), nn.Conv1d(64, 16, 1, bias=False), nn.Unflatten(0, (-1, 5))]

    task, flags = Task(bags), tsl.Flag((1, 1))
    first_two = Apply(lambda sets: PLANES.orthonormalise(sets[..., :2]))
    yield (
        "a linear map, LeadingFrame",
        Trial(task, lambda: way(*features(), tsl.nn.LeadingFrame(2))),
    )
    yield (
        "two images, FrameMap",
        Trial(task, lambda: way(first_two, tsl.nn.FrameMap(PLANES, 64, 16))),
    )
    yield "on flags", Trial(task, partial(tutorial, partial(by_projector, flags), manifold=flags))
    yield "on frames", Trial(task, partial(tutorial, partial(linear, 32), manifold=FRAMES))


class Attention(nn.Module):
    def __init__(self, n: int) -> None:
        super().__init__()
        self.score = nn.Sequential(tsl.nn.Projector(PLANES), nn.Flatten(-2), nn.Linear(n * n, 1))
        self.pool = tsl.nn.FrechetMeanPool(PLANES)

    def forward(self, points: Tensor, mask: Tensor) -> Tensor:
        scores = self.score(points).squeeze(-1).masked_fill(~mask, -torch.inf)
        return self.pool(points, mask, scores.softmax(-1))


def averaged_projectors() -> Bags:
    embed = [*tutorial().embed, tsl.nn.Projector(PLANES)]
    return Bags(embed, Apply(masked_mean), linear(256))


def pools() -> Table:
    chordal, blind = tsl.nn.FrechetMeanPool(PLANES, chordal=True), Task(partial(bags, blind=0.7))
    yield "blind sets: Frechet mean", Trial(blind, tutorial)
    yield "blind sets: attention", Trial(blind, lambda: tutorial(pool=Attention(16)))
    yield "blind sets: averaged projectors", Trial(blind, averaged_projectors)
    yield "averaged projectors", Trial(Task(bags), averaged_projectors)
    yield "chordal mean", Trial(Task(bags), partial(tutorial, pool=chordal))


def channels() -> Table:
    def network(count: int, m: int) -> Bags:
        maps = tsl.nn.FrameMap(PLANES, 64, m, channels=count)
        pool = tsl.nn.FrechetMeanPool(PLANES, dim=1)
        return Bags(
            [tsl.nn.LeadingFrame(2), nn.Unflatten(-2, (1, 64)), maps],
            Apply(lambda points, mask: pool(points, mask[..., None])),
            [tsl.nn.Projector(PLANES), *linear(count * m * m)],
        )

    for count, m in [(1, 8), (4, 8)]:
        yield f"{count} of {m} rows", Trial(Task(bags), partial(network, count, m))


def strengths(part: str, count: int) -> Batch:
    """Ten classes of bags that all lie near one plane, and differ in the images' strength."""
    plane = PLANES.random(64, 2, generator=torch.Generator().manual_seed(0))
    labels = torch.randint(10, (count,))
    sets = plane @ torch.randn(count, 5, 2, 3) + 0.01 * torch.randn(count, 5, 64, 3)
    return sets * 2.0 ** (labels.view(-1, 1, 1, 1) - 5), torch.ones(count, 5).bool(), labels


class LogCovariance(nn.Module):
    """The matrix logarithm of a bag's covariance, after a learned map to 16 dimensions."""

    def __init__(self, unit: bool) -> None:
        super().__init__()
        self.unit, self.map = unit, nn.Linear(64, 16, bias=False)
        self.head = nn.Sequential(*linear(256))

    def forward(self, sets: Tensor, mask: Tensor) -> Tensor:
        samples = self.map((nn.functional.normalize(sets, dim=-2) if self.unit else sets).mT)
        covariance = masked_mean(samples.mT @ samples, mask).double()
        # A floor that differs along the diagonal keeps eigh's gradient finite at low rank.
        floor = torch.linspace(0.005, 0.01, 16).diag() * covariance.diagonal(0, -2, -1).mean(
            -1
        ).view(-1, 1, 1)
        values, vectors = torch.linalg.eigh(covariance + floor)
        return self.head(((vectors * values.log().unsqueeze(-2)) @ vectors.mT).float())


def covariances() -> Table:
    draws = {"bags": bags, "gains": partial(bags, spread=2), "strengths": strengths}
    spans = lambda: Bags(  # noqa: E731
        [tsl.nn.LeadingFrame(3), tsl.nn.FrameMap(PLANES, 64, 16)],
        tsl.nn.FrechetMeanPool(PLANES),
        by_projector(),
    )
    for name, draw in draws.items():
        yield f"{name}: spans of all three images", Trial(Task(draw), spans)
        yield f"{name}: log-covariance", Trial(Task(draw), partial(LogCovariance, False))
        yield f"{name}: the same of unit images", Trial(Task(draw), partial(LogCovariance, True))


def poses(part: str, count: int, near: bool) -> Batch:
    """Noisy views of eight landmarks in a plane, and the frame that turned them into space."""
    landmarks = torch.randn(2, 8, generator=torch.Generator().manual_seed(0))
    frame = FRAMES.random(count, 3, 2).data
    if near:
        frame = FRAMES.expmap(torch.eye(3, 2), 0.2 * torch.randn(count, 3, 2))
    return (frame @ landmarks + 0.1 * torch.randn(count, 3, 8)).flatten(1), frame


def predictions() -> Table:
    def network(last: Callable[[], nn.Module]) -> nn.Module:
        layers = nn.Linear(24, 64), nn.ReLU(), nn.Linear(64, 6), nn.Unflatten(1, (3, 2))
        return nn.Sequential(*layers, last())

    def degrees(frame: Tensor, target: Tensor) -> float:
        return float(FRAMES.dist(frame, target).rad2deg().mean())

    def fit_last(model: nn.Sequential, _: Tensor, target: Tensor) -> None:
        model[-1].fit(target)

    exp = partial(network, partial(tsl.nn.Exp, FRAMES, 3, 2))
    for name, near in {"anywhere": False, "near one frame": True}.items():
        task = Task(partial(poses, near=near), 300, nn.functional.mse_loss, degrees)
        yield (
            f"{name}: NearestFrame",
            Trial(task, partial(network, partial(tsl.nn.NearestFrame, FRAMES))),
        )
        yield f"{name}: Exp", Trial(task, exp)
        yield f"{name}: Exp, after fit", Trial(task, exp, fit_last)


TABLES = {
    table.__name__: table
    for table in (ways_in, read_outs, close_points, predictions, pools, channels, covariances)
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", tsl.ConvergenceWarning)
    for title in sys.argv[1:] or TABLES:
        print(f"\n{title} | rate | test error for each seed\n---|---|---")
        for label, trial in TABLES[title]():
            best, errors = trial.test_errors()
            print(f"{label} | {best} | {', '.join(f'{each:.1f}' for each in errors)}", flush=True)
