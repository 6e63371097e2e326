"""Bad input is named, and odd but valid input works."""

import math

import pytest
import torch

import torch_stiefel_log as tsl

import geoopt

from ..support.samples import F64, close, cluster, each_kind, frames, leaves, make, tangents

pytestmark = pytest.mark.usefixtures("both_paths")

PAIR_METHODS = ["logmap", "solve_log", "dist", "dist2", "expmap", "proju", "egrad2rgrad", "norm"]
PAIR_METHODS += ["chordal_dist"]


def spoiled(x, value):
    x = x.clone()
    x[2, 0, 0] = value
    return x


@pytest.mark.parametrize("method", PAIR_METHODS)
@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda x, y: (spoiled(x, math.nan), y), ValueError, r"NaN or inf in x\[2\]"),
        (lambda x, y: (x, spoiled(y, math.inf)), ValueError, r"NaN or inf in [yu]\[2\]"),
        (lambda x, y: (spoiled(x, 2), y), ValueError, r"x\[2\]: off the manifold.*projx"),
        (lambda x, y: (spoiled(x, 1e200), y), ValueError, r"x\[2\]: off the manifold"),
        (lambda x, y: (x.mT, y.mT), ValueError, "p <= n"),
        (lambda x, y: (x[..., :2], y[..., :2]), ValueError, r"blocks \(1, 2\) sum to 3"),
        (lambda x, y: (x, y[:2]), ValueError, "must broadcast"),
        (lambda x, y: (x, y[:, :4]), ValueError, "n and p must be equal"),
        (lambda x, y: (x[0, 0], y), ValueError, r"shape \(..., n, p\)"),
        (lambda x, y: (x.long(), y.long()), TypeError, "int64"),
        (lambda x, y: (x.float(), y), TypeError, "float32 and . has torch.float64"),
        (lambda x, y: (x.numpy(), y), TypeError, "torch.Tensor, not ndarray"),
        (lambda x, y: (x, y.to("meta")), ValueError, "on meta"),
    ],
)
def test_bad_tensors(method, spoil, error, message):
    with pytest.raises(error, match=message):
        getattr(make("flag"), method)(*spoil(*frames(2, 3, 5, 3)))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        *[(lambda a=a: tsl.Stiefel(a), ValueError, "alpha") for a in (0, -1, math.inf, math.nan)],
        (lambda: tsl.Stiefel("1"), TypeError, "alpha"),
        (lambda: tsl.Grassmann(alpha0=0), ValueError, "alpha0"),
        (lambda: tsl.Stiefel(solver="fast"), ValueError, "solver must be one of"),
        (lambda: tsl.Stiefel(on_failure="ignore"), ValueError, "on_failure"),
        (lambda: tsl.Stiefel(options={"restarts": 1}), TypeError, "SolverOptions"),
        (lambda: tsl.Flag(()), ValueError, "empty"),
        (lambda: tsl.Flag((2, 0)), ValueError, "at least 1"),
        (lambda: tsl.Flag((1.5,)), TypeError, "integer"),
        (lambda: tsl.Flag(3), TypeError, "sequence"),
        (lambda: tsl.SolverOptions(tolerance=0), ValueError, "tolerance"),
        (lambda: tsl.SolverOptions(restarts=-1), ValueError, "restarts"),
        (lambda: tsl.SolverOptions(scipy_method="bfgs"), ValueError, "scipy_method"),
        (lambda: tsl.Stiefel().random(2, 3), ValueError, "p <= n"),
        (lambda: tsl.Stiefel().projx(torch.full((3, 2), math.nan)), ValueError, "NaN"),
        (lambda: tsl.frechet_mean(geoopt.Sphere(), frames(2, 3, 1)), TypeError, "Stiefel, Flag"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"weights": [1, -1, 1]}, ValueError, r"weights\[0, 1\].*negative"),
        ({"weights": [1, math.nan, 1]}, ValueError, "NaN"),
        ({"weights": [0, 0, 0]}, ValueError, "all zero"),
        ({"weights": [1, 1]}, ValueError, "3 members"),
        ({"weights": torch.ones(3) * 1j}, TypeError, "real"),
        ({"mask": torch.tensor([[True] * 3, [False] * 3])}, ValueError, r"set\[1\].*fully masked"),
        ({"mask": torch.ones(3)}, TypeError, "torch.bool"),
        ({"dim": -1}, ValueError, "no leading dimension"),
        ({"points": torch.zeros(2, 0, 5, 2)}, ValueError, "empty"),
        ({"points": torch.eye(5, 2)}, ValueError, r"\(N, n, p\)"),
        ({"points": torch.ones(3, 5, 2)}, ValueError, r"points\[0\].*off the manifold"),
        ({"points": torch.stack([torch.eye(3), -torch.eye(3)])}, ValueError, "components"),
    ],
)
def test_bad_sets(arguments, error, message):
    with pytest.raises(error, match=message):
        tsl.frechet_mean(tsl.Stiefel(), **{"points": frames(2, 3, 5, 2), **arguments})


