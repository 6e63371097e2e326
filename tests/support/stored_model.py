"""The models behind the stored fixtures. Keep them as they are."""

import torch

import torch_stiefel_log as tsl

import geoopt


def build():
    flag = tsl.Flag((1, 1), 0.7, 2.0, on_failure="warn", options=tsl.SolverOptions(restarts=4))
    return torch.nn.Sequential(
        tsl.nn.LeadingFrame(2),
        tsl.nn.FrameMap(tsl.Stiefel(1.0), 6, 5),
        tsl.nn.FrechetConv2d(flag, 1, 2, (1, 2)),
        torch.nn.Flatten(-4, -3),
        tsl.nn.FrechetConv1d(flag, 2, 2, 2),
        tsl.nn.FrechetMeanPool(flag, weights=[1, 2, 3], learnable=True),
        tsl.nn.FrechetMeanPool(tsl.Grassmann(), weights=[1, 3]),
        tsl.nn.Log(tsl.Grassmann(), 5, 2),
        tsl.nn.Exp(flag, 5, 2),
        tsl.nn.PrototypeDistance(flag, 5, 2, 3),
    ).double()


def parametrized(dtype):
    """Format 4: every kind of map, and a tie."""
    sides = [(6, 4), (4, 6), (6, 6), (6, 4), (6, 4)]
    layers = [torch.nn.Linear(*each, dtype=dtype) for each in sides]
    layers[4].weight = layers[3].weight
    model = torch.nn.Sequential(*layers[:4], torch.nn.Linear(4, 6, dtype=dtype), layers[4])
    tsl.parametrize(model, "0.weight", tsl.Flag((1, 1), 0.7), heads=2, gain=True)
    tsl.parametrize(model, "1.weight", spectrum="fixed", transposed=True, gain=True)
    tsl.parametrize(model, "2.weight", spectrum="fixed", heads=3)
    tsl.parametrize(model, "3.weight")
    return model


def inputs():
    return (torch.randn(2, 1, 1, 1, 6, 3) + 0.05 * torch.randn(2, 1, 2, 3, 6, 3)).double()


def optimiser_for(model):
    return geoopt.optim.RiemannianAdam(model.parameters(), lr=0.02)


def train(model, optimiser, x, steps):
    for _ in range(steps):
        optimiser.zero_grad()
        model(x).sum().backward()
        optimiser.step()


class Network(torch.nn.Module):
    """Format 5: masks, channels, chordal layers and the read-outs, beside a constrained weight."""

    def __init__(self):
        super().__init__()
        flag, nn = tsl.Flag((1, 1), 0.7), tsl.nn
        self.leading, self.nearest = nn.LeadingFrame(2), nn.NearestFrame(flag)
        self.mapping, self.norm = nn.FrameMap(flag, 6, 5, 2), nn.BatchNorm(flag, 5, 2, channels=2)
        self.pool, self.projector = nn.FrechetMeanPool(flag, chordal=True), nn.Projector(flag)
        self.distance = nn.PrototypeDistance(flag, 5, 2, 3, chordal=True)
        self.head = torch.nn.Linear(25, 3)
        tsl.constrain(self.double(), "head.weight")

    def forward(self, features, mask):
        flag, x = self.pool.manifold, self.norm(self.mapping(self.leading(features, mask)))
        mean = self.pool(x)
        moved = flag.expmap(mean, flag.parallel_transport(mean, 0.1 * x[:, 0], 0.1 * x[:, 1]))
        mean = flag.align(flag.orthonormalise(self.nearest(mean + 0.1 * moved)), mean)
        return self.distance(mean) + self.head(self.projector(mean).flatten(-2))
