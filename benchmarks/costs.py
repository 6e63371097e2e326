"""What gradients, means and threads cost, each in a unit from the same run."""

import time
from collections.abc import Iterator
from functools import partial

import torch
from measure import around, frames, ratio, seconds, with_backward

import torch_stiefel_log as tsl

# What is measured, its unit, and the ratio.
Line = tuple[str, str, float]


def gradients(alpha: float) -> Iterator[Line]:
    manifold, centres = tsl.Stiefel(alpha), frames(32, 1, 64, 8)
    points = around(manifold, centres.repeat(1, 8, 1, 1), 0.8)
    mean = partial(tsl.frechet_mean, manifold)
    works = {
        "log with backward": with_backward(manifold.logmap, centres, points),
        "`dist2` with backward": with_backward(manifold.dist2, centres, points),
        "mean": partial(mean, points),
        "mean with backward": with_backward(mean, points),
    }
    for name, work in works.items():
        yield (
            name,
            "log of the same points",
            ratio(work, partial(manifold.logmap, centres, points), 31),
        )


def geodesics(alpha: float) -> Iterator[Line]:
    manifold, x = tsl.Stiefel(alpha), frames(256, 64, 8)
    u = manifold.logmap(x, around(manifold, x, 1.0))
    exp = partial(manifold.expmap, x, u)
    yield "`geodesic_flow`", "`expmap`", ratio(partial(manifold.geodesic_flow, 0.7, x, u), exp)
    yield (
        "`parallel_transport`",
        "`expmap`",
        ratio(partial(manifold.parallel_transport, x, u, u), exp),
    )


def statistics(alpha: float) -> Iterator[Line]:
    manifold, centre = tsl.Stiefel(alpha), frames(64, 8)
    tight = around(manifold, centre.repeat(10000, 1, 1), 1.0)
    clustered = around(manifold, frames(10, 64, 8).repeat(1000, 1, 1), 1.0)
    yield (
        "`tangent_pca` of 10,000",
        "seconds",
        seconds(partial(tsl.tangent_pca, manifold, tight, 5)),
    )
    yield (
        "`kmeans` of 10,000 in 10 clusters",
        "seconds",
        seconds(partial(tsl.kmeans, manifold, clustered, 10)),
    )


def threads(alpha: float) -> Iterator[Line]:
    work = partial(tsl.Stiefel(alpha).logmap, *frames(2, 1024, 8, 4))

    def on_two_threads() -> None:
        torch.set_num_threads(2)
        work()
        torch.set_num_threads(1)

    yield (
        "two threads, 1024 x St(8,4) far",
        "one thread",
        ratio(on_two_threads, work, clock=time.perf_counter),
    )


SECTIONS = [gradients, geodesics, statistics, threads]
