"""The layers on vectors, and `principal_angles`."""

import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import subspace_angles
from sklearn.datasets import load_digits
from torch.autograd import gradcheck

import torch_stiefel_log as tsl

from ..support.networks import fit
from ..support.samples import (
    C64,
    C128,
    F32,
    F64,
    close,
    each_field,
    each_kind,
    frames,
    leaves,
    make,
)

FLAG = tsl.Flag((1, 2))
Projection, Classifier = tsl.nn.NestedProjection, tsl.nn.SubspaceClassifier


@given(
    n=st.integers(4, 9),
    p=st.integers(1, 4),
    q=st.integers(1, 4),
    dtype=st.sampled_from([F32, F64, C64, C128]),
)
def test_angles_are_scipys(n, p, q, dtype):
    x, y = frames(n, p, dtype=dtype), frames(2, n, q, dtype=dtype)
    expected = [subspace_angles(x.to(C128).numpy(), z.to(C128).numpy())[::-1] for z in y]
    # SciPy takes some vanishing angles from their cosines, which keep half of the digits.
    atol = 2e-6 if dtype in (F32, C64) else 1e-7 if p + q > n else 1e-12
    close(tsl.principal_angles(x, y), np.array(expected), atol)


@each_field
def test_small_angles_are_exact_beside_large_ones(dtype):
    angles, basis = (
        torch.tensor([0, 1e-13, 1e-7, math.pi / 2], dtype=F64),
        frames(9, 8, dtype=dtype),
    )
    y = (basis[:, :4] * angles.cos() + basis[:, 4:] * angles.sin()) @ frames(4, 4, dtype=dtype)
    close(tsl.principal_angles(basis[:, :4], y), angles, 2e-15)


@each_field
def test_the_angles_gradients(dtype):
    x, y = leaves(frames(7, 3, dtype=dtype), frames(2, 7, 2, dtype=dtype))
    assert gradcheck(tsl.principal_angles, (x, y), check_forward_ad=True, fast_mode=True)
    tsl.principal_angles(x, x.detach() @ frames(3, 3, dtype=dtype)).sum().backward()
    close(x.grad, 0, 1e-12)


@each_field
@pytest.mark.parametrize("count", [1, 2, 40])
def test_a_fitted_projection_is_the_truncated_svd(count, dtype):
    x = torch.randn(2, count, 7, dtype=dtype) + 1
    layer = Projection(FLAG, 7, 3, heads=2, dtype=dtype).fit(x.unsqueeze(0))
    close(layer.basis.mH @ layer.basis, torch.eye(3))
    left, values, right = torch.linalg.svd(x, full_matrices=False)
    for rank in (1, 3):
        close(layer(x, rank), (left * values.unsqueeze(1))[..., :rank] @ right[:, :rank])
        close(layer.decode(layer.encode(x)[..., :rank]), layer(x, rank))
    close(Projection(FLAG, 7, 3, dtype=dtype).fit(x[0])(x[0]), layer(x)[0])


@each_kind
@each_field
def test_logits_are_scaled_lengths_of_projections(kind, dtype):
    layer, x = Classifier(make(kind), 7, 3, 4, dtype=dtype), torch.randn(2, 5, 7, dtype=dtype)
    unit = (x / x.norm(dim=-1, keepdim=True))[..., None, :, None]
    spans = [layer.prototypes[..., :k] for k in ([1, 3] if kind == "flag" else [3])]
    lengths = torch.stack([(span @ span.mH @ unit).norm(dim=(-2, -1)) for span in spans])
    close(layer(x), layer.log_scale.exp() * lengths.mean(0))
    assert gradcheck(layer, leaves(x), fast_mode=True)


