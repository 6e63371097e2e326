"""BatchNorm: its formula, its running statistics, masks and channels."""

import copy
import math

import pytest
import torch

import torch_stiefel_log as tsl

from ..support.samples import (
    F64,
    close,
    cluster,
    each_field,
    each_kind,
    frames,
    leaves,
    make,
    other_representative,
)


def on_circle(angles):
    return torch.stack([angles.cos(), angles.sin()], -1).unsqueeze(-1)


@each_kind
@each_field
def test_it_centres_scales_and_moves(kind, dtype):
    manifold = make(kind)
    layer = tsl.nn.BatchNorm(manifold, 7, 3, eps=1e-12, dtype=dtype)
    x = cluster(manifold, 6, 7, 3, dtype=dtype)
    torch.nn.init.constant_(layer.log_scale, math.log(0.4))
    twin, y = copy.deepcopy(layer), layer(x.view(2, 3, 7, 3)).flatten(0, 1).detach()
    bias, mean = layer.bias.data, tsl.frechet_mean(manifold, x)
    close(manifold.dist(tsl.frechet_mean(manifold, y), bias), 0, 1e-8)
    radii = manifold.dist(mean, x)
    close(manifold.dist(bias, y), 0.4 * radii / radii.square().mean().sqrt(), 1e-8)
    close(manifold.dist(twin(other_representative(manifold, x)).detach(), y), 0, 1e-8)
    evaluated = layer.eval()(x[:1]).detach()
    close(manifold.logmap(bias, evaluated), (5 / 6) ** 0.5 * manifold.logmap(bias, y[:1]), 1e-8)

    later = cluster(manifold, 6, 7, 3, dtype=dtype)
    layer.train()(later)
    moved = manifold.geodesic(0.1, mean, tsl.frechet_mean(manifold, later))
    close(manifold.dist(layer.running_mean, moved), 0, 1e-8)
    assert layer.num_batches_tracked == 2


def test_on_a_circle_it_is_torchs_layer_on_the_angles():
    ours = tsl.nn.BatchNorm(tsl.Stiefel(), 2, 1, channels=3, momentum=None, dtype=F64)
    theirs = torch.nn.BatchNorm1d(3, momentum=None, dtype=F64)
    ours.fit(on_circle(torch.zeros(3, dtype=F64)))
    for training, size in [(True, 2), (True, 5), (True, 3), (False, 4)]:
        angles = torch.rand(size, 3, dtype=F64)
        output = ours.train(training)(on_circle(angles))
        close(output, on_circle(theirs.train(training)(angles)), 1e-7)
        close(ours.running_var, theirs.running_var, 1e-9)
        close(ours.running_mean, on_circle(theirs.running_mean), 1e-9)


@each_kind
@pytest.mark.parametrize("masked", [False, True])
def test_gradients(kind, masked):
    manifold, channels = make(kind, 2), [2] * masked
    layer = tsl.nn.BatchNorm(manifold, 5, 2, *channels, dtype=F64)
    mask = torch.arange(4) != 1 if masked else None

    def run(x, bias, log_scale):
        state = {name: value.clone() for name, value in layer.named_buffers()}
        state |= {"bias": bias, "log_scale": log_scale}
        return torch.func.functional_call(layer, state, (x, mask))

    x = cluster(manifold, *channels, 4, 5, 2).movedim(-3, 0)
    inputs = leaves(x, layer.bias, layer.log_scale)
    assert torch.autograd.gradcheck(run, inputs, eps=1e-5, rtol=1e-4, fast_mode=True)


@each_kind
@pytest.mark.parametrize("radius", [0, 1e-6, 1e-3])
def test_nearly_equal_points(kind, radius):
    manifold = make(kind)
    layer = tsl.nn.BatchNorm(manifold, 9, 3)
    (x,) = leaves(cluster(manifold, 8, 9, 3, radius=radius).float())
    y = layer(x)
    (y * torch.randn_like(y)).sum().backward()
    assert all(z.grad.isfinite().all() for z in (x, *layer.parameters()))
    assert manifold.dist(y, layer.bias).max() < 0.01 + 400 * radius


