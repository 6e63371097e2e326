"""The example that predicts bases, on its own problem and on files."""

import re

import numpy as np
import pytest
import reduced_models
import torch
from scipy import sparse
from scipy.interpolate import CubicSpline
from support import advection
from support.basis_methods import METHODS, Task
from support.config import load

import torch_stiefel_log as tsl

from ..support.samples import F64, close, cluster, frames
from ..support.scripts import small_config


def run(folder, **changes):
    """The table's rows by their names."""
    path = small_config("reduced_models", folder, **changes)
    reduced_models.main(load(path, reduced_models.Config))
    lines = (folder / "reduced_models.md").read_text("utf-8").splitlines()[2:]
    cells = [line.strip("| ").split(" | ") for line in lines]
    return {name: rest for name, *rest in cells}


def run_on(folder, config=None, **arrays):
    np.savez(folder / "data.npz", **arrays)
    return run(folder, file=str(folder / "data.npz"), rank=2, blocks=[[1, 1], [2]], **config or {})


@pytest.fixture
def _no_picture(monkeypatch):
    monkeypatch.setattr(reduced_models, "draw_errors", lambda *_: None)
    monkeypatch.setattr(reduced_models, "save_figure", lambda *_: None)


def test_on_its_own_problem_the_exact_curve_wins(tmp_path):
    table = run(tmp_path, grids=[[1, 1, 5]], scattered=0, problems=4)
    ours, flat, nearest = (
        float(table[name][0].split()[0]) for name in ("this library", "Procrustes", "nearest basis")
    )
    assert 0 < float(table[reduced_models.FLOOR][0]) < ours < flat < nearest / 2
    assert (tmp_path / "reduced_models.png").read_bytes().startswith(b"\x89PNG")


def test_the_blob_drifts_with_the_flow_and_a_whole_basis_is_exact():
    problem = advection.Problem(torch.tensor([0.6, 0.01, 0.3], dtype=F64))
    states, place = problem.snapshots.view(20, 20, -1)[..., 10], torch.arange(1, 21, dtype=F64) / 21
    centre = torch.stack([states.sum(1) @ place, states.sum(0) @ place]) / states.sum()
    close(centre, [0.3 + 0.125 * np.cos(0.6), 0.3 + 0.125 * np.sin(0.6)], 2e-3)
    assert problem.error(torch.linalg.qr(problem.snapshots).Q) < 1e-9


def test_the_projectors_are_those_of_the_n_by_n_formula():
    manifold, nodes = tsl.Flag((1, 2)), torch.arange(4, dtype=F64).unsqueeze(1)
    bases = cluster(manifold, 4, 20, 3)
    nested = sum(bases[..., :k] @ bases[..., :k].mT for k in (1, 3))
    expected = np.linalg.eigh(CubicSpline(range(4), nested.numpy())(1.3))[1][:, -3:]
    found = METHODS["projectors"](Task(nodes, bases, nodes[:1] + 1.3), manifold)
    close(tsl.Grassmann().dist(found, torch.from_numpy(expected)), 0, 1e-8)


def samples(layout):
    parameters = {
        "line": np.linspace(0.1, 0.7, 5)[:, None],
        "grid": np.stack(np.meshgrid([0.1, 0.4, 0.7], [0.2, 0.5], indexing="ij"), -1).reshape(6, 2),
        "scattered": np.random.default_rng(0).random((6, 2)),
    }[layout]
    start, turns = (
        frames(9, 3).numpy() * [4, 2, 0.1],
        torch.randn(parameters.shape[1], 9, 3).numpy(),
    )
    return parameters, start + np.tensordot(np.sin(2 * parameters), turns, 1) / 2


@pytest.mark.usefixtures("_no_picture")
@pytest.mark.parametrize(
    ("layout", "key"), [("line", "snapshots"), ("grid", "bases"), ("scattered", "bases")]
)
def test_an_untidy_file_gives_the_clean_ones_result(layout, key, tmp_path):
    parameters, data = samples(layout)
    data = np.linalg.svd(data, full_matrices=False)[0] if key == "bases" else data
    clean = run_on(tmp_path, parameters=parameters.squeeze(), **{key: data})
    assert float(clean["this library"][0].split()[0]) < float(clean["nearest basis"][0])
    random = np.random.default_rng(1)
    order, flipped = random.permutation(len(data)), data * random.choice([-1, 1], (len(data), 1, 3))
    untidy = {"parameters": parameters, key: flipped}
    assert run_on(tmp_path, **{k: v[order].astype("f4") for k, v in untidy.items()}) == clean


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p, s: {"params": p, "snapshots": s}, "'parameters' is missing.*'params'"),
        (lambda p, s: {"parameters": p}, "'snapshots' or 'bases' is missing"),
        (
            lambda p, s: {"parameters": p[1:], "snapshots": s},
            r"'snapshots' must.*N = 4.*\(5, 9, 3\)",
        ),
        (
            lambda p, s: {"parameters": p, "bases": s[..., 0]},
            r"'bases' must have shape \(N, n, r\)",
        ),
        (lambda p, s: {"parameters": p, "bases": s.swapaxes(1, 2)}, "'bases' .* is wide"),
        (lambda p, s: {"parameters": p[None], "bases": s}, r"'parameters' must.*\(1, 5, 1\)"),
        (lambda p, s: {"parameters": list("abcde"), "bases": s}, "'parameters' must be one array"),
        (lambda p, s: {"parameters": p, "bases": s * np.nan}, r"'bases' has NaN or inf at \[0 0 0"),
        (lambda p, s: {"parameters": p, "bases": s[..., [0, 0]]}, "'bases'.*Column 1"),
        (
            lambda p, s: {"parameters": p, "snapshots": s[..., [0, 0]]},
            r"'snapshots'\[0\] has rank 1",
        ),
        (
            lambda p, s: {"parameters": p[[0, 1, 2, 3, 1]], "bases": s},
            "rows 1 and 4 of 'parameters'",
        ),
        (lambda p, s: {"parameters": p[:3], "bases": s[:3]}, "too few rows"),
        (lambda p, s: {"parameters": p[:1], "bases": s[:1]}, "too few rows"),
        (
            lambda p, s: {"parameters": [[0, 0], [1, 1], [2, 2], [3, 3], [4, 4]], "bases": s},
            "one line or plane",
        ),
    ],
)
def test_a_bad_file_is_named(spoil, message, tmp_path):
    with pytest.raises(SystemExit, match=re.compile(r"data\.npz: .*" + message)):
        run_on(tmp_path, **spoil(*samples("line")))


