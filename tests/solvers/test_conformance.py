"""Every operation and its gradients, on each build of the core beside the torch path."""

import importlib.util
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_stiefel_log as tsl
from torch_stiefel_log.solvers.core import builds

from ..support.reference import worst_miss
from ..support.samples import (
    C64,
    C128,
    F32,
    F64,
    KINDS,
    NATIVE,
    TORCH,
    check_one_direction,
    close,
    cluster,
    each_kind,
    frames,
    leaves,
    make,
    needs_core,
    signed_permutations,
    tangents,
)

pytestmark = needs_core

X = torch.eye(5, 3, dtype=F64)
WOBBLE = torch.arange(15, dtype=F64).view(5, 3).square().sin()
BUILT = [
    name
    for name in builds.instruction_sets()
    if importlib.util.find_spec(f"{builds.__package__}._real_{name}")
]
each_side = pytest.mark.parametrize("options", [NATIVE, TORCH], ids=["core", "torch"])


@pytest.fixture(params=BUILT)
def each_build(request, monkeypatch):
    monkeypatch.setattr(builds, "instruction_sets", lambda: [request.param])
    builds.load.cache_clear()
    yield
    builds.load.cache_clear()


def strided(x):
    """The same values, transposed in memory, with gaps, and lazily conjugated."""
    return x.conj().mT.repeat_interleave(2, -1)[..., ::2].mH


@pytest.mark.usefixtures("each_build")
@settings(max_examples=25)
@given(
    kind=st.sampled_from([*KINDS, "full flag"]),
    p=st.sampled_from([1, 2, 3, 4, 5, 7, 9, 13, 18]),
    spare=st.sampled_from([0, 1, 2, 5, 20, 101]),
    alpha=st.sampled_from([0.2, 0.5, 0.7, 1.0, 1.8]),
    dtype=st.sampled_from([F32, F64, C64, C128]),
    count=st.integers(1, 5),
    odd=st.sampled_from([0, 1e-20, 1, 100]),
    seed=st.integers(0, 10**6),
)
def test_maps_and_gradients_agree(kind, p, spare, alpha, dtype, count, odd, seed):
    """One tangent of the batch is scaled by `odd`, and one member repeats another."""
    torch.manual_seed(seed)
    points = cluster(make(kind, p, alpha), count, 3, p + spare, p, radius=0.4, dtype=dtype)
    u, weights = torch.randn_like(points) / (p + spare), torch.rand(3, dtype=dtype.to_real()) + 0.1
    points[0, 2], u[0, 0] = points[0, 1], u[0, 0] * (odd if dtype in (F64, C128) else min(odd, 1))

    def results(options):
        manifold, inputs = make(kind, p, alpha, options=options), leaves(points, u, weights)
        z, v = strided(inputs[0]), strided(inputs[1])
        log = manifold.solve_log(z[:, :1], z)
        outputs = [
            log.tangent,
            manifold.dist2(z[:1], z[:1, 1:2]),
            manifold.dist2(z[:, 1:2], z[:, ::2]),
            manifold.egrad2rgrad(z, v),
            manifold.expmap(z[:, :1], v),
            *manifold.expmap_transp(z, v, v.flip(1)),
            *manifold.geodesic_flow(0.7, z, v),
            manifold.parallel_transport(z, v, v.flip(1)),
            manifold.align(z, z[:, 1:2]),
            manifold.projx(2 * z + v / 400),
            manifold.orthonormalise(2 * z + v / 400),
            tsl.frechet_mean(manifold, z, inputs[2]),
        ]
        gradients = torch.autograd.grad(sum(x.real.sin().sum() for x in outputs), inputs)
        return [*outputs, *gradients, log.converged, log.solver]

    for ours, theirs in zip(results(NATIVE), results(TORCH), strict=True):
        assert ours.dtype == theirs.dtype
        size = 1 + float(theirs.detach().to(C128).norm())
        close(ours, theirs, size * (2e-8 if dtype in (F64, C128) else 1e-4))


@pytest.mark.usefixtures("each_build")
@settings(max_examples=25)
@given(
    kind=st.sampled_from([*KINDS, "full flag"]),
    p=st.integers(1, 5),
    spare=st.integers(0, 7),
    alpha=st.sampled_from([0.4, 0.5, 1.0, 1.8]),
    dtype=st.sampled_from([F32, F64, C128]),
    seed=st.integers(0, 10**6),
)
def test_far_pairs_agree(kind, p, spare, alpha, dtype, seed):
    torch.manual_seed(seed)
    x, y = frames(2, 3, p + spare, p, dtype=dtype)
    lengths = (make(kind, p, alpha, options=options).dist(x, y) for options in (NATIVE, TORCH))
    close(*lengths, 2e-5 if dtype == F32 else 1e-9)


@pytest.mark.usefixtures("each_build")
@each_kind
@pytest.mark.parametrize("length", [1e-3, 0.5, 6.0])
def test_wide_steps_in_single_precision_agree(kind, length):
    x, v = frames(2, 400, 130)
    u = tangents(make(kind, 130), x, length)
    ours = make(kind, 130, options=NATIVE).expmap_transp(x.float(), u.float(), v.float())
    close(
        torch.stack(ours), torch.stack(make(kind, 130, options=TORCH).expmap_transp(x, u, v)), 5e-7
    )


@pytest.mark.parametrize("n", [500, 1500])
def test_far_wide_logs_and_their_gradients_agree(n):
    """The core leaves torch the search at the smaller n, and the gradient at both."""
    pair, probe, results = leaves(*frames(2, n, 130)), frames(n, 130), []
    for options in (NATIVE, TORCH):
        log = tsl.Stiefel(options=options).logmap(*pair)
        results.append(torch.stack([log, *torch.autograd.grad(log, pair, probe)]))
    close(*results, 1e-7)


