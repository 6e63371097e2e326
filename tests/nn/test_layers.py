import itertools

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torch_stiefel_log as tsl

from ..support.samples import (
    F32,
    F64,
    close,
    cluster,
    each_field,
    each_kind,
    frames,
    leaves,
    make,
    near,
    other_representative,
)


def test_pool_with_fixed_and_learned_weights():
    manifold = make("flag")
    points, mask = cluster(manifold, 2, 3, 7, 3), torch.tensor([[True] * 3, [True, False, True]])
    expected = tsl.frechet_mean(manifold, points, [1, 2, 4], mask=mask)
    for learnable in (False, True):
        pool = tsl.nn.FrechetMeanPool(manifold, weights=[1, 2, 4], learnable=learnable).double()
        close(pool(points, mask), expected, 1e-7)
        assert len(list(pool.parameters())) == learnable
    manifold.dist2(pool(points), points[:, 0]).sum().backward()
    assert pool.logits.grad.argmin() == 0


def test_convolutions_are_means_of_their_windows():
    manifold = make("stiefel", 2)
    x = cluster(manifold, 2 * 2 * 4 * 5, 5, 2).reshape(2, 2, 4, 5, 5, 2)
    layer = tsl.nn.FrechetConv2d(manifold, 2, 3, (2, 3), stride=(1, 2), dtype=F64)
    output = layer(x)
    assert output.shape == (2, 3, 3, 2, 5, 2)
    window, weights = x[1, :, 2:4, 2:5].flatten(0, 2), layer.logits[2].flatten().softmax(0)
    close(output[1, 2, 2, 1], tsl.frechet_mean(manifold, window, weights), 1e-9)
    close(layer(x[1]), output[1], 1e-9)

    layer = tsl.nn.FrechetConv1d(manifold, 2, 3, 2, stride=2, dtype=F64)
    output = layer(x[:, :, 0])
    assert output.shape == (2, 3, 2, 5, 2)
    window, weights = x[0, :, 0, 2:4].flatten(0, 1), layer.logits[1].flatten().softmax(0)
    close(output[0, 1, 1], tsl.frechet_mean(manifold, window, weights), 1e-9)

    def with_logits(logits, points):
        return torch.func.functional_call(layer, {"logits": logits}, points)

    assert gradcheck(with_logits, leaves(layer.logits, x[:, :, 0]), eps=1e-5, fast_mode=True)


@each_kind
@each_field
@pytest.mark.parametrize("name", ["pool", "conv1d", "conv2d"])
def test_means_commute_with_rotations_and_ignore_representatives(kind, name, dtype):
    manifold = make(kind)
    layer = {
        "pool": tsl.nn.FrechetMeanPool(manifold, weights=[1, 2, 3]),
        "conv1d": tsl.nn.FrechetConv1d(manifold, 3, 2, 2, dtype=dtype),
        "conv2d": tsl.nn.FrechetConv2d(manifold, 2, 2, 2, dtype=dtype),
    }[name]
    x = cluster(manifold, 18, 7, 3, dtype=dtype).reshape(2, 3, 3, 7, 3)
    rotation, output = frames(7, 7, dtype=dtype), layer(x)
    close(layer(rotation @ x), rotation @ output, 1e-9)
    close(manifold.dist(layer(other_representative(manifold, x)), output), 0, 1e-9)