@pytest.mark.parametrize("n", [40, 200])
def test_wide_frames_are_checked_as_closely_as_narrow_ones(n):
    manifold, x = tsl.Stiefel(), frames(3, n, 20)
    u = tangents(manifold, x, 1.0)
    y = manifold.expmap(x, u)
    for _ in range(20):
        axis = frames(20, 1)
        close(manifold.logmap(x, y + 1e-9 * y @ axis @ axis.T), u)
    with pytest.raises(ValueError, match=r"y\[2\]: off the manifold"):
        manifold.logmap(x, spoiled(y, 2))
    with pytest.raises(ValueError, match=r"NaN or inf in x\[2\]"):
        manifold.logmap(spoiled(x, math.nan), y)


def test_work_is_bounded_for_absurd_tangents():
    manifold, x = tsl.Stiefel(), frames(6, 3)
    u = tangents(manifold, x, 1.0)
    with pytest.raises(ValueError, match="so long"):
        manifold.expmap(x, 1e200 * u)
    with pytest.raises(ValueError, match="too long for parallel transport"):
        manifold.parallel_transport(x, 1e6 * u, u)


@each_kind
@pytest.mark.parametrize("n", [3, 4, 7])
@pytest.mark.parametrize("solver", ["auto", "scipy"])
def test_empty_batches(kind, n, solver):
    manifold, (x,) = make(kind, solver=solver), leaves(torch.zeros(0, 2, n, 3, dtype=F64))
    outputs = [
        manifold.expmap(x, x),
        manifold.logmap(x, x),
        manifold.parallel_transport(x, x, x),
        manifold.projx(x),
        manifold.dist(x, frames(n, 3), keepdim=True).expand_as(x),
        tsl.frechet_mean(manifold, x).unsqueeze(1).expand_as(x),
    ]
    assert all(output.shape == x.shape for output in outputs)
    sum(outputs).sum().backward()
    assert x.grad.shape == x.shape


@each_kind
@pytest.mark.parametrize("dtype", [F64, torch.complex128])
def test_strided_inputs_work_and_are_not_modified(kind, dtype):
    manifold = make(kind)
    x = frames(7, 3, dtype=dtype).conj().expand(4, 7, 3)
    y = frames(8, 7, 3, dtype=dtype).mT.contiguous().mT[::2]
    copies = x.resolve_conj().contiguous(), y.contiguous()
    mean = lambda _, points: tsl.frechet_mean(manifold, points)  # noqa: E731
    for function in (manifold.logmap, manifold.dist, manifold.expmap, manifold.proju, mean):
        close(function(x, y), function(*copies), 1e-8)
    assert torch.equal(x, copies[0])
    assert torch.equal(y, copies[1])


def test_results_never_alias_the_input():
    points = cluster(tsl.Stiefel(), 1, 5, 2)
    before = points.clone()
    tsl.frechet_mean(tsl.Stiefel(), points).zero_()
    tsl.Stiefel().projx(points).zero_()
    assert torch.equal(points, before)


def test_times_that_fit_two_ways_warn():
    manifold, t = tsl.Grassmann(), torch.rand(3, dtype=torch.float64)
    x, y = manifold.random(2, 3, 3, 5, 2, dtype=torch.float64).data
    with pytest.warns(UserWarning, match="two ways"):
        found = manifold.geodesic(t, x, y)
    assert torch.equal(found, manifold.geodesic(t[None], x, y))
    assert not torch.equal(found, manifold.geodesic(t[:, None], x, y))
    assert torch.allclose(found[:2], manifold.geodesic(t, x[:2], y[:2]))
