"""Imports point down the package's layers only."""

import re

from ..support.scripts import ROOT

LAYERS = [
    "nn",
    "training",
    "analysis",
    "manifolds",
    "autograd",
    "solvers",
    "geometry",
    "linalg",
    "arguments",
    "tuning",
    "torch_private",
]


def test_no_layer_imports_from_above():
    package = ROOT / "torch_stiefel_log"
    imports = {
        (layer, target)
        for layer in LAYERS
        for path in (package / layer).rglob("*.py")
        for dots, target in re.findall(r"^from (\.+)(\w+)", path.read_text(), re.MULTILINE)
        if len(dots) == len(path.relative_to(package).parts)
    }
    assert ("solvers", "geometry") in imports
    assert [pair for pair in imports if LAYERS.index(pair[0]) >= LAYERS.index(pair[1])] == []
