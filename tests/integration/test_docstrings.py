"""The reference: each public docstring is complete, and its examples run."""

import doctest
import inspect
import re

import pytest
import torch

import torch_stiefel_log as tsl
from torch_stiefel_log.manifolds.base import FrameManifold

from ..support.public import ALL_METHODS

EXPORTS = {
    f"{module.__name__}.{name}".removeprefix("torch_stiefel_log."): getattr(module, name)
    for module in (tsl, tsl.nn)
    for name in module.__all__
    if name != "nn"
}
MANIFOLD_METHODS = {f"FrameManifold.{name}": getattr(FrameManifold, name) for name in ALL_METHODS}
LAYER_METHODS = {
    f"nn.{owner}.{name}": member
    for owner in tsl.nn.__all__
    for name, member in inspect.getmembers(getattr(tsl.nn, owner), inspect.isfunction)
    if member.__module__.startswith(tsl.__name__) and name[0] != "_" and name != "extra_repr"
}
REFERENCE = EXPORTS | MANIFOLD_METHODS
DOCUMENTED = REFERENCE | LAYER_METHODS  # a layer's example is in its class's docstring
WITH_EXAMPLES = {name: each for name, each in DOCUMENTED.items() if ">>>" in (each.__doc__ or "")}


def run_examples(name):
    text, report = inspect.getdoc(WITH_EXAMPLES[name]), []
    test = doctest.DocTestParser().get_doctest(text, {"torch": torch, "tsl": tsl}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    result = runner.run(test, out=report.append)
    assert result.attempted
    assert not result.failed, "".join(report)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(name)


@pytest.mark.slow
@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_hold_for_any_seed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(1, 11):
        torch.manual_seed(seed)
        run_examples(name)


def sections(text):
    _, *parts = re.split(r"^(\w[\w ]*)\n-+\n", text, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_names_its_parameters_and_has_an_example(name):
    documented = DOCUMENTED[name]
    found = sections(inspect.cleandoc(documented.__doc__))
    assert name in LAYER_METHODS or ">>>" in found.get("Examples", "")
    if inspect.isfunction(documented) and documented.__annotations__["return"] is not None:
        assert "Returns" in found
    entries = re.findall(
        r"^\S[^:\n]*", found.get("Parameters") or found.get("Attributes", ""), re.M
    )
    described = [each.strip(" *") for entry in entries for each in entry.split(",")]
    if not (inspect.isclass(documented) and issubclass(documented, Exception | int)):
        assert set(described) == set(inspect.signature(documented).parameters) - {"self"}
