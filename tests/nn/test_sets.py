"""Sets of different sizes: padding, masks and a pool's weights."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck

import torch_stiefel_log as tsl

from ..support.samples import F64, close, cluster, each_field, each_kind, frames, leaves, make


@given(sizes=st.lists(st.integers(0, 4), min_size=1, max_size=4), channels=st.booleans())
def test_padding_keeps_the_members_and_holds_points(sizes, channels):
    item = (2, 4, 2) if channels else (4, 2)
    sets = leaves(*frames(sum(sizes), *item).split(sizes))
    points, mask = tsl.pad_sets(sets)
    assert points.shape == (len(sizes), max(sizes), *item)
    assert mask.tolist() == [[place < size for place in range(max(sizes))] for size in sizes]
    assert torch.equal(points[mask], torch.cat(sets))
    close(points.mT @ points, torch.eye(2))
    for gradient in torch.autograd.grad(points[mask].sum(), sets):
        close(gradient, 1, 0)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("layout", [torch.strided, torch.jagged], ids=str)
def test_a_nested_tensor_is_sent_to_pad_sets_which_takes_it(layout):
    flag, sets = tsl.Flag((1, 1)), frames(5, 4, 2, dtype=torch.float32).split([2, 3])
    nested = torch.nested.nested_tensor(list(sets), layout=layout)
    for layer in [
        tsl.nn.LeadingFrame(2),
        tsl.nn.NearestFrame(flag),
        tsl.nn.FrameMap(flag, 4, 3, channels=2),
        tsl.nn.BatchNorm(flag, 4, 2),
        tsl.nn.FrechetMeanPool(flag),
        tsl.nn.FrechetConv1d(flag, 2, 1, 1),
        tsl.nn.Projector(flag),
        tsl.nn.Log(flag, 4, 2),
        tsl.nn.Exp(flag, 4, 2),
        tsl.nn.Exp(flag, 4, 2).fit,
        tsl.nn.PrototypeDistance(flag, 4, 2, 2),
        tsl.nn.NestedProjection(tsl.Stiefel(), 2, 1),
    ]:
        with pytest.raises((TypeError, ValueError), match="pad_sets"):
            layer(nested)
    assert all(map(torch.equal, tsl.pad_sets(nested), tsl.pad_sets(sets)))


@each_field
@pytest.mark.parametrize("n", [4, 9])
def test_masked_samples_do_not_reach_a_leading_frame(n, dtype):
    layer, mask = tsl.nn.LeadingFrame(2), torch.tensor([[0, 1, 1, 0, 1], [1] * 5, [0] * 5]).bool()
    clean, probe = torch.randn(3, n, 5, dtype=dtype), torch.randn(n, 2, dtype=dtype)
    (features,) = leaves(clean.masked_fill(~mask[:, None], torch.nan))
    frame = layer(features, mask)
    (frame * probe).real.sum().backward()
    close(frame.mH @ frame, torch.eye(2))
    close(features.grad.mT[~mask], 0, 0)
    for row, kept in enumerate(mask[:2]):
        (part,) = leaves(clean[row][:, kept])
        (expected := layer(part)).mul(probe).real.sum().backward()
        close(frame[row], expected)
        close(features.grad[row][:, kept], part.grad, 1e-8)
    close(layer(clean, mask[0]), layer(clean[..., mask[0]]))


def test_a_leading_frames_mask_needs_every_dimension():
    layer, features = tsl.nn.LeadingFrame(1), torch.randn(2, 2, 4, 2, dtype=F64)
    mask = torch.tensor([[True, False], [True, True]])
    with pytest.raises(ValueError, match=r"must have shape \(2, 2, 2\).*mask\[:, None\]"):
        layer(features, mask)
    close(layer(features, mask[:, None])[0], layer(features[0, ..., :1]))


def test_too_few_samples_get_a_warning():
    features, mask = torch.randn(2, 5, 4, dtype=F64), torch.arange(4) < torch.tensor([[2], [4]])
    with pytest.warns(RuntimeWarning, match="fewer than p = 3 samples"):
        frame = tsl.nn.LeadingFrame(3)(features, mask)[0]
    close(frame.mT @ frame, torch.eye(3))
    close(frame[:, :2], tsl.nn.LeadingFrame(2)(features, mask)[0])


@each_kind
@each_field
@pytest.mark.parametrize("chordal", [False, True])
def test_a_pools_weights_multiply_its_own(kind, dtype, chordal):
    manifold, mean = make(kind), tsl.chordal_mean if chordal else tsl.frechet_mean
    pool = tsl.nn.FrechetMeanPool(manifold, weights=[1, 2, 4], chordal=chordal, dtype=dtype)
    points, weights = cluster(manifold, 2, 3, 7, 3, dtype=dtype), torch.rand(2, 3, dtype=F64) + 0.1
    mask = torch.tensor([[True] * 3, [False, True, True]])
    points[~mask], weights[~mask] = torch.nan, torch.nan
    pooled = pool(points, mask, weights)
    for row, kept in enumerate(mask):
        close(pooled[row], mean(manifold, points[row, kept], (weights * pool.weights)[row, kept]))
    inputs = leaves(points, weights)
    assert gradcheck(lambda x, w: pool(x, mask, w), inputs, eps=1e-5, fast_mode=True)


@pytest.mark.parametrize("shape", [(3,), (3, 3)])
def test_both_kinds_of_weights_lie_along_a_pools_dim(shape):
    manifold, weights = make("flag"), torch.rand(shape, dtype=F64)
    points = cluster(manifold, 9, 5, 3).view(3, 3, 5, 3)
    first, last = (tsl.nn.FrechetMeanPool(manifold, dim, weights=[1, 2, 4]) for dim in (0, 1))
    close(first(points, None, weights), last(points.transpose(0, 1), None, weights.t()), 1e-9)


def test_a_pool_says_what_is_read_as_something_else():
    pool, points = tsl.nn.FrechetMeanPool(tsl.Stiefel()), cluster(tsl.Stiefel(), 2, 2, 3, 4, 2)
    mask = torch.tensor([[True, False, False], [True] * 3])
    with pytest.raises(TypeError, match="weights="):
        pool(points, mask.double())
    for arguments in ({"mask": mask}, {"weights": mask.double()}):
        ((name, value),) = arguments.items()
        with pytest.warns(UserWarning, match=rf"write {name}\[:, None, :\]"):
            pool(points, **arguments)
        close(pool(points, **{name: value[:, None, :]})[0], points[0, :, 0])


def test_a_chordal_pool_goes_on_where_the_mean_is_not_isolated():
    (poles,) = leaves(torch.eye(3, dtype=F64)[:, :2].T.unsqueeze(-1))
    pooled = tsl.nn.FrechetMeanPool(tsl.Grassmann(), chordal=True)(poles)
    with pytest.warns(tsl.ConvergenceWarning, match="not isolated"):
        (pooled * torch.randn_like(pooled)).sum().backward()
    assert poles.grad.isfinite().all()


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ([], "at least one set"),
        ([torch.eye(3)], r"sets\[0\] must have shape \(N, n, p\)"),
        ([torch.ones(2, 4, 2), torch.ones(2, 5, 2)], r"sets\[1\] has shape"),
        ([torch.ones(2, 4, 2), torch.ones(1, 4, 2).double()], "convert one"),
        ([[1.0]], "must be a torch.Tensor"),
    ],
)
def test_bad_sets_are_named(sets, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tsl.pad_sets(sets)
