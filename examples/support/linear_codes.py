"""Linear codes for vectors `(batch, heads, T, n)`: ours, and those that it is compared with.

Each is built from a flag's blocks and centred samples, and starts as their PCA.
"""

import itertools

import torch
from torch import Tensor

import torch_stiefel_log as tsl


def _fitted(manifold: tsl.Flag | tsl.Grassmann, p: int, samples: Tensor) -> tsl.nn.NestedProjection:
    _, heads, _, n = samples.shape
    return tsl.nn.NestedProjection(manifold, n, p, heads).fit(samples)


def flags(blocks: tuple[int, ...], samples: Tensor) -> tsl.nn.NestedProjection:
    return _fitted(tsl.Flag(blocks), sum(blocks), samples)


class Unconstrained(torch.nn.Module):
    def __init__(self, blocks: tuple[int, ...], samples: Tensor) -> None:
        super().__init__()
        start = flags(blocks, samples).basis.data
        self.encoder, self.decoder = (torch.nn.Parameter(start.clone()) for _ in range(2))

    def encode(self, x: Tensor, rank: int) -> Tensor:
        return x @ self.encoder[..., :rank]

    def decode(self, z: Tensor) -> Tensor:
        return z @ self.decoder[..., : z.shape[-1]].mT


class ThroughQR(torch.nn.Module):
    def __init__(self, blocks: tuple[int, ...], samples: Tensor) -> None:
        super().__init__()
        self.free = torch.nn.Parameter(flags(blocks, samples).basis.data)

    def encode(self, x: Tensor, rank: int) -> Tensor:
        return x @ torch.linalg.qr(self.free[..., :rank]).Q

    def decode(self, z: Tensor) -> Tensor:
        return z @ torch.linalg.qr(self.free[..., : z.shape[-1]]).Q.mT


class Separate(torch.nn.ModuleDict):
    def __init__(self, blocks: tuple[int, ...], samples: Tensor) -> None:
        ranks = itertools.accumulate(blocks)
        super().__init__({str(rank): _fitted(tsl.Grassmann(), rank, samples) for rank in ranks})

    def encode(self, x: Tensor, rank: int) -> Tensor:
        return self[str(rank)].encode(x)

    def decode(self, z: Tensor) -> Tensor:
        return self[str(z.shape[-1])].decode(z)


CODECS = {
    "flags": flags,
    "PCA": flags,
    "unconstrained": Unconstrained,
    "QR factor": ThroughQR,
    "separate subspaces": Separate,
}
