import re

import numpy as np
import pytest
import torch
import wrist
from support.config import load
from support.wrist_data import DataError, load_file, load_seglearn, turn, windows
from support.wrist_models import MODELS

from ..support.samples import close
from ..support.scripts import small_config

ROWS = 200  # of a recording, which is 4 s at 50 Hz


def made_up(**changes):
    """Three people swing each arm slowly and fast. A change to None drops that key."""
    people, left, fast = (np.repeat(each.ravel(), ROWS) for each in np.indices((3, 2, 2)))
    phase = np.arange(len(fast)) * (0.1 + 0.4 * fast)
    noise = np.random.default_rng(0).normal(size=(len(fast), 6))
    arrays = {
        "signals": np.sin(phase[:, None] + np.arange(6)) + 0.05 * noise,
        "rate": 50,
        "labels": np.array(["slow", "fast"])[fast],
        "people": np.array(["Zoë", "a", "b"])[people],
        "left": left.astype(bool),
    }
    for key, change in changes.items():
        arrays[key] = change(arrays[key]) if callable(change) else change
    return {key: value for key, value in arrays.items() if value is not None}


def saved(folder, **changes):
    np.savez(folder / "mine.npz", **made_up(**changes))
    return str(folder / "mine.npz")


def run(name, folder, **changes):
    wrist.main(load(small_config(name, folder, **changes), wrist.Config))
    lines = (folder / f"{name}.md").read_text(encoding="utf-8").splitlines()
    header, _, *rows = (line.strip("| ").split(" | ") for line in lines)
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


@pytest.fixture(scope="module")
def recordings():
    return load_seglearn()


def test_the_flags_beat_the_cnn_once_the_watch_is_moved(tmp_path, capsys):
    flags, cnn = run("wrist", tmp_path, steps=25).values()
    for test in ["left arm, %", "watch turned, %"]:
        assert float(flags[test]) > float(cnn[test]) + 10
    assert (tmp_path / "wrist.png").read_bytes().startswith(b"\x89PNG")
    output = capsys.readouterr()
    assert output.out.isascii()
    assert "fold 1: 100%" in output.err


def test_the_comparison_runs_on_a_file_with_one_arm(tmp_path):
    path = saved(tmp_path, left=None)
    sizes = {"folds": 3, "tested_folds": 2, "steps": 1, "batch_size": 2}
    table = run("wrist_comparison", tmp_path, recordings=path, learning_rates=[0.1, 0.2], **sizes)
    assert list(table) == list(MODELS)
    assert list(table["CNN"]) == ["model", "right arm, %", "watch turned, %", "step, ms", "rate"]


@pytest.mark.parametrize("name", MODELS)
def test_which_models_ignore_turns_and_mirrors(name, recordings):
    x = windows(recordings[:4], 400)[0]
    model = MODELS[name](8, (1, 2), 7).eval()
    change = (model(turn(x, mirror=True)) - model(x)).abs().max()
    # Rounding gives about 1e-6, and a model that sees the axes 1e-2.
    assert (change < 3e-4) == (name not in ["CNN", "CNN, augmented"])


@pytest.mark.parametrize("name", MODELS)
def test_a_silent_sensor_leaves_the_gradients_finite(name, recordings):
    x = windows(recordings[:1], 400)[0]
    x[0, 1] = x[1] = 0
    model = MODELS[name](8, (1, 2), 7)
    model(x).square().sum().backward()
    assert all(each.grad.isfinite().all() for each in model.parameters())


@pytest.mark.parametrize("mirror", [False, True])
def test_a_gyroscope_turns_as_a_cross_product(mirror):
    a, b = torch.randn(2, 50, 3, 1)

    def moved(vector):
        x = torch.stack([vector, a.cross(b, dim=1)], 1)
        return turn(x, mirror, torch.Generator().manual_seed(0)).unbind(1)

    close(moved(a)[0].cross(moved(b)[0], dim=1), moved(a)[1], 1e-4)
    handedness = turn(torch.eye(3).expand(50, 2, 3, 3), mirror)[:, 0].det().round()
    assert set(handedness.tolist()) == ({-1, 1} if mirror else {1})


