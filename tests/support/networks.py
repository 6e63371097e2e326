"""Ordinary networks with constrained weights, and a loop to train them."""

import contextlib
import io
import re
import warnings

import torch
from torch import nn

import torch_stiefel_log as tsl

WHOLE_GRAPHS = torch.__version__ >= "2.13"
MODULES = {
    "tall": (lambda: nn.Linear(3, 8), "weight", 1, (2, 3)),
    "wide": (lambda: nn.Linear(8, 3), "weight", 1, (2, 8)),
    "square": (lambda: nn.Linear(3, 3), "weight", 1, (2, 3)),
    "by head": (lambda: nn.Linear(7, 6), "weight", 2, (2, 7)),
    "convolution": (lambda: nn.Conv2d(2, 3, 3), "weight", 1, (1, 2, 4, 4)),
    "recurrent": (lambda: nn.GRU(3, 3), "weight_hh_l0", 3, (4, 3)),
    "attention": (lambda: nn.TransformerEncoderLayer(3, 1, 4, 0), "*_proj?weight", 1, (4, 3)),
}


def output(module, x):
    result = module(x)
    return result[0] if isinstance(result, tuple) else result


def small_network():
    """A tall weight and a wide one."""
    model = nn.Sequential(nn.Linear(4, 7), nn.Tanh(), nn.Linear(7, 3))
    tsl.constrain(model, "*.weight")
    return model


def drift(weight, heads=1):
    """The largest entry of |x^H x - I|, on the short side of each head."""
    x = weight.detach().to(torch.complex128).reshape(heads, len(weight) // heads, -1)
    gram = x.mH @ x if x.shape[1] >= x.shape[2] else x @ x.mH
    return float((gram - torch.eye(gram.shape[1])).abs().max())


def fit(optimiser, loss, steps):
    losses = []
    for _ in range(steps):
        optimiser.zero_grad()
        losses.append(loss())
        losses[-1].backward()
        optimiser.step()
    return [each.item() for each in losses]


@contextlib.contextmanager
def warns_once(pattern, count=1):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        yield caught
    messages = [str(each.message) for each in caught if each.category is RuntimeWarning]
    assert len(messages) == count, messages
    assert all(re.search(pattern, message) for message in messages), messages


def is_plain(model):
    file = io.BytesIO()
    torch.save(model, file)
    return not any(word in file.getvalue() for word in (b"geoopt", b"stiefel", b"_frame_"))


def geodesic_end(manifold, x, u):
    """By the n x n rotation that drives the geodesic."""
    a, alpha = x.mH @ u, manifold.alpha
    rotation = u @ x.mH - x @ u.mH + (2 * alpha - 2) * x @ a @ x.mH
    return torch.matrix_exp(rotation) @ x @ torch.matrix_exp((1 - 2 * alpha) * a)
