"""A velocity field for atoms that commutes with relabelling them and with mirroring an axis."""

import torch
from torch import Tensor, nn

from .chemistry import ATOMS, IS_OXYGEN

_RADII = torch.linspace(0.6, 3.6, 16)
_ENDS = torch.eye(ATOMS)[torch.triu_indices(ATOMS, ATOMS, 1)]
# Each has a row for every pair of atoms.
_SUM, _DIFFERENCE = _ENDS[0] + _ENDS[1], _ENDS[0] - _ENDS[1]


class _Round(nn.Module):
    """Each pair of atoms sends a message to both, and pushes them apart along each axis."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.from_atoms = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width))
        self.from_geometry = nn.Linear(len(_RADII) + 4, width)
        self.message = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.update = nn.Sequential(
            nn.Linear(2 * width, 2 * width), nn.SiLU(), nn.Linear(2 * width, width)
        )
        self.push = nn.Linear(width, 3)
        nn.init.zeros_(self.push.weight)
        nn.init.zeros_(self.push.bias)

    def forward(self, positions: Tensor, atoms: Tensor, pairs: Tensor) -> tuple[Tensor, ...]:
        """The first dimension is that of the atoms or the pairs, and the second the batch."""
        apart = torch.tensordot(_DIFFERENCE, positions, 1)
        length = (apart.square().sum(-1, keepdim=True) + 0.01).sqrt()
        shells = (1 - ((length - _RADII) / 0.4).square()).relu()
        geometry = torch.cat([shells, (apart / length).square(), length / 3], -1)
        both = torch.tensordot(_SUM, self.from_atoms(atoms), 1)
        pairs = self.message(both + self.from_geometry(geometry) + pairs)
        heard = torch.tensordot(_SUM.T / 3, pairs, 1)
        moves = torch.tensordot(_DIFFERENCE.T / 3, self.push(pairs) * apart / length, 1)
        return positions + moves, atoms + self.update(torch.cat([atoms, heard], -1)), pairs


class AtomNetwork(nn.Module):
    """Frames `(batch, 9, 3)`, extents `(batch, 1, 3)` and times `(batch, 1, 1)` to velocities."""

    def __init__(self, width: int, rounds: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(9, width), nn.SiLU(), nn.Linear(width, width))
        self.rounds = nn.ModuleList(_Round(width) for _ in range(rounds))

    def forward(self, x: Tensor, extents: Tensor, t: Tensor) -> Tensor:
        shared = torch.cat([extents / 2 - 1.5, 4 * t - 2, (1.05 - t).log()], -1).expand(
            -1, ATOMS, -1
        )
        kinds = IS_OXYGEN.to(x).view(-1, 1).expand(len(x), -1, -1)
        atoms = self.embed(torch.cat([shared, 2 * kinds, 3 * x.square()], -1)).transpose(0, 1)
        positions = start = (x * extents).transpose(0, 1)
        pairs = x.new_zeros(())
        for each in self.rounds:
            positions, atoms, pairs = each(positions, atoms, pairs)
        return (positions - start).transpose(0, 1) / (extents + 0.1) / (1.15 - t)