@each_kind
@each_field
@pytest.mark.parametrize("training", [True, False])
def test_a_masked_channel_is_a_plain_layer_on_its_own_points(kind, dtype, training):
    manifold = make(kind)
    points = cluster(manifold, 2, 5, 7, 3, dtype=dtype).transpose(0, 1)
    mask = torch.tensor([[0, 1], [1, 1], [1, 0], [1, 1], [0, 1]]).bool()
    layer = tsl.nn.BatchNorm(manifold, 7, 3, channels=2, dtype=dtype).fit(points).train(training)
    layer.log_scale.data = torch.tensor([-1.0, -0.5], dtype=F64)
    before, probe = copy.deepcopy(layer.state_dict()), torch.randn_like(points)
    (x,) = leaves(points.masked_fill(~mask[..., None, None], torch.nan))
    y = layer(x, mask)
    (y * probe)[mask].real.sum().backward()
    close(y[~mask], layer.bias.expand_as(y)[~mask])
    close(x.grad[~mask], 0, 0)
    for channel, rows in enumerate(mask.T):
        own = lambda z, channel=channel: z[channel] if z.ndim else z  # noqa: E731
        plain = tsl.nn.BatchNorm(manifold, 7, 3, dtype=dtype).train(training)
        plain.load_state_dict({key: own(value) for key, value in before.items()})
        (part,) = leaves(points[rows, channel])
        (plain_y := plain(part)).mul(probe[rows, channel]).real.sum().backward()
        close(y[rows, channel], plain_y, 1e-8)
        close(x.grad[rows, channel], part.grad, 1e-6)
        for ours, theirs in zip(layer.parameters(), plain.parameters(), strict=True):
            close(own(ours.grad), theirs.grad, 1e-6)
        for ours, theirs in zip(layer.buffers(), plain.buffers(), strict=True):
            close(own(ours), theirs, 1e-8)


def test_a_mask_is_read_by_its_number_of_dimensions():
    """All sizes are equal here, so that a mask fits along any dimension."""
    x, mask = cluster(tsl.Stiefel(), 27, 4, 2).view(3, 3, 3, 4, 2), ~torch.eye(3).roll(1, 0).bool()
    layer = tsl.nn.BatchNorm(tsl.Stiefel(), 4, 2, channels=3, dtype=F64)
    close(layer(x, mask)[mask], layer(x[mask]), 1e-8)
    layer = tsl.nn.BatchNorm(tsl.Stiefel(), 4, 2, dtype=F64)
    with pytest.raises(ValueError, match=r"must have shape \(3, 3, 3\).*mask\[:, None\]"):
        layer(x, mask)
    whole = mask[:, None].expand(3, 3, 3)
    close(layer(x, mask[:, None])[whole], layer(x[whole]), 1e-8)


def test_bad_input_changes_no_statistic():
    x = cluster(tsl.Stiefel(), 6, 5, 2).view(3, 2, 5, 2)
    layer = tsl.nn.BatchNorm(tsl.Stiefel(), 5, 2, channels=2, dtype=F64)
    layer(x)
    before, lone = copy.deepcopy(layer.state_dict()), torch.tensor([[1, 1], [1, 0], [1, 0]]).bool()
    for arguments, message in [
        ([x[:1]], "two points, not 1"),
        ([x, lone], r"two points.* in channel\[1\]"),
        ([x, torch.zeros(3).bool()], "two points"),
        ([x, torch.ones(3)], "torch.bool"),
        ([x, torch.ones(2).bool()], r"must have shape \(3,\)"),
        ([x[:, :1]], "channels=2"),
        ([frames(3, 2, 6, 2)], "do not match"),
        ([x.float()], "dtype"),
        ([x * math.nan], "NaN"),
        ([2 * x], "off the manifold"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            layer(*arguments)
        torch.testing.assert_close(layer.state_dict(), before, atol=0, rtol=0)
    assert layer.eval()(x, lone).isfinite().all()
