"""The docs' Python runs, a page at a time, and their links lead somewhere."""

import re

import pytest
import torch

import torch_stiefel_log as tsl

from .scripts import ROOT

PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
WITH_CODE = [path for path, text in PAGES.items() if "```python" in text]


@pytest.mark.parametrize("path", WITH_CODE, ids=lambda path: path.name)
def test_code_blocks_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[path], re.DOTALL):
        exec(compile(block, str(path), "exec"), namespace)
    assert namespace["tsl"] is tsl


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5])
def test_the_api_page_holds_for_any_seed(seed, tmp_path, monkeypatch):
    torch.manual_seed(seed)
    test_code_blocks_run(ROOT / "docs" / "api.md", tmp_path, monkeypatch)


def test_links_lead_to_files():
    links = [
        (path, link)
        for path, text in PAGES.items()
        for link in re.findall(r"\]\(([^):#]+)[)#]", text)
    ]
    assert links
    assert [link for path, link in links if not (path.parent / link).exists()] == []


def test_every_export_is_documented():
    names = [*tsl.__all__, *tsl.nn.__all__]
    assert [name for name in names if name not in PAGES[ROOT / "docs" / "api.md"]] == []