def test_a_classifier_fits_trains_and_takes_zeros():
    labels = torch.arange(60) % 3
    x = (frames(3, 12, 2, dtype=F32)[labels] @ torch.randn(60, 2, 1)).squeeze(-1)
    fitted = Classifier(tsl.Grassmann(), 12, 3, 3).fit(x, labels)
    assert torch.equal(fitted(x).argmax(1), labels)
    assert Classifier(FLAG, 12, 3, 3).fit(x[:3], [0, 1, 2])(x[:3]).argmax(1).tolist() == [0, 1, 2]
    layer = Classifier(FLAG, 12, 3, 3)
    optimiser = tsl.follow_geodesics(torch.optim.Adam(layer.parameters(), 0.05), layer)
    losses = fit(optimiser, lambda: torch.nn.functional.cross_entropy(layer(x), labels), 30)
    assert losses[-1] < 0.2 < losses[0]
    fitted.prototypes.data.copy_(torch.eye(12, 3))  # equal, and normal to the last input
    (odd,) = leaves(torch.stack([0 * x[0], torch.eye(12)[0], torch.eye(12)[5]]))
    fitted(odd).sum().backward()
    close(fitted(odd)[::2], 0, 0)
    assert all(z.grad.isfinite().all() for z in (odd, *fitted.parameters()))


def test_training_after_a_fit_loses_no_accuracy():
    x, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(x))
    (x, test_x), (labels, test_labels) = x.float()[order].chunk(2), labels[order].chunk(2)
    layer = Classifier(tsl.Grassmann(), 64, 8, 10).fit(x, labels)
    errors = (layer(test_x).argmax(1) != test_labels).sum()
    optimiser = tsl.follow_geodesics(torch.optim.AdamW(layer.parameters()), layer)
    fit(optimiser, lambda: torch.nn.functional.cross_entropy(layer(x), labels), 100)
    assert (layer(test_x).argmax(1) != test_labels).sum() <= errors < 30


@pytest.mark.parametrize("build", [Projection, Classifier])
def test_meta_autocast_copies_and_whole_graphs(build):
    layer = build(FLAG, 7, 3, 2, device="meta").to_empty(device="cpu")
    layer.reset_parameters()
    x = torch.randn(2, 4, 7)
    close(copy.deepcopy(layer).double()(x.double()), layer(x), 1e-5)
    with torch.autocast("cpu", torch.bfloat16):
        rough = layer(x.bfloat16())
    close(rough.float(), layer(x), 0.1)
    if torch.__version__ >= "2.13":
        close(torch.compile(layer, fullgraph=True, backend="aot_eager")(x), layer(x), 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: Projection(FLAG, 7, 3)(x, 2), r"end a block.*\[1, 3\]"),
        (lambda x: Projection(FLAG, 7, 3).decode(x[:, :2]), "end a block"),
        (lambda x: Projection(tsl.Grassmann(), 7, 3)(x, 1), r"one of \[3\]"),
        (lambda x: Projection(tsl.Stiefel(), 7, 3)(x, 4), "from 1 to p = 3"),
        (lambda x: Projection(FLAG, 7, 3)(x, 1.0), "rank must be an integer"),
        (lambda x: Projection(FLAG, 6, 3)(x), r"\(..., 6\)"),
        (lambda x: Projection(FLAG, 7, 3, heads=4)(x), r"\(..., 4, T, 7\)"),
        (lambda x: Projection(FLAG, 7, 3)(x.double()), "convert one"),
        (lambda x: Projection(FLAG, 7, 3).fit(x[:0]), "no vector"),
        (lambda x: Projection(FLAG, 7, 3).fit(x / 0), "NaN or inf"),
        (lambda x: Classifier(FLAG, 7, 3, 3).fit(x, [0, 0, 2, 2]), "No vector has class 1"),
        (lambda x: Classifier(FLAG, 7, 3, 3).fit(x, [0, 1, 2, 3]), "from 0 to 2, not 3"),
        (lambda x: Classifier(FLAG, 7, 3, 3).fit(x, [0, 1, 2]), r"shape \(4,\)"),
        (lambda x: Classifier(FLAG, 7, 3, 3).fit(x, x[:, 0]), "must be integers"),
        (lambda _: tsl.principal_angles(frames(5, 2), frames(6, 2)), "n must be equal"),
        (lambda _: tsl.principal_angles(frames(5, 2), 2 * frames(5, 1)), "y: off the manifold"),
    ],
)
def test_bad_use_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(torch.randn(4, 7))
