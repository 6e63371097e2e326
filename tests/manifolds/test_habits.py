"""Arguments that could be read as something else. A warning that is not expected is an error."""

import copy
import pickle
import re

import numpy as np
import pytest
import torch

import torch_stiefel_log as tsl

from ..support.samples import F64, close, cluster

PLANES = tsl.Grassmann()
AVERAGES = [tsl.frechet_mean, tsl.chordal_mean, tsl.frechet_median, tsl.tangent_mean]


def members(*shape):
    return cluster(PLANES, *shape, 5, 2, radius=0.3)


@pytest.mark.parametrize(
    ("kind", "arguments", "metric"),
    [
        (tsl.Grassmann, (20, 3), (20, 3)),
        (tsl.Grassmann, (1, 3), (1, 3)),
        (tsl.Stiefel, (np.int64(10), 3), (10, 3)),
        (tsl.Stiefel, (10,), (10, 1)),
        (tsl.Flag, ((1, 2), 10), (10, 1)),
    ],
)
def test_sizes_warn_once_at_the_callers_line_and_still_set_the_metric(kind, arguments, metric):
    with pytest.warns(UserWarning, match=f"takes no sizes.*alpha={metric[0]}") as caught:
        manifold = kind(*arguments)
    assert [each.filename for each in caught] == [__file__]
    for each in (manifold, copy.deepcopy(manifold), pickle.loads(pickle.dumps(manifold))):
        assert (each.alpha, each.alpha0) == metric


def test_a_metric_that_is_plainly_meant_is_quiet():
    meant = tsl.Stiefel(1), tsl.Stiefel(1, 2), tsl.Stiefel(2.0, 3), tsl.Flag((1, 2), alpha=10)
    assert [each.alpha for each in meant] == [1, 1, 2, 10]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tsl.Stiefel(n=10, p=3), r"^Stiefel takes no sizes.*n=.*Stiefel\(\)"),
        (lambda: tsl.Grassmann(10, 3, k=2), "^Grassmann takes no sizes"),
        (lambda: tsl.Stiefel(10, 3, 2), "^Stiefel takes no sizes"),
        (lambda: tsl.Flag((1, 2), n=10), r"^Flag takes no sizes.*Flag\(blocks\)"),
        (lambda: tsl.Flag(10, (1, 2)), "takes no n"),
        (lambda: tsl.Stiefel(canonical=False), "canonical=False write alpha=1.0"),
        (lambda: tsl.Grassmann(alhpa=1), "^Grassmann has no argument 'alhpa'. It takes alpha"),
    ],
)
def test_the_arguments_of_other_libraries_are_explained(build, message):
    with pytest.raises(TypeError, match=message):
        build()


def test_the_alpha_for_canonical_false_is_the_euclidean_metric():
    manifold, x = tsl.Stiefel(alpha=1.0), members(1)[0]
    u = manifold.proju(x, torch.randn_like(x))
    close(manifold.norm(x, u), u.norm())


def test_both_spellings_of_orthonormalise():
    a = torch.randn(5, 2, dtype=F64)
    assert torch.equal(PLANES.orthonormalize(a), PLANES.orthonormalise(a))


@pytest.mark.parametrize("average", AVERAGES)
def test_an_integer_in_place_of_weights_names_dim(average):
    points = members(2, 3, 3)
    with pytest.warns(UserWarning, match=f"{average.__name__} is weights.*write dim="):
        found = average(PLANES, points, 1)
    for quiet in (average(PLANES, points, weights=1), average(PLANES, points, 1.0)):
        close(found, quiet)
    close(average(PLANES, points, 1, dim=1), average(PLANES, points.transpose(1, 2), 1.0))
    with pytest.warns(UserWarning, match="write dim="), pytest.raises(ValueError, match="weights"):
        average(PLANES, points, 0)


@pytest.mark.parametrize("name", ["mask", "weights"])
@pytest.mark.parametrize(
    ("leading", "dim"), [((3, 3, 4), -3), ((3, 2, 3, 4), -3), ((3, 3, 3), 1)], ids=str
)
def test_what_fits_in_two_ways_warns_and_both_remedies_work(name, leading, dim):
    points, count = members(*leading), leading[dim + 2 if dim < 0 else dim]
    given = torch.arange(count) < torch.tensor([[3], [1], [2]])
    if dim == 1:
        given = given | given.T.flip(0) | (torch.arange(3)[:, None] == 0)
    with pytest.warns(UserWarning, match=f"^{name} .* fits them in two ways") as caught:
        found = tsl.chordal_mean(PLANES, points, dim=dim, **{name: given})
    first, last = (
        tsl.chordal_mean(PLANES, points, dim=dim, **{name: eval(remedy, {name: given})})
        for remedy in re.findall(rf"{name}\[.*?\]", str(caught[0].message))
    )
    close(last, found)
    for mean, own, row in zip(first, points, given, strict=True):
        alone = own.movedim(dim if dim < 0 else dim - 1, 0)[row]
        close(mean, tsl.chordal_mean(PLANES, alone, dim=0), 1e-8)


def test_what_fits_in_one_way_is_quiet():
    mask = torch.arange(4) < torch.tensor([[4], [1], [2]])
    assert tsl.chordal_mean(PLANES, members(2, 3, 4), mask=mask).shape == (2, 3, 5, 2)
    assert tsl.chordal_mean(PLANES, members(3, 3, 4), mask=mask[:1]).shape == (3, 3, 5, 2)
    assert tsl.chordal_mean(PLANES, members(4, 4, 4), mask=mask[2]).shape == (4, 4, 5, 2)
    assert tsl.chordal_mean(PLANES, members(3, 1, 4), mask.double()).shape == (3, 3, 5, 2)


@pytest.mark.parametrize("heads", [1, 3])
def test_the_pool_warns_at_the_callers_line(heads):
    with pytest.warns(UserWarning, match=r"write mask\[:, None, :\]") as caught:
        tsl.nn.FrechetMeanPool(PLANES)(members(3, heads, 4), torch.ones(3, 4, dtype=torch.bool))
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.skipif(torch.__version__ < "2.13", reason="needs whole graphs")
@pytest.mark.parametrize("dynamic", [False, True])
def test_a_whole_graph_warns_too(dynamic):
    def pool(points, mask):
        return tsl.frechet_mean(tsl.Grassmann(), points, 1, mask=mask)

    torch.compiler.reset()
    points, mask = members(3, 3, 4), torch.arange(4) < torch.tensor([[4], [1], [2]])
    compiled = torch.compile(pool, backend="eager", fullgraph=True, dynamic=dynamic)
    with pytest.warns(UserWarning, match="write") as caught:
        found = compiled(points, mask)
    assert all(any(part in str(w.message) for w in caught) for part in ("two ways", "dim="))
    close(found, tsl.frechet_mean(PLANES, points, mask=mask[None]))


@pytest.mark.skipif(torch.__version__ < "2.13", reason="needs whole graphs")
def test_an_exported_batch_may_still_equal_the_heads():
    pool, mask = tsl.nn.FrechetMeanPool(PLANES), torch.arange(4) < torch.tensor([[4], [1], [2]])
    shapes = {0: torch.export.Dim("batch")}, None
    program = torch.export.export(pool, (members(2, 3, 4), mask), dynamic_shapes=shapes).module()
    points = members(3, 3, 4)
    close(program(points, mask), pool(points, mask[None]))
