"""Ordinary networks with constrained weights, and a loop to train them."""

import contextlib
import io
import re
import warnings

import torch
from torch import nn

import torch_stiefel_log as tsl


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