def test_a_missing_file_and_blocks_that_miss_the_rank_are_named(tmp_path):
    with pytest.raises(SystemExit, match=r"absent\.npz: cannot read it"):
        run(tmp_path, file="absent.npz")
    with pytest.raises(SystemExit, match=r"no \.npz file"):
        run(tmp_path, file=__file__)
    with pytest.raises(SystemExit, match="must sum to the 'rank', 5"):
        run(tmp_path, rank=5)


def numbers(table):
    return {name: float(cells[0].split()[0]) for name, cells in table.items()}


@pytest.mark.usefixtures("_no_picture")
@pytest.mark.parametrize(
    ("layout", "key", "form"),
    [("line", "snapshots", "matrix"), ("grid", "bases", "npy"), ("scattered", "snapshots", "npz")],
)
def test_a_mass_matrix_gives_the_results_of_its_dense_factor(layout, key, form, tmp_path):
    (parameters, data), volumes = samples(layout), np.logspace(-6, 0, 9)
    mass, path = np.diag(volumes), tmp_path / f"mass.{'npy' if form == 'npy' else 'npz'}"
    if form == "matrix":
        mass += np.diag(volumes[:-1], 1) + np.diag(volumes[:-1], -1)
        sparse.save_npz(path, sparse.coo_matrix(mass))
    else:
        (np.save if form == "npy" else np.savez)(path, volumes[:, None])
    root, wanted = np.linalg.cholesky(mass).T, [parameters[2].tolist(), parameters.mean(0).tolist()]

    def results(data, **config):
        table = run_on(tmp_path, config | {"predict": wanted}, parameters=parameters, **{key: data})
        with np.load(tmp_path / "predicted_bases.npz") as saved:
            assert saved["parameters"].tolist() == wanted
            return table, saved["bases"]

    (table, bases), (plain, frames) = (
        results(np.linalg.solve(root, data), mass=str(path)),
        results(data),
    )
    assert table == plain
    close(torch.from_numpy(abs((root @ bases).swapaxes(1, 2) @ frames)), torch.eye(2), 1e-8)
    own = np.linalg.svd(data[2])[0] if key == "snapshots" else np.linalg.qr(data[2])[0]
    close(torch.from_numpy(abs(frames[0].T @ own[:, :2])), torch.eye(2), 1e-8)


@pytest.mark.usefixtures("_no_picture")
def test_the_errors_and_the_floor_count_what_no_basis_spans(tmp_path):
    parameters, data = np.arange(4.0), np.random.default_rng(0).normal(size=(4, 30, 5))
    data = data[0] * [9, 5, 1, 1, 1] + data / 2
    config = {"predict": [0, 1.5]}
    found = numbers(run_on(tmp_path, config, parameters=parameters, snapshots=data))
    bases = np.linalg.svd(data)[0][..., :2]
    for row, used in ((reduced_models.FLOOR, bases[1:3]), ("nearest basis", bases[:2])):
        missed = data[1:3] - used @ used.swapaxes(1, 2) @ data[1:3]
        shares = np.linalg.norm(missed, axis=(1, 2)) / np.linalg.norm(data[1:3], axis=(1, 2))
        assert found[row] == pytest.approx(100 * shares.mean(), abs=0.006)


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda f: np.save(f, np.ones(8)), r"here called inner.*\(9, 9\)"),
        (lambda f: np.save(f, np.arange(9)), "not positive definite"),
        (lambda f: sparse.save_npz(f, sparse.triu(np.ones((9, 9)))), "not symmetric"),
        (lambda f: np.savez(f, a=1, b=2), r"the keys \['a', 'b'\]"),
        (lambda f: np.savetxt(f, np.ones(9)), "another format.\nSave a matrix"),
        (lambda f: None, "cannot read"),
    ],
)
def test_a_bad_mass_file_is_named(save, message, tmp_path):
    parameters, data = samples("line")
    with (tmp_path / "mass").open("wb") as handle:
        save(handle)
    with pytest.raises(SystemExit, match=message):
        run_on(tmp_path, {"mass": str(tmp_path / "mass")}, parameters=parameters, bases=data)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([0.2, 0.3, 0.4], "must be 2 numbers"),
        ([[0.2, 0.3], 0.4], "must be 2 numbers"),
        ([["0.2", 0.3]], "must be 2 numbers"),
        ([0.2, 0.6], r"outside the range .* to \[0.7, 0.5\]"),
    ],
)
def test_bad_rows_to_predict_are_named(rows, message, tmp_path):
    parameters, data = samples("grid")
    with pytest.raises(SystemExit, match=message):
        run_on(tmp_path, {"predict": rows}, parameters=parameters, bases=data)
    with pytest.raises(SystemExit, match="belong to a 'file'"):
        run(tmp_path, predict=rows)