def lengths_on_both(kind, alpha, x, y):
    lengths = []
    for options in (NATIVE, TORCH):
        manifold = make(kind, x.shape[-1], alpha, options=options)
        log = manifold.logmap(x, y)
        assert worst_miss(manifold, x, log, y) < 1e-10
        lengths.append(manifold.norm(x, log))
    return lengths


@each_kind
@pytest.mark.parametrize(
    ("alpha", "offset", "stride"),
    [
        (2.0, 0, 1),
        (1.0, 1e-7, 17),
        *(
            pytest.param(alpha, offset, 1, marks=pytest.mark.slow)
            for alpha in (0.5, 1.0, 2.0, 3.0)
            for offset in (0, 1e-7, 1e-3)
        ),
    ],
)
def test_signed_permutations_and_their_neighbours(kind, alpha, offset, stride):
    """These include every flip, and the antipode."""
    y = tsl.Stiefel().projx(signed_permutations(5, 3)[7 % stride :: stride] + offset * WOBBLE)
    close(*lengths_on_both(kind, alpha, X, y), 1e-9 + 10 * offset)


@pytest.mark.parametrize("alpha", [1.0, 2.0, 3.0])
def test_all_neighbours_of_signed_permutations_arrive(alpha):
    manifold = tsl.Stiefel(alpha)
    y = manifold.projx(signed_permutations(5, 3) + 1e-7 * WOBBLE)
    assert worst_miss(manifold, X, manifold.logmap(X, y), y) < 1e-10


@each_side
@pytest.mark.parametrize("alpha", [1.0, 2.0])
def test_a_swap_beside_a_new_axis(alpha, options):
    y = torch.eye(5, dtype=F64)[:, [1, 0, 3]]
    close(tsl.Stiefel(alpha, options=options).dist(X, y), math.pi * 5**0.5 / 2, 1e-9)


@each_side
def test_the_derivative_near_an_antipode(options):
    g, x = 1e-3, torch.eye(3, 1, dtype=F64)
    (y,) = leaves(torch.tensor([[-math.cos(g)], [math.sin(g)], [0]], dtype=F64))
    tsl.Stiefel(options=options).logmap(x, y)[2, 0].backward()
    close(y.grad[2], (math.pi - g) / math.sin(g), 1e-3)


@each_side
@pytest.mark.parametrize("scale", [1e-310, 1e-200, 1e-16, 1e200])
def test_transport_is_linear_at_every_scale(scale, options):
    manifold = make("flag", options=options)
    u, v = tangents(manifold, X, 2.0), tangents(manifold, X, 1.0)
    carried = manifold.parallel_transport(X, u, scale * v)
    close(carried / scale**0.5 / scale**0.5, manifold.parallel_transport(X, u, v), 1e-11)


@pytest.mark.parametrize("alpha", [0.2, 0.5, 1.0, 1.8])
@pytest.mark.parametrize(("kind", "p", "dtype"), [("full flag", 3, F64), ("stiefel", 2, C128)])
def test_transports_gradients_where_its_series_vanishes(kind, p, dtype, alpha):
    """The tangents are zero, tiny, normal or along x, and the vectors are zero or the tangents."""
    manifold, x = make(kind, p, alpha, options=NATIVE), frames(6, p, dtype=dtype)
    u, v = (tangents(manifold, x.expand(7, 6, p), 1.0) for _ in range(2))
    u[0], u[1], u[2], u[3] = 0, 1e-9 * u[1], u[2] - x @ (x.mH @ u[2]), x @ (x.mH @ u[3])
    v[4], v[5], u[6] = 0, u[5], 12 * u[6]
    probe, results = torch.randn_like(u), []
    for options in (NATIVE, TORCH):
        inputs = leaves(x, u, v)
        carried = make(kind, p, alpha, options=options).parallel_transport(*inputs)
        results.append([carried, *torch.autograd.grad(carried, inputs, probe)])
    for ours, theirs in zip(*results, strict=True):
        close(ours, theirs, 1e-11)
    check_one_direction(manifold.parallel_transport, x, u[:6], v[:6])


@pytest.mark.parametrize("n", [1537, 100_000])
def test_the_cores_single_precision_sums_keep_their_digits(n):
    """On constant columns, one sum in sequence errs by hundreds of roundings."""
    x, u = torch.ones(2, n, 1, dtype=F64) / n**0.5
    u[::2] *= -1
    ours, exact = tsl.Stiefel(options=NATIVE), tsl.Stiefel(options=TORCH)
    for name in ("norm", "proju", "expmap"):
        found = getattr(ours, name)(x.float(), (x + u).float())
        assert (found - getattr(exact, name)(x, x + u)).norm() < 30 * torch.finfo(F32).eps


@pytest.mark.slow
def test_far_pairs_seldom_differ(capsys):
    """docs/architecture.md quotes what this prints."""
    shares = []
    for kind, n, p in [("stiefel", 8, 4), ("stiefel", 4, 2), ("flag", 16, 3), ("full flag", 6, 4)]:
        for alpha in (0.3, 0.5, 1.0, 2.0):
            x, y = frames(2, 500, n, p)
            ours, theirs = (make(kind, p, alpha, options=z).dist(x, y) for z in (NATIVE, TORCH))
            shares.append((ours / theirs - 1).abs())
    shares = torch.cat(shares)
    with capsys.disabled():
        print(f"{(shares > 1e-8).sum()} of {len(shares)} differ, by up to {shares.max():.2%}")
    assert (shares > 1e-8).double().mean() < 2e-3
