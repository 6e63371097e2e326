import re

import baselines
import digits
import hermite
import indian_pines
import molecules
import pytest
import reproduce_paper
import stiefel_weights
import torch
from support import chemistry
from support.config import ConfigError, load
from support.report import save_table, spread
from support.training import split_digits

import torch_stiefel_log as tsl

from ..support.samples import close, frames, tangents
from ..support.scripts import ROOT, run_python, small_config

DIGITS = (ROOT / "configs" / "digits.toml").read_text(encoding="utf-8")


def test_the_digits_example_reaches_its_accuracy(tmp_path):
    path = small_config("digits", tmp_path)
    output = run_python("examples/digits.py", path)
    assert float(re.search(r"accuracy: ([\d.]+)%", output)[1]) >= 95
    assert float(re.search(r"average image: ([\d.]+)%", output)[1]) >= 95
    assert "training: 100%" in output
    assert (tmp_path / "digits.png").read_bytes().startswith(b"\x89PNG")
    model = digits.build_model(load(path, digits.Config))
    model.load_state_dict(torch.load(tmp_path / "digits.pt", weights_only=True))


def test_a_digits_config_without_a_read_out_fits_the_weights_that_it_saved(tmp_path):
    path = tmp_path / "released.toml"
    path.write_text(re.sub("read_out.*", "", DIGITS), encoding="utf-8")
    state = digits.build_model(load(path, digits.Config)).state_dict()
    assert list(state) == ["1.weight", "3.prototypes", "4.weight", "4.bias"]


def test_tables_are_printed_in_ascii_and_saved_whole(tmp_path, capsys):
    save_table(tmp_path / "é.md", ["mean", "angle / π"], [["Fréchet", spread([1, 3])]])
    output = capsys.readouterr().out
    assert output.isascii()
    assert output.splitlines()[:2] == ["mean     angle / pi", "Frechet  2.0 +/- 1.4"]
    assert "| Fréchet | 2.0 ± 1.4 |" in (tmp_path / "é.md").read_text(encoding="utf-8")


def test_the_digits_splits_share_no_image():
    (training, _), (held_out, _) = split_digits(0)
    assert len(training) + len(held_out) == 1797
    assert not set(map(tuple, training.tolist())) & set(map(tuple, held_out.tolist()))


@pytest.mark.parametrize("tile", [7, 16, 29])
def test_the_indian_pines_splits_share_no_pixel(tile):
    training, *centres = indian_pines.split_by_region(torch.ones(145, 145), tile)
    seen = [indian_pines.windows(training.unsqueeze(-1), part) for part in centres]
    assert min(map(len, seen)) > 100
    assert seen[0].all()
    assert not seen[1].any()


@pytest.mark.parametrize(
    ("script", "changes", "rows"),
    [
        (indian_pines, {"tile": 8, "linear_steps": 2}, ["Fréchet mean", "chordal mean", "linear"]),
        (stiefel_weights, {"alphas": [0.5], "fine_tuning_steps": 2}, ["Fréchet merge", "linear"]),
    ],
)
def test_the_comparisons_run(script, changes, rows, tmp_path):
    name = script.__name__
    script.main(load(small_config(name, tmp_path, seeds=[0], steps=2, **changes), script.Config))
    table = (tmp_path / f"{name}.md").read_text(encoding="utf-8")
    assert all(re.search(rf"\| {row} \| \d", table) for row in rows)
    assert (tmp_path / f"{name}.png").exists()


def test_the_papers_experiments_run(tmp_path):
    one_cell = {"distances": [0.5], "alphas": [1.0], "paper": [["the paper's"]], "pairs": 3}
    changes = {
        "log_flag_9": one_cell,
        "mean_stiefel": {"n": 30, "p": 4, "points": 5},
        "hessian": {"p": 2, "directions": 20, "alphas": [0.5], "times": 57},
        "random_pairs": {"pairs": 3, "alphas": [0.5], "frames": [[3, 2]], "flags": [[5, 2]]},
    }
    paths = [small_config(f"paper/{name}", tmp_path, **some) for name, some in changes.items()]
    reproduce_paper.main(paths, tmp_path)
    tables = {name: (tmp_path / f"{name}.md").read_text(encoding="utf-8") for name in changes}
    assert re.search(
        r"100/100, 0/0, 0/0, 100/100 \| [\d.]+, 100, 0, 0, 100 \|", tables["log_flag_9"]
    )
    assert tables["random_pairs"].count("| 0.5 | 100 | 100 |") == 2
    assert float(tables["mean_stiefel"].split("|")[-2]) < -10
    # On St(4,2) the first conjugate points are known to be 0.913 pi away.
    assert 0.91 <= float(tables["hessian"].split("|")[-4]) < 1


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs" / "paper").iterdir()), ids=lambda p: p.stem
)
def test_each_paper_config_loads(path):
    name = reproduce_paper.read_table(path)["experiment"]
    assert load(path, reproduce_paper.EXPERIMENTS[name].Config).seed == 0


