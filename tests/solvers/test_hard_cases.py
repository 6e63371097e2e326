"""Small inputs with known answers, each of a kind that is easy to get wrong."""

import copy
import math
import pickle

import pytest
import torch

import torch_stiefel_log as tsl

import geoopt

from ..support.reference import worst_miss
from ..support.samples import C128, F32, F64, close, each_kind, frames, leaves, make

pytestmark = pytest.mark.usefixtures("both_paths")

E = torch.eye(4, 2, dtype=F64)


def matrix(*rows):
    return torch.tensor(rows, dtype=F64)


def lift(a, b):
    return matrix([0, 0], [0, 0], [a, 0], [0, b])


def tilted(a, b):
    return matrix([math.cos(a), 0], [0, math.cos(b)], [math.sin(a), 0], [0, math.sin(b)])


def rotation(t):
    return matrix([math.cos(t), -math.sin(t)], [math.sin(t), math.cos(t)])


FLIP = matrix([-1, 0], [0, 1])


def test_exp_is_no_retraction():
    e1, e2, _ = torch.eye(3, dtype=F64).unsqueeze(-1)
    close(tsl.Stiefel().expmap(e1, e2), matrix([math.cos(1)], [math.sin(1)], [0]), 1e-15)


@pytest.mark.parametrize(("dtype", "atol"), [(F64, 1e-14), (F32, 5e-7)])
@pytest.mark.parametrize("alpha", [0.25, 0.5, 1.0, 2.0])
def test_the_circle_alone_and_in_a_batch(alpha, dtype, atol):
    times = torch.cat([torch.logspace(-3, 0, 40), torch.linspace(1, 3, 200)]).to(dtype)
    e1, e2 = torch.eye(2, dtype=dtype).unsqueeze(-1)
    expected = torch.stack([times.double().cos(), times.double().sin()], 1).unsqueeze(-1)
    manifold = tsl.Stiefel(alpha)
    close(manifold.expmap(e1, times[:, None, None] * e2).double(), expected, atol)
    close(torch.stack([manifold.expmap(e1, t * e2) for t in times]).double(), expected, atol)


@pytest.mark.parametrize("alpha", [0.25, 0.5, 1.0, 2.0])
def test_logs_and_distances_for_each_metric(alpha):
    manifold = tsl.Stiefel(alpha)
    close(manifold.logmap(E, tilted(0.3, 0.4)), lift(0.3, 0.4))
    close(manifold.dist(E, tilted(0.3, 0.4)), 0.5, 1e-12)
    close(manifold.dist(E, E @ rotation(0.5)), 0.5 * math.sqrt(2 * alpha), 1e-12)


@each_kind
@pytest.mark.parametrize("solver", ["auto", "scipy"])
def test_the_log_of_the_base_point_is_silently_zero(kind, solver, capfd):
    close(make(kind, 2, solver=solver).logmap(E, E), 0, 0)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", ["auto", "scipy"])
@pytest.mark.parametrize("alpha", [0.1, 0.5, 1.0, 2.0])
@pytest.mark.parametrize("name", ["negated", "flipped", "swapped"])
def test_geodesics_that_leave_the_span(name, alpha, solver):
    manifold = tsl.Stiefel(alpha, solver=solver)
    y = {"negated": -E, "flipped": E @ FLIP, "swapped": E.flip(-1)}[name]
    log = manifold.logmap(E, y)
    assert worst_miss(manifold, E, log, y) < 1e-10
    close(manifold.dist(E, y), manifold.norm(E, log), 1e-9)
    if alpha == 0.5:
        assert manifold.norm(E, log) <= math.pi + 1e-9


def test_opposite_components():
    eye = torch.eye(3, dtype=F64)
    with pytest.raises(ValueError, match=r"different components of O\(3\)"):
        tsl.Stiefel().logmap(eye, eye * matrix(1, 1, -1))


def test_one_spare_dimension():
    manifold, x = tsl.Stiefel(), frames(4, 3)
    u = manifold.proju(x, torch.randn_like(x))
    u *= 0.5 / manifold.norm(x, u)
    close(manifold.logmap(x, manifold.expmap(x, u)), u)


