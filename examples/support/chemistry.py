"""The C7H10O2 isomers of QM9 as frames, and whether a structure is a molecule.

QM9 is by R. Ramakrishnan, P. O. Dral, M. Rupp and O. A. von Lilienfeld, Scientific Data 1, 140022
(2014), and ships with the optional package qm9pack.
"""

import csv
import importlib.util
import json
from pathlib import Path

import torch
from torch import Tensor

CARBONS, ATOMS, HYDROGENS = 7, 9, 10
IS_OXYGEN = torch.arange(ATOMS) >= CARBONS
# In angstrom, for C-C, C-O and O-O: the shortest bond, and the longest triple, double and single.
_BONDS = torch.tensor([[1.15, 1.26, 1.40, 1.70], [1.13, 1.13, 1.27, 1.55], [1.4, 1.4, 1.4, 1.55]])
_CLOSEST_UNBONDED = 1.8


def load_isomers() -> Tensor:
    """The heavy atoms' positions, carbons first, `(molecules, 9, 3)`."""
    package = importlib.util.find_spec("qm9pack")
    if package is None:
        raise SystemExit("This example needs QM9 (224 MB): run `pip install qm9pack`.")
    structures = []
    for path in sorted(Path(package.origin).parent.glob("data/qm9_part*.csv")):
        with path.open(newline="", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                if json.loads(row["Stoichiometry"]) == [HYDROGENS, CARBONS, 0, ATOMS - CARBONS, 0]:
                    elements = [letter for letter in row["Elements"] if letter.isalpha()]
                    numbers = row["XYZ_Ang"].translate({ord("["): "", ord("]"): ""}).split(",")
                    positions = torch.tensor([float(z.replace("*^", "e")) for z in numbers])
                    heavy = [i for kind in "CO" for i, e in enumerate(elements) if e == kind]
                    structures.append(positions.view(-1, 3)[heavy])
    return torch.stack(structures)


def principal_frames(positions: Tensor) -> tuple[Tensor, Tensor]:
    """Frames `(..., 9, 3)`, and the roots of the moments `(..., 1, 3)` that scale them."""
    frames, extents, _ = torch.linalg.svd(positions - positions.mean(-2, keepdim=True), False)
    return frames, extents.unsqueeze(-2)


def bond_orders(positions: Tensor) -> tuple[Tensor, Tensor]:
    """`(..., 9, 9)`: the orders that the lengths imply, and where a length is impossible."""
    lengths = torch.cdist(positions, positions) + 9 * torch.eye(ATOMS)
    limits = _BONDS[IS_OXYGEN.long().unsqueeze(1) + IS_OXYGEN.long()]
    orders = (lengths.unsqueeze(-1) < limits[..., 1:]).sum(-1)
    return orders, ~(lengths >= torch.where(orders > 0, limits[..., 0], _CLOSEST_UNBONDED))


def judge(positions: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each is a molecule, and whether it also has room for exactly ten hydrogens.

    A molecule is connected, has only possible lengths, and has no atom over its valence.
    """
    orders, impossible = bond_orders(positions)
    free = torch.where(IS_OXYGEN, 2, 4) - orders.sum(-1)
    connected = (torch.matrix_power(orders + torch.eye(ATOMS), ATOMS - 1) > 0).flatten(-2).all(-1)
    valid = connected & ~impossible.flatten(-2).any(-1) & (free >= 0).all(-1)
    return valid, valid & (free.sum(-1) == HYDROGENS)


def count_distinct(positions: Tensor) -> int:
    """The number of different bond graphs, told apart by their spectra."""
    graphs = bond_orders(positions)[0].double().sqrt() + torch.pi * IS_OXYGEN.diag()
    return len(torch.linalg.eigvalsh(graphs).round(decimals=5).unique(dim=0))
