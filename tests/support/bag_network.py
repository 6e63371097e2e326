"""A network with masks, channels, attention and both read-outs, and padded input for it."""

import torch
from torch import nn

import torch_stiefel_log as tsl

from .samples import F64


class BagNetwork(nn.Module):
    def __init__(self, dtype=F64):
        super().__init__()
        flag = tsl.Flag((1, 1))
        self.leading = tsl.nn.LeadingFrame(2)
        self.map = tsl.nn.FrameMap(flag, 6, 4, channels=2, dtype=dtype)
        self.norm = tsl.nn.BatchNorm(flag, 4, 2, channels=2, dtype=dtype)
        self.projector = tsl.nn.Projector(flag)
        self.score = nn.Linear(16, 1, bias=False, dtype=dtype)
        self.members = tsl.nn.FrechetMeanPool(flag, dim=1)
        self.channels = tsl.nn.FrechetMeanPool(
            flag, weights=[1, 2], learnable=True, chordal=True, dtype=dtype
        )
        self.linear = nn.Linear(2, 2, dtype=dtype)
        self.nearest = tsl.nn.NearestFrame(flag)
        self.distances = tsl.nn.PrototypeDistance(
            flag, 4, 2, 3, squared=True, chordal=True, dtype=dtype
        )

    def forward(self, features, samples=None):
        samples = features[..., 0, :].isfinite() if samples is None else samples
        members = samples.any(-1)
        x = self.norm(self.map(self.leading(features, samples).unsqueeze(-3)), members)
        weights = self.score(self.projector(x).flatten(-2)).squeeze(-1).real.exp()
        x = self.members(x, members.unsqueeze(-1), weights)
        x = self.channels(x, weights=weights[:, 0])
        return self.distances(self.nearest(x + 0.3 * self.linear(x)))


def bags(count, dtype=F64):
    """Features `(count, 3, 6, 5)` with NaN for padding, and their mask. Some sets are empty."""
    features = torch.eye(6, 5) * torch.tensor([4, 2, 0, 0, 0])
    features = features + 0.3 * torch.randn(count, 3, 6, 5, dtype=dtype)
    sizes = torch.tensor([[5, 3, 4], [2, 5, 0]]).repeat(count, 1)[:count]
    samples = torch.arange(5) < sizes.unsqueeze(-1)
    return features.masked_fill(~samples.unsqueeze(-2), torch.nan), samples