def test_orthogonal_lines():
    manifold, (e1, e2) = tsl.Grassmann(), torch.eye(2, dtype=F64).unsqueeze(-1)
    close(manifold.dist(e1, e2), math.pi / 2)
    close(manifold.logmap(e1, e2).abs(), e2 * math.pi / 2)


@each_kind
def test_a_tiny_angle_keeps_its_digits(kind):
    close(make(kind, 2).dist(E, tilted(1e-9, 0)), 1e-9, 1e-15)


def test_signs_do_not_matter_on_a_flag():
    y = torch.stack([E @ FLIP, E @ rotation(0.3) @ FLIP])
    close(tsl.Flag((1, 1)).dist(E, y), [0, 0.3], 1e-12)
    close(tsl.Grassmann().dist(E, y), 0, 1e-15)


@each_kind
@pytest.mark.parametrize("exact", [True, False])
def test_gradients_at_zero_distance(kind, exact):
    manifold, point = make(kind, 2), E if exact else frames(20, 9, 2)
    x, y, u = leaves(point, point, 0 * point)
    (manifold.norm(x, u) + manifold.dist(x, y) + manifold.dist2(x, y)).sum().backward()
    close(torch.stack([x.grad, y.grad, u.grad]), 0, 1e-14)


@each_kind
def test_the_derivative_of_exp_at_low_rank(kind):
    manifold = make(kind, 2)
    _, change = torch.func.jvp(lambda u: manifold.expmap(E, u), (lift(0.5, 0),), (lift(0, 1),))
    close(change, lift(0, 1), 1e-14)


def test_weighted_mean():
    points = torch.stack([E, tilted(0.8, 0.4)])
    close(tsl.frechet_mean(tsl.Stiefel(), points, (1, 3)), tilted(0.6, 0.3))


def test_grassmann_mean_ignores_the_basis():
    mean = tsl.frechet_mean(tsl.Grassmann(), torch.stack([E, tilted(0.8, 0.4) @ rotation(1)]))
    close(mean, tilted(0.4, 0.2))
    close(mean.T @ mean, torch.eye(2), 1e-14)


@each_kind
def test_training_through_identical_frames(kind):
    manifold = make(kind, 2)
    frame = geoopt.ManifoldParameter(frames(4, 2, dtype=F32), manifold=manifold)
    optimiser = geoopt.optim.RiemannianAdam([frame], lr=0.02)
    for _ in range(100):
        optimiser.zero_grad()
        mean = tsl.frechet_mean(manifold, frame.expand(4, 4, 2))
        close(mean, frame.data, 1e-5)
        (mean - E.float()).square().sum().backward()
        assert frame.grad.isfinite().all()
        optimiser.step()


def test_one_nan_is_named():
    y = frames(5, 4, 2)
    y[3, 1, 0] = math.nan
    with pytest.raises(ValueError, match=r"NaN or inf in y\[3\]\."):
        tsl.Stiefel().logmap(E, y)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_keep_the_manifold(clone):
    options = tsl.SolverOptions(restarts=3)
    layer = clone(tsl.nn.Log(tsl.Flag((1, 2), 0.7, options=options), 5, 3))
    for manifold in (layer.manifold, layer.base.manifold):
        assert type(manifold) is tsl.Flag
        assert (manifold.alpha, manifold.blocks, manifold.options) == (0.7, (1, 2), options)


def test_alpha_is_not_rounded_by_a_layer():
    layer = tsl.nn.PrototypeDistance(tsl.Stiefel(0.7), 4, 2, 1).double()
    with torch.no_grad():
        layer.prototypes.copy_(E)
    assert layer.prototypes.manifold is layer.manifold
    close(layer(E @ rotation(0.5)), 0.5 * math.sqrt(1.4), 1e-12)


def test_autocast_keeps_single_precision():
    with torch.autocast("cpu", torch.bfloat16):
        log = tsl.Stiefel().logmap(E.float(), tilted(0.3, 0.4).float())
    assert log.dtype == F32
    close(log, lift(0.3, 0.4), 1e-5)


def test_a_complex_phase():
    eye, angles = torch.eye(2, dtype=C128), torch.tensor([0.3j, 0], dtype=C128)
    close(tsl.Stiefel().logmap(eye, angles.exp().diag()), angles.diag())