def test_the_baselines_are_right():
    manifold, x = tsl.Stiefel(0.8), frames(9, 3)
    u = tangents(manifold, x, 1.0)
    log = baselines.shooting(x.numpy(), manifold.expmap(x, u).numpy(), 0.8, 3)
    close(torch.from_numpy(log), u)


def test_exact_hermite_curves_beat_the_flat_ones(tmp_path):
    hermite.main(load(small_config("hermite", tmp_path, checks=100), hermite.Config))
    table = (tmp_path / "hermite.md").read_text(encoding="utf-8").splitlines()[2:]
    exact, flat = ([float(cell) for cell in row.split("|")[2:-1]] for row in table)
    assert exact[2] <= 0.045
    assert min(flat) >= 0.06


def zigzag(bond=1.5):
    steps = torch.arange(9.0)
    return bond * torch.stack([0.82 * steps, 0.57 * (steps % 2), 0 * steps], 1)


def test_what_counts_as_a_molecule():
    broken, crowded = zigzag(), zigzag()
    broken[0, 0] -= 1
    crowded[0] = crowded[2] + 0.3
    valid, saturated = chemistry.judge(torch.stack([zigzag(), broken, crowded, zigzag(1.2)]))
    assert valid.tolist() == [True, False, False, False]
    assert not saturated.any()  # the chain has room for sixteen hydrogens


def test_relabelled_atoms_are_the_same_molecule():
    same, ether = zigzag()[[3, 0, 6, 2, 1, 5, 4, 8, 7]], zigzag()[[0, 1, 2, 7, 4, 5, 6, 3, 8]]
    assert chemistry.count_distinct(torch.stack([zigzag(), -same, ether])) == 2


def test_the_molecules_example_runs_on_made_up_chains(tmp_path, monkeypatch):
    monkeypatch.setattr(chemistry, "load_isomers", lambda: zigzag() + torch.randn(20, 9, 3) / 50)
    path = small_config("molecules", tmp_path, steps=3, batch_size=4, sampling_steps=2)
    molecules.main(load(path, molecules.Config))
    table = (tmp_path / "molecules.md").read_text(encoding="utf-8")
    assert all(re.search(rf"\| {row} \| [\d.]* \| \d", table) for row in ["data", *molecules.PATHS])


def test_validation_parts_come_from_the_training_parts():
    (training, _), _ = split_digits(0)
    inner = torch.cat([images for images, _ in split_digits(0, validate=True)])
    assert sorted(inner.tolist()) == sorted(training.tolist())
    tiles = indian_pines.split_by_region(torch.ones(145, 145), 16)[0]
    fitted, *centres = indian_pines.split_by_region(torch.ones(145, 145), 16, validate=True)
    assert all(indian_pines.windows(tiles.unsqueeze(-1), part).all() for part in centres)
    assert not indian_pines.windows(fitted.unsqueeze(-1), centres[1]).any()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_config_reads_the_same_however_it_was_saved(encoding, newline, tmp_path):
    path = tmp_path / "saved.toml"
    path.write_text(DIGITS, encoding=encoding, newline=newline)
    assert load(path, digits.Config) == load(ROOT / "configs" / "digits.toml", digits.Config)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed = 0", "sead = 0", "unknown key 'sead'"),
        ("seed = 0", "", "'seed' is missing"),
        ("seed = 0", "seed = true", "'seed' must be of type int, not bool"),
        ("alpha = 0.5", 'alpha = "0.5"', "'alpha' must be of type float, not str"),
        ("alpha = 0.5", "alpha = nan", "'alpha' must be positive and finite"),
        ("alpha = 0.5", "alpha = 0,5", "line 3"),
        ("[1, 1]", "[1, 0]", r"'blocks'\[1\] must be at least 1"),
        ("[1, 1]", "2", "'blocks' must be a list"),
    ],
)
def test_a_bad_config_is_named(old, new, message, tmp_path):
    path = tmp_path / "bad.toml"
    path.write_text(DIGITS.replace(old, new), encoding="utf-8")
    with pytest.raises(ConfigError, match=message):
        load(path, digits.Config)
