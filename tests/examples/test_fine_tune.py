"""The fine-tuning example, on a tiny model built from a config."""

import subprocess

import pytest
import torch
from support.config import load

import torch_stiefel_log as tsl

from ..support.samples import close
from ..support.scripts import small_config

if torch.__version__ < "2.6":
    pytest.skip("the extra `networks` needs a later torch", allow_module_level=True)

import fine_tune
import transformers
from support import vision
from support.fine_tune_report import Result

WEIGHT = "dinov2.encoder.layer.0.attention.v_proj.weight"


def tiny_config(folder, **changes):
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "mlp_ratio": 1}
    layout = transformers.Dinov2Config(image_size=8, patch_size=4, initializer_range=0.3, **sizes)
    transformers.Dinov2Model(layout).save_pretrained(folder / "pretrained")
    small = {"model": str(folder / "pretrained"), "image_size": 8, "steps": 10, "seeds": [0, 1]}
    small |= {f"{name}_rates": [1e-5, 0.01] for name in ("fixed", "plain", "lora", "oft", "hra")}
    small |= {"head_alone_penalties": [1, 100], "oft_block_size": 8, "hra_reflections": 4}
    return load(small_config("fine_tune", folder, **small | changes), fine_tune.Config)


def test_the_shipped_model_is_plain_and_has_only_turned_its_singular_vectors(tmp_path, capsys):
    fine_tune.main(tiny_config(tmp_path))
    output = capsys.readouterr().out
    assert "Reloaded without this library" in output
    assert "for LoRA, 0.01, is at its grid's edge" in output
    table = (tmp_path / "fine_tune.md").read_text(encoding="utf-8")
    assert all(f"| {method} | 0.01 |" in table for method in fine_tune.METHODS)
    assert (tmp_path / "fine_tune.png").exists()

    old, new = (vision.load_classifier(tmp_path / n).state_dict() for n in ("pretrained", "model"))
    changed = {name for name in old if not torch.equal(old[name], new[name])}
    assert changed == {WEIGHT, "classifier.weight", "classifier.bias"}
    assert (new[WEIGHT] - old[WEIGHT]).norm() > 0.05 * old[WEIGHT].norm()
    close(torch.linalg.svdvals(new[WEIGHT]), torch.linalg.svdvals(old[WEIGHT]), 1e-4)


@pytest.mark.parametrize("method", fine_tune.METHODS)
def test_each_method_hands_back_the_model_that_it_trained(method, tmp_path):
    experiment = fine_tune.Experiment(tiny_config(tmp_path))
    run = experiment.fine_tune(method, 0.01, 0)
    assert run.model.state_dict().keys() == experiment.start.state_dict().keys()
    close(vision.logits(run.model, experiment.samples), run.outputs, 1e-4)
    with pytest.raises(SystemExit, match="should agree differ"):
        vision.require_same(run.outputs, experiment.first_outputs)


def test_a_config_without_oft_and_hra_loads(tmp_path):
    path = small_config("fine_tune", tmp_path)
    lines = path.read_text("utf-8").splitlines(keepends=True)
    path.write_text("".join(z for z in lines if not z.startswith(("oft", "hra"))), "utf-8")
    config = load(path, fine_tune.Config)
    assert config.oft_rates == config.hra_rates == ()


def test_the_three_parts_share_no_image():
    parts = [images.flatten(1) for images, _ in vision.digit_images(8).values()]
    assert sum(map(len, parts)) == len(torch.cat(parts).unique(dim=0)) == 1797


def test_a_diverged_rate_is_never_the_best():
    assert Result({1.0: float("nan"), 0.1: 2.0, 0.01: 3.0}).best == 0.1


@pytest.mark.slow
def test_the_reload_notices_a_model_that_is_still_parametrized(tmp_path, capfd):
    experiment = fine_tune.Experiment(tiny_config(tmp_path))
    tsl.parametrize(experiment.start, WEIGHT, spectrum="fixed")
    experiment.start.save_pretrained(tmp_path / "model")
    with pytest.raises(subprocess.CalledProcessError):
        vision.logits_elsewhere(tmp_path / "model", experiment.samples)
    assert "does not hold a plain model" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "tests"}, "Cannot load the model"),
        ({"weights": "v_proj"}, "such as .*v_proj.weight.* It matches nothing"),
        ({"weights": "*.v_proj.*"}, "It matches .*v_proj.bias"),
        ({"image_size": 3}, "cannot read images of 3 pixels"),
        ({"lora_rates": [0.1]}, "equally long"),
    ],
)
def test_what_is_wrong_is_said(changes, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        fine_tune.main(tiny_config(tmp_path, **changes))