@each_field
@pytest.mark.parametrize("shape", [(7, 4), (4, 7), (2, 2)])
def test_leading_frame(shape, dtype):
    layer, features = tsl.nn.LeadingFrame(2), torch.randn(2, *shape, dtype=dtype)
    frame, rotation = layer(features), frames(shape[0], shape[0], dtype=dtype)
    covariance = features @ features.mH
    close(covariance @ frame, frame * torch.linalg.eigvalsh(covariance).flip(-1)[:, None, :2])
    close(layer(rotation @ features.flip(-1)), rotation @ frame)
    assert gradcheck(layer, leaves(features), check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(layer, leaves(features), fast_mode=True)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("values", [[2, 2, 1, 1], [1, 1, 1, 1], [3, 0, 0, 0], [0, 0, 0, 0]])
def test_leading_frame_has_moderate_gradients_at_ties(values, dtype):
    (features,) = leaves(
        frames(6, 4, dtype=dtype) * torch.tensor(values) @ frames(4, 4, dtype=dtype)
    )
    frame = tsl.nn.LeadingFrame(2)(features)
    close(frame.T @ frame, torch.eye(2), 1e-6)
    (frame * torch.randn_like(frame)).sum().backward()
    assert features.grad.abs().max() < 10


def test_a_subspace_has_its_true_derivatives_across_an_inner_tie():
    features = leaves(frames(6, 4) * torch.tensor([2, 2, 1, 1]) @ frames(4, 4))

    def projector(z):
        frame = tsl.nn.LeadingFrame(2)(z)
        return frame @ frame.T

    assert gradcheck(projector, features)
    assert gradgradcheck(projector, features, eps=1e-5, fast_mode=True)


@each_kind
@each_field
@pytest.mark.parametrize("m", [3, 5, 9])
@pytest.mark.filterwarnings("ignore:FrameMap sends every subspace")
def test_frame_map_respects_the_flag(kind, m, dtype):
    manifold, x = make(kind), frames(2, 7, 3, dtype=dtype)
    layer = tsl.nn.FrameMap(manifold, 7, m, dtype=dtype)
    y, image = layer(x), (layer.weight.mH if m < 7 else layer.weight) @ x
    close(y.mH @ y, torch.eye(3))
    for width in [1, 3] if kind == "flag" else [3]:
        span = y[..., :width]
        close(span @ span.mH @ image[..., :width], image[..., :width])
    other = other_representative(manifold, x)
    close(layer(other), y @ (x.mH @ other))
    assert gradcheck(layer, leaves(x), fast_mode=True)
    assert gradgradcheck(layer, leaves(x), fast_mode=True)


@each_kind
@each_field
@pytest.mark.parametrize(("given", "m"), [(1, 5), (2, 9)])
def test_each_channel_of_a_frame_map_is_a_plain_one(kind, dtype, given, m):
    manifold, (x,) = make(kind), leaves(frames(3, given, 7, 3, dtype=dtype))
    layer = tsl.nn.FrameMap(manifold, 7, m, channels=2, dtype=dtype)
    plain = tsl.nn.FrameMap(manifold, 7, m, dtype=dtype)

    def run(module, weight, points):
        return torch.func.functional_call(module, {"weight": weight}, points)

    pairs = zip(layer.weight, x.expand(3, 2, 7, 3).unbind(1), strict=True)
    y, expected = layer(x), torch.stack([run(plain, *pair) for pair in pairs], 1)
    close(y, expected)
    probe, inputs = torch.randn_like(y), (x, layer.weight)
    gradients = (torch.autograd.grad(z, inputs, probe) for z in (y, expected))
    torch.testing.assert_close(*gradients)


def test_a_frame_map_to_one_point_warns_once():
    x = frames(2, 5, 3)
    for manifold in (tsl.Grassmann(), tsl.Flag((3,))):
        layer = tsl.nn.FrameMap(manifold, 5, 3, dtype=F64)
        with pytest.warns(RuntimeWarning, match="same point") as caught:
            close(manifold.dist(layer(x[0]), layer(x[1])), 0, 1e-7)
        assert len(caught) == 1
    for manifold, m in [(tsl.Grassmann(), 4), (make("flag"), 3), (make("full flag"), 3)]:
        assert manifold.dist(*tsl.nn.FrameMap(manifold, 5, m, dtype=F64)(x)) > 0.01


def test_frame_map_survives_an_image_of_low_rank():
    layer, (x,) = tsl.nn.FrameMap(make("flag"), 7, 4), leaves(torch.eye(7)[:, [0, 5, 6]])
    with torch.no_grad():
        layer.weight.copy_(torch.eye(7, 4))
    y = layer(x)
    close(y.T @ y, torch.eye(3), 1e-6)
    y.sum().backward()
    assert x.grad.isfinite().all()


@each_kind
def test_charts_and_prototypes(kind):
    manifold = make(kind)
    log, exp = (layer(manifold, 7, 3, dtype=F64) for layer in (tsl.nn.Log, tsl.nn.Exp))
    exp.load_state_dict(log.state_dict())
    x = near(manifold, log.base.detach().expand(4, 7, 3).contiguous(), 0.9)
    close(manifold.norm(log.base, log(x)), 0.9)
    close(manifold.dist(exp(log(x)), x), 0, 1e-9)
    layer = tsl.nn.PrototypeDistance(manifold, 7, 3, 2, squared=True, dtype=F64)
    close(layer(x), torch.stack([manifold.dist2(x, one) for one in layer.prototypes], 1))
    (layer(exp(log(x))).sum() + log(x).sum()).backward()
    assert all(z.grad.abs().max() > 1e-3 for z in (log.base, layer.prototypes))


@each_field
@pytest.mark.parametrize("blocks", [(4,), (1, 3), (2, 1, 1), (1, 1, 1, 1)])
def test_a_projector_is_the_mean_of_the_nested_ones(blocks, dtype):
    manifold = tsl.Grassmann() if len(blocks) == 1 else tsl.Flag(blocks)
    layer, a = tsl.nn.Projector(manifold), torch.randn(2, 6, 4, dtype=dtype)
    x = other_representative(manifold, manifold.orthonormalise(a))
    spans = [a[..., :end] for end in itertools.accumulate(blocks)]
    close(layer(x), sum(span @ torch.linalg.pinv(span) for span in spans) / len(blocks))
    for point in (x, x + 1e-4 * a):  # which has drifted
        assert gradcheck(layer, leaves(point), check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(layer, leaves(x), fast_mode=True)


@each_kind
@each_field
def test_nearest_frame_is_the_polar_factor(kind, dtype):
    layer, a = tsl.nn.NearestFrame(make(kind)), torch.randn(2, 5, 3, dtype=dtype)
    left, _, right = torch.linalg.svd(a, full_matrices=False)
    close(layer(a), left @ right)
    assert gradcheck(layer, leaves(a), fast_mode=True)


@each_kind
@each_field
def test_chordal_prototypes(kind, dtype):
    manifold, x = make(kind, alpha0=3.0), frames(4, 7, 3, dtype=dtype)
    plain, squared = (
        tsl.nn.PrototypeDistance(manifold, 7, 3, 2, squared=each, chordal=True, dtype=dtype)
        for each in (False, True)
    )
    squared.load_state_dict(plain.state_dict())
    close(plain(x), manifold.chordal_dist(x[:, None], plain.prototypes))
    close(squared(x), plain(x) ** 2)
    assert gradcheck(plain, leaves(x), fast_mode=True)
    assert gradgradcheck(squared, leaves(squared.prototypes), fast_mode=True)  # at distance zero


def test_square_prototypes_start_in_one_component():
    assert tsl.nn.PrototypeDistance(tsl.Stiefel(), 3, 3, 20)(torch.eye(3)).shape == (20,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: tsl.nn.FrechetMeanPool(m, learnable=True), "need a start"),
        (lambda m: tsl.nn.FrechetMeanPool(m, weights=[1, -1]), "non-negative"),
        (lambda m: tsl.nn.FrechetMeanPool(m, weights=[1, 0], learnable=True), "positive"),
        (lambda m: tsl.nn.FrechetConv2d(m, 1, 1, (2, 2, 2)), "kernel_size"),
        (lambda m: tsl.nn.FrechetConv1d(m, 1, 1, 2, stride=0), "stride"),
        (lambda m: tsl.nn.FrechetConv1d(m, 2, 1, 2)(frames(1, 4, 5, 3)), r"\(..., 2, \*size"),
        (lambda m: tsl.nn.FrechetConv1d(m, 1, 1, 5)(frames(1, 4, 5, 3)), "at least"),
        (lambda m: tsl.nn.FrameMap(m, 6, 4)(frames(5, 3)), r"\(..., 6, p\)"),
        (lambda m: tsl.nn.FrameMap(m, 6, 4)(torch.ones(6, 3)), "off the manifold"),
        (lambda m: tsl.nn.FrameMap(m, 6, 4, channels=2)(frames(3, 6, 3)), r"unsqueeze\(-3\)"),
        (lambda m: tsl.nn.FrameMap(m, 6, 4, channels=0), "channels must be at least 1"),
        (lambda m: tsl.nn.Projector(m)(torch.ones(6, 3)), "off the manifold"),
        (lambda m: tsl.nn.Log(m, 6, 2), "sum to 3"),
        (lambda _: tsl.nn.LeadingFrame(3)(torch.ones(5, 2)), "at least p = 3"),
        (lambda _: tsl.nn.LeadingFrame(1)(torch.ones(5), torch.ones(5).bool()), "n, m"),
        (lambda _: tsl.nn.LeadingFrame(1)(torch.ones(5, 2) / 0), "NaN or inf"),
    ],
)
def test_bad_use_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(make("flag"))


def test_a_projector_of_frames_names_flatten():
    with pytest.raises(TypeError, match="Flatten"):
        tsl.nn.Projector(tsl.Stiefel())
