"""Starting a layer's points from data."""

import copy
import math

import pytest
import torch

import torch_stiefel_log as tsl

from ..support.samples import F64, close, cluster, each_field, each_kind, frames, make


@each_kind
@each_field
@pytest.mark.parametrize(
    ("name", "learned"), [("Log", "base"), ("Exp", "base"), ("BatchNorm", "bias")]
)
def test_the_point_moves_in_place_to_where_the_logs_cancel(name, learned, kind, dtype):
    manifold = make(kind)
    layer = getattr(tsl.nn, name)(manifold, 7, 3, dtype=dtype)
    x, point = cluster(manifold, 6, 7, 3, dtype=dtype).requires_grad_(), getattr(layer, learned)
    assert layer.fit(x.view(2, 3, 7, 3)) is layer
    assert getattr(layer, learned) is point
    assert point.is_leaf
    close(manifold.logmap(point, x).mean(0), 0, 1e-9)


def test_a_running_mean_follows_the_fit_only_before_training():
    layer = tsl.nn.BatchNorm(tsl.Stiefel(), 5, 2, dtype=F64)
    first, second = cluster(tsl.Stiefel(), 2, 4, 5, 2)
    close(layer.fit(first).running_mean, layer.bias, 0)
    layer(first)
    close(layer.fit(second).running_mean, tsl.frechet_mean(tsl.Stiefel(), first))


@each_kind
@each_field
@pytest.mark.parametrize("chordal", [False, True])
def test_prototypes_move_to_the_classes_or_the_clusters(kind, dtype, chordal):
    manifold, mean = make(kind), tsl.chordal_mean if chordal else tsl.frechet_mean
    layer = tsl.nn.PrototypeDistance(manifold, 7, 3, 3, chordal=chordal, dtype=dtype)
    x, labels = cluster(manifold, 3, 4, 7, 3, radius=0.2, dtype=dtype), torch.tensor([2, 0, 1])
    assert layer.fit(x, labels[:, None].expand(3, 4)) is layer
    close(layer.prototypes[labels], mean(manifold, x), 1e-9)
    layer.reset_parameters()
    close(layer.fit(x)(tsl.frechet_mean(manifold, x)).amin(0), 0, 1e-7)


def test_a_parametrized_or_drifted_layer_can_be_fitted():
    x = cluster(tsl.Stiefel(), 4, 5, 2)
    parametrized, drifted = (tsl.nn.Log(tsl.Stiefel(), 5, 2, dtype=F64) for _ in range(2))
    tsl.parametrize(parametrized, "base")
    drifted.base.data *= 2
    for layer in (parametrized, drifted):
        close(layer.fit(x)(x).mean(0), 0, 1e-9)


def test_bad_data_changes_nothing():
    layer, x = tsl.nn.PrototypeDistance(tsl.Stiefel(), 5, 2, 2, dtype=F64), frames(3, 5, 2)
    before, last_is_nan = copy.deepcopy(layer.state_dict()), torch.cat([x[:2], x[2:] * math.nan])
    for arguments, message in [
        ([frames(3, 6, 2)], r"must have shape \(..., 5, 2\)"),
        ([x.float()], "convert one"),
        ([x[:0]], "holds no point"),
        ([x[:1]], "at least as many points"),
        ([x, torch.tensor([0, 1])], "one for each point"),
        ([x, torch.tensor([0.0, 1, 1])], "must be integers"),
        ([x, torch.tensor([0, 1, 2])], "from 0 to 1"),
        ([x, torch.tensor([0, 0, 0])], "No point has class 1"),
        ([last_is_nan, torch.tensor([0, 0, 1])], "NaN"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            layer.fit(*arguments)
        torch.testing.assert_close(layer.state_dict(), before, atol=0, rtol=0)
