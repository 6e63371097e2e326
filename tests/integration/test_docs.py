"""The manual's Python runs and prints what the pages say, and the reference lists every name."""

import ast
import re

import pytest
import torch

import torch_stiefel_log as tsl
from torch_stiefel_log.solvers.failure import _REMEDIES

from ..support.public import ALL_METHODS
from ..support.scripts import ROOT

PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
WITH_CODE = [path for path, text in PAGES.items() if "```python" in text]
# A program, and the output that the page shows right under it, if any.
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
MEASURED = re.compile(r"(\d+%|\d+\.\d+)")


def assert_same_output(printed, shown):
    """Training rounds differently on another machine, so its figures may be a little off."""
    printed, shown = MEASURED.split(printed), MEASURED.split(shown)
    assert printed[::2] == shown[::2]
    for got, stated in zip(printed[1::2], shown[1::2], strict=True):
        slack = {"abs": 3} if stated.endswith("%") else {"rel": 0.03}
        assert float(got.rstrip("%")) == pytest.approx(float(stated.rstrip("%")), **slack)


def run_page(path, capsys):
    namespace = {}
    for program, shown in BLOCK.findall(PAGES[path]):
        exec(compile(program, str(path), "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert_same_output(printed, shown)
    assert namespace["tsl"] is tsl


@pytest.mark.parametrize("path", WITH_CODE, ids=lambda path: path.name)
def test_code_blocks_run(path, tmp_path, monkeypatch, capsys):
    if "import peft" in PAGES[path] and torch.__version__ < "2.9":
        pytest.skip("its recipes need Muon, and a transformers that needs a later torch")
    monkeypatch.chdir(tmp_path)
    run_page(path, capsys)


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("page", ["README.md", "docs/concepts.md"])
def test_the_first_pages_hold_for_any_seed(page, seed, capsys):
    torch.manual_seed(seed)
    run_page(ROOT / page, capsys)


def test_links_lead_to_files():
    links = [
        (path, link)
        for path, text in PAGES.items()
        for link in re.findall(r"\]\(([^):#]+)[)#]", text)
    ]
    assert links
    assert [link for path, link in links if not (path.parent / link).exists()] == []


def test_the_reference_lists_every_public_name():
    text = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/api-*.rst"))
    listed = re.findall(r"^\.\. auto\w+:: (?:FrameManifold\.)?(\w+)", text, re.MULTILINE)
    assert {*tsl.__all__, *tsl.nn.__all__, *ALL_METHODS} - set(listed) == {"nn"}


def test_the_page_of_errors_quotes_real_messages():
    texts = [
        node.value
        for path in ROOT.glob("torch_stiefel_log/**/*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    texts += [f"The {task} did not converge" for task in _REMEDIES]
    cells = re.findall(r"^\| (`.*?) \|", PAGES[ROOT / "docs" / "errors.md"], re.MULTILINE)
    quotes = [quote for cell in cells for quote in re.findall(r"`(.*?)`", cell)]
    assert quotes
    assert [quote for quote in quotes if not any(quote in text for text in texts)] == []
