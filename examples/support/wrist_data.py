"""Recordings of a wrist's accelerometer and gyroscope, from seglearn or from a user's .npz file.

A batch of windows has shape `(windows, 2 sensors, 3 axes, times)`.
"""

import importlib.util
import itertools
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

RATE = 25  # Hz, after resampling
WINDOW = 90  # samples, which is 3.6 s
KEYS = ["signals", "rate", "labels", "people", "left"]  # the last is optional


class DataError(ValueError):
    pass


class Recording(NamedTuple):
    """One person doing one exercise with one arm, as a signal `(2, 3, times)` at `RATE`."""

    signal: Tensor
    label: int
    person: int | float | str
    left: bool


def load_seglearn() -> list[Recording]:
    # Importing seglearn would need pandas, which it does not install.
    package = importlib.util.find_spec("seglearn")
    if package is None:
        raise DataError("The recordings are not installed. Run: pip install seglearn")
    path = Path(package.origin).parent / "data" / "watch_dataset.npy"
    data = np.load(path, allow_pickle=True).item()
    return [
        Recording(_resample(signal, 50), int(label), int(person), bool(side == 0))
        for signal, label, person, side in zip(
            data["X"], data["y"], data["subject"], data["side"], strict=True
        )
    ]


def load_file(path: str) -> list[Recording]:
    """Each run of rows with the same label, person and arm is a recording.

    Raises `DataError` naming the key that is missing or wrong.
    """
    arrays = _read_arrays(path)
    signals, rate = _checked_signals(arrays["signals"]), arrays["rate"]
    if rate.size != 1 or rate.dtype.kind not in "iuf" or not 1 <= rate.item() < np.inf:
        raise DataError(f"'rate' must be one number, the rows per second, not {rate!a}.")
    arrays.setdefault("left", np.zeros(len(signals), bool))
    labels, people, left = (_column(arrays[key], key, len(signals)) for key in KEYS[2:])
    if not set(left.tolist()) <= {0, 1}:
        raise DataError("'left' must be true or 1 for a left arm, and false or 0 for a right arm.")
    classes, labels = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise DataError("'labels' is the same in every row. It must name at least two exercises.")
    changes = np.any([column[1:] != column[:-1] for column in (labels, people, left)], axis=0)
    recordings = [
        Recording(_resample(signals[a:b], rate.item()), int(labels[a]), people[a].item(), left[a])
        for a, b in itertools.pairwise([0, *np.flatnonzero(changes) + 1, len(signals)])
        if (b - a) * RATE >= WINDOW * rate.item()
    ]
    missing = sorted(set(range(len(classes))) - {recording.label for recording in recordings})
    if missing:
        raise DataError(
            f"the label {classes[missing[0]].item()!a} never lasts {WINDOW / RATE} s with one "
            f"person and arm. Keep the rows in the order of time, check that 'rate' is "
            f"{rate.item()} rows per second, or drop that label's rows."
        )
    return recordings


def _read_arrays(path: str) -> dict[str, np.ndarray]:
    try:
        with open(path, "rb") as handle:
            if not zipfile.is_zipfile(handle):
                raise DataError("this is no .npz file. Save it with numpy.savez.")
            handle.seek(0)
            file = np.load(handle)
            # An unknown key may be a misspelt 'left', whose arms would then count as right.
            if not set(KEYS[:-1]) <= set(file) <= set(KEYS):
                raise DataError(
                    f"the keys must be {KEYS[:-1]}, and optionally 'left'. "
                    f"The file has {list(file)!a}."
                )
            return {key: _read_array(file, key) for key in file}
    except (OSError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"cannot read it: {error}") from None


def _read_array(file: np.lib.npyio.NpzFile, key: str) -> np.ndarray:
    try:
        return file[key]
    except ValueError:
        raise DataError(
            f"'{key}' holds Python objects. Join a list of recordings with numpy.concatenate, "
            "and convert a column of a table with .astype(float) or .astype(str)."
        ) from None


def _checked_signals(signals: np.ndarray) -> np.ndarray:
    if signals.ndim != 2 or signals.shape[1] != 6 or signals.dtype.kind not in "iuf":
        raise DataError(
            "'signals' must be real numbers of shape (rows, 6), with the accelerometer's x, y and "
            f"z and then the gyroscope's, not {signals.dtype} of shape {signals.shape}."
        )
    if not np.isfinite(signals).all():
        row = np.argwhere(~np.isfinite(signals))[0, 0]
        raise DataError(f"'signals' has NaN or inf in row {row}. Fill the gaps or drop those rows.")
    for name, sensor in {"accelerometer": signals[:, :3], "gyroscope": signals[:, 3:]}.items():
        if not sensor.any():
            raise DataError(f"the {name}'s columns of 'signals' are all zero. Both are needed.")
    return signals


def _column(values: np.ndarray, key: str, rows: int) -> np.ndarray:
    if values.shape not in [(rows,), (rows, 1)] or values.dtype.kind not in "biufSU":
        raise DataError(
            f"'{key}' must hold a number or a string for each of the {rows} rows of 'signals', "
            f"not {values.dtype} of shape {values.shape}. numpy.repeat gives each row its own."
        )
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise DataError(f"'{key}' has NaN in row {np.isnan(values).argmax()}. Drop such rows.")
    return values.ravel()


def _resample(rows: np.ndarray, rate: float) -> Tensor:
    signal = torch.from_numpy(rows.astype(np.float32)).T
    length = int(len(rows) * RATE / rate)
    return torch.nn.functional.adaptive_avg_pool1d(signal, length).unflatten(0, (2, 3))


def windows(recordings: list[Recording], hop: int) -> tuple[Tensor, Tensor]:
    """A window every `hop` samples of each recording, and its label."""
    parts = [each.signal.unfold(-1, WINDOW, hop).movedim(-2, 0) for each in recordings]
    labels = torch.tensor([each.label for each in recordings])
    return torch.cat(parts), labels.repeat_interleave(torch.tensor([len(part) for part in parts]))


def turn(x: Tensor, mirror: bool = False, generator: torch.Generator | None = None) -> Tensor:
    """Turn the watch of each window at random. With `mirror`, reflect half of the windows too."""
    q, r = torch.linalg.qr(torch.randn(len(x), 3, 3, generator=generator))
    matrix = q * r.diagonal(dim1=1, dim2=2).sign().unsqueeze(1)
    rotation = matrix * matrix.det().sign().view(-1, 1, 1)
    # A mirror reverses the sense of every spin, so a gyroscope's axes only ever rotate.
    return torch.stack([matrix if mirror else rotation, rotation], 1) @ x
