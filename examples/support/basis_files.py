"""A user's .npz file of parameters, with snapshots or bases, and the file of its mass matrix."""

import zipfile
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import torch_stiefel_log as tsl

SHAPES = {"snapshots": "(N, n, m)", "bases": "(N, n, r)"}


class FileError(ValueError):
    pass


class Samples(NamedTuple):
    """A file's nodes, sorted, in coordinates that make the mass matrix the identity."""

    parameters: Tensor  # (N, d)
    span: tsl.JointSpan
    bases: Tensor  # (N, r, rank)
    targets: Tensor  # (N, r, m): what lies in the span, of the columns that a basis should capture
    outside: Tensor  # (N,): the norm of the rest of those columns

    @property
    def varies(self) -> Tensor:
        return (self.parameters != self.parameters[0]).any(0)

    def error(self, node: int, basis: Tensor) -> float:
        """The share of a node's columns that the basis misses, in the mass matrix's norm."""
        target, outside = self.targets[node], self.outside[node]
        missed = target - basis @ (basis.mH @ target)
        return float(missed.norm().hypot(outside) / target.norm().hypot(outside))


def leading_vectors(snapshots: Tensor, rank: int, name: str = "A solution") -> Tensor:
    left, values, _ = torch.linalg.svd(snapshots, full_matrices=False)
    # Below float32's rounding, a direction would depend on how the file was saved.
    least = int((values > torch.finfo(torch.float32).eps * values[..., :1]).sum(-1).min())
    if least < rank:
        raise FileError(
            f"{name} has rank {least} in single precision, which is less than the config's rank "
            f"of {rank}. Lower that."
        )
    return left[..., :rank]


def read(path: str, rank: int, mass_path: str = "") -> Samples:
    """Raises `FileError` naming the key that is missing or wrong."""
    parameters, key, matrices = _arrays(path)
    if parameters.ndim not in (1, 2) or parameters.is_complex() or not parameters.numel():
        raise FileError(
            "'parameters' must be real numbers of shape (N,) or (N, d), "
            f"not {parameters.dtype} of shape {tuple(parameters.shape)}."
        )
    parameters = parameters.reshape(len(parameters), -1)
    if matrices.ndim != 3 or len(matrices) != len(parameters) or min(matrices.shape[1:]) < rank:
        raise FileError(
            f"'{key}' must have shape {SHAPES[key]}, with a state in each column, "
            f"N = {len(parameters)} as in 'parameters', and both other sizes at least the rank "
            f"{rank}, not {tuple(matrices.shape)}."
        )
    if key == "bases" and matrices.shape[1] < matrices.shape[2]:
        raise FileError(f"'bases' of shape {tuple(matrices.shape)} is wide. Swap its last axes.")
    order = torch.from_numpy(np.lexsort(parameters.numpy().T[::-1]))
    repeated = (parameters[order].diff(dim=0) == 0).all(1).nonzero()
    if len(repeated):
        first, second = order[int(repeated[0]) :][:2].tolist()
        raise FileError(f"rows {first} and {second} of 'parameters' are equal. Drop one.")
    mass = _read_mass(mass_path) if mass_path else sparse.identity(matrices.shape[1])
    matrices = matrices if key == "snapshots" else matrices[..., :rank]
    try:
        bases = _own_bases(matrices, key, rank, mass)
        span = tsl.JointSpan(bases[order], mass)
    except FileError:
        raise
    except (ValueError, TypeError) as error:
        raise FileError(
            f"the 'mass' {mass_path}, here called inner, is unusable: {error}"
        ) from None
    targets, outside = _split(span, matrices if key == "snapshots" else bases, bases, mass)
    return Samples(
        parameters[order], span, span.encode(bases)[order], targets[order], outside[order]
    )


def _own_bases(matrices: Tensor, key: str, rank: int, mass: sparse.spmatrix) -> Tensor:
    """Each node's basis, orthonormal in the mass matrix. From snapshots, the best in that norm."""
    bases = []
    for node, columns in enumerate(matrices):
        span = tsl.JointSpan(columns, mass)
        small = span.encode(columns)
        if key == "snapshots":
            small = leading_vectors(small, rank, f"'snapshots'[{node}]")
        else:
            try:
                small = tsl.Grassmann().orthonormalise(small)
            except ValueError as error:
                raise FileError(f"'bases'[{node}], here called a, is no basis. {error}") from None
        bases.append(span.decode(small))
    return torch.stack(bases)


def _split(
    span: tsl.JointSpan, matrices: Tensor, bases: Tensor, mass: sparse.spmatrix
) -> tuple[Tensor, Tensor]:
    """The coordinates of each matrix's projection on to the span, and the norm of the rest."""
    whole = span.decode(torch.eye(len(span.encode(bases[0])), dtype=bases.dtype)).numpy()
    inside, outside = [], []
    for columns in matrices.numpy():
        inside.append(whole.conj().T @ (mass @ columns))
        rest = columns - whole @ inside[-1]
        outside.append(abs(np.vdot(rest, mass @ rest)) ** 0.5)
    return torch.from_numpy(np.stack(inside)), torch.from_numpy(np.array(outside))


def _read_mass(path: str) -> sparse.spmatrix:
    try:
        with open(path, "rb") as handle:
            found = np.load(handle)
            if isinstance(found, np.lib.npyio.NpzFile):
                if "format" in found:
                    return sparse.load_npz(path).tocsr()
                if len(found) != 1:
                    raise ValueError(f"it has the keys {list(found)}, in place of one.")
                (found,) = found.values()
        found = found.squeeze() + 0.0
        return sparse.diags(found).tocsr() if found.ndim == 1 else sparse.csr_matrix(found)
    except (OSError, EOFError, ValueError, TypeError, KeyError, zipfile.BadZipFile) as error:
        cause = "it is in another format." if "pickle" in str(error) else error
        raise FileError(
            f"cannot read the 'mass' {path}: {cause}\nSave a matrix with scipy.sparse.save_npz, or "
            "a vector of cell volumes with numpy.save."
        ) from None


def _arrays(path: str) -> tuple[Tensor, str, Tensor]:
    try:
        with open(path, "rb") as handle:
            if not zipfile.is_zipfile(handle):
                raise FileError("this is no .npz file. Save it with numpy.savez.")
            handle.seek(0)
            file = np.load(handle)
            keys = [key for key in SHAPES if key in file]
            if "parameters" not in file or not keys:
                missing = "'parameters'" if keys else "'snapshots' or 'bases'"
                raise FileError(f"the key {missing} is missing. The file has {list(file)}.")
            return _numbers(file, "parameters"), keys[0], _numbers(file, keys[0])
    except (OSError, zipfile.BadZipFile) as error:
        raise FileError(f"cannot read it: {error}") from None


def _numbers(file: np.lib.npyio.NpzFile, key: str) -> Tensor:
    try:
        array = file[key]
        array = array.astype(np.complex128 if np.iscomplexobj(array) else np.float64, order="C")
    except (ValueError, TypeError) as error:
        raise FileError(f"'{key}' must be one array of numbers: {error}") from None
    if not np.isfinite(array).all():
        raise FileError(f"'{key}' has NaN or inf at {np.argwhere(~np.isfinite(array))[0]}.")
    return torch.from_numpy(array)