def test_no_tested_person_trains_or_chooses_the_rate(recordings, tmp_path, monkeypatch):
    """With the person and the arm as the label, the labels tell whose windows a split holds."""
    named = [each._replace(label=each.person + 100 * each.left) for each in recordings]
    seen = []

    def fit(config, name, rate, split, progress):
        seen.append([set(y.tolist()) for _, y in (split.training, split.tests[wrist.RIGHT])])
        return wrist.Result({wrist.RIGHT: -abs(rate - 0.01)}, rate, 0)

    monkeypatch.setattr(wrist, "fit", fit)
    config = load(small_config("wrist_comparison", tmp_path), wrist.Config)
    assert wrist.evaluate(config, "CNN", wrist.divide_people(named, 5), 4).rate == 0.01
    assert seen == 3 * [[set(range(3, 9)), {1, 2}]] + [[set(range(1, 9)), {9, 10}]]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"signals": lambda x: np.asfortranarray(x.astype(">f4"))},
        {"labels": lambda x: (x == "slow")[:, None] * 7.0, "left": lambda x: x.astype(int)},
        {"labels": lambda x: x.astype("S"), "rate": [50.0]},
    ],
)
def test_a_file_is_cut_into_its_recordings(changes, tmp_path):
    found = load_file(saved(tmp_path, **changes))
    assert [each[1:] for each in found] == [
        (label, person, left) for person in ["Zoë", "a", "b"] for left in (0, 1) for label in (1, 0)
    ]
    pairs = torch.tensor(made_up()["signals"]).float().view(12, ROWS // 2, 2, 6).mean(2)
    close(torch.stack([each.signal for each in found]), pairs.mT.unflatten(1, (2, 3)), 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": None}, "the keys must be .* The file has .'signals', 'labels'"),
        ({"Left": True}, "The file has .*'Left'"),
        ({"rate": 0.02}, "'rate' must be one number, the rows per second"),
        ({"rate": 100}, "'fast' never lasts 3.6 s .* check that 'rate' is 100"),
        ({"signals": np.transpose}, r"shape \(rows, 6\).* not float64 of shape \(6, 2400\)"),
        ({"signals": lambda x: x.astype(object)}, "'signals' holds Python objects"),
        ({"signals": lambda x: np.where(x == x[7, 2], np.nan, x)}, "NaN or inf in row 7"),
        ({"signals": lambda x: x * [1, 1, 1, 0, 0, 0]}, "gyroscope's columns .* all zero"),
        ({"labels": lambda x: x[::ROWS]}, "'labels' must hold .* each of the 2400 rows"),
        ({"labels": np.zeros(2400)}, "at least two exercises"),
        ({"labels": np.random.default_rng(0).permutation}, "order of time"),
        ({"people": np.full(2400, np.nan)}, "'people' has NaN in row 0"),
        ({"people": np.zeros(2400)}, "1 people cannot fill 3 folds"),
        ({"left": lambda x: np.where(x, "L", "R")}, "'left' must be true or 1"),
        ({"left": np.arange(2400) < 400}, r"people \['a'\] has no left arm"),
    ],
)
def test_a_wrong_file_is_named(changes, message, tmp_path):
    with pytest.raises(SystemExit, match=f"mine.npz: .*{message}"):
        run("wrist", tmp_path, recordings=saved(tmp_path, **changes))


def test_what_is_no_npz_file_is_named(tmp_path):
    np.save(tmp_path / "one.npy", np.zeros(3))
    with pytest.raises(DataError, match=re.escape("Save it with numpy.savez")):
        load_file(str(tmp_path / "one.npy"))
    with pytest.raises(DataError, match="cannot read it"):
        load_file(str(tmp_path / "absent.npz"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tested_folds": 4}, "at most 'folds'"),
        ({"folds": 2, "learning_rates": [0.1, 0.2]}, "takes a third fold"),
        ({"blocks": [4, 4]}, "less than 'filters'"),
    ],
)
def test_settings_that_conflict_are_named(changes, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        run("wrist", tmp_path, **changes)
