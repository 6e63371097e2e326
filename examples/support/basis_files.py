"""A user's .npz file of parameters, with snapshots or bases."""

import zipfile
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_stiefel_log as tsl

SHAPES = {"snapshots": "(N, n, m)", "bases": "(N, n, r)"}


class FileError(ValueError):
    pass


class Samples(NamedTuple):
    """Sorted parameters `(N, d)`, the bases there, and the columns that each should capture."""

    parameters: Tensor
    bases: Tensor
    targets: Tensor


def leading_vectors(snapshots: Tensor, rank: int) -> Tensor:
    left, values, _ = torch.linalg.svd(snapshots, full_matrices=False)
    # Below float32's rounding, a direction would depend on how the file was saved.
    ranks = (values > torch.finfo(torch.float32).eps * values[:, :1]).sum(1)
    if ranks.min() < rank:
        raise FileError(
            f"'snapshots'[{int(ranks.argmin())}] has rank {int(ranks.min())} in single precision, "
            f"which is less than the config's rank of {rank}. Lower that."
        )
    return left[..., :rank]


def read(path: str, rank: int) -> Samples:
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
    if key == "snapshots":
        bases = leading_vectors(matrices, rank)
    elif matrices.shape[1] < matrices.shape[2]:
        raise FileError(f"'bases' of shape {tuple(matrices.shape)} is wide. Swap its last axes.")
    else:
        try:
            bases = matrices = tsl.Grassmann().orthonormalise(matrices[..., :rank])
        except ValueError as error:
            raise FileError(f"'bases', here called a, is no basis. {error}") from None
    order = torch.from_numpy(np.lexsort(parameters.numpy().T[::-1]))
    repeated = (parameters[order].diff(dim=0) == 0).all(1).nonzero()
    if len(repeated):
        first, second = order[int(repeated[0]) :][:2].tolist()
        raise FileError(f"rows {first} and {second} of 'parameters' are equal. Drop one.")
    varies = (parameters != parameters[0]).any(0)
    return Samples(parameters[order][:, varies], bases[order], matrices[order])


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
