"""Imports point down the package's layers and make no circle; torch's private names are in one."""

import ast
import graphlib

import pytest
import torch

from ..support.scripts import ROOT

PACKAGE = ROOT / "torch_stiefel_log"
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


@pytest.fixture(scope="module")
def sources():
    """By dotted name within the package, with `__init__` for a package."""
    return {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text("utf-8")
        for path in PACKAGE.rglob("*.py")
    }


def imports_of(name, sources):
    """The package's modules that this one imports, inside functions too."""
    for node in ast.walk(ast.parse(sources[name])):
        if isinstance(node, ast.Import):
            targets = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = [PACKAGE.name, *name.split(".")][: -node.level] if node.level else []
            start += node.module.split(".") if node.module else []
            targets = [[*start, alias.name] for alias in node.names]
        else:
            continue
        for root, *parts in targets:
            candidates = (parts, [*parts, "__init__"], parts[:-1], [*parts[:-1], "__init__"])
            found = [".".join(each) for each in candidates if ".".join(each) in sources]
            if root == PACKAGE.name:
                yield from found[:1]  # none for the compiled core


def test_no_layer_imports_from_above(sources):
    pairs = {
        (name.split(".")[0], target.split(".")[0])
        for name in sources
        for target in imports_of(name, sources)
    }
    assert ("solvers", "geometry") in pairs
    upwards = {(lower, upper) for i, upper in enumerate(LAYERS) for lower in LAYERS[i + 1 :]}
    assert pairs & upwards == set()


def require_no_circle(sources):
    graphlib.TopologicalSorter({name: imports_of(name, sources) for name in sources}).prepare()


def test_there_is_no_import_circle(sources):
    require_no_circle(sources)


@pytest.mark.parametrize(
    "line", ["from .b import g", "from . import b", "import torch_stiefel_log.nn.b"]
)
def test_a_circle_is_found_inside_a_function(line):
    with pytest.raises(graphlib.CycleError):
        require_no_circle({"nn.a": f"def f():\n    {line}", "nn.b": "from ..nn.a import f"})


def private_names_of_torch(source):
    """Names with an underscore that are reached from `torch`, or that its classes have."""
    weight = torch.nn.Parameter(torch.zeros(1))
    objects = (weight, torch.nn.GRU(1, 1), torch.optim.SGD([weight]))
    theirs = {name for each in objects for name in dir(each)} | {"_metadata"}
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute | ast.Import | ast.ImportFrom):
            text = ast.unparse(node).split("(")[0]
            if text.startswith(("torch.", "import torch.", "from torch ", "from torch.")):
                yield from filter(is_private, text.replace(".", " ").split())
        is_own = isinstance(node, ast.Attribute) and node.attr in ("_base", "_values", "_indices")
        name = getattr(node, "attr", None) or getattr(node, "value", None)
        if isinstance(name, str) and is_private(name) and name in theirs and not is_own:
            yield name


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_torchs_private_names_are_in_one_module(sources):
    found = {name: set(private_names_of_torch(source)) for name, source in sources.items()}
    assert found.pop("torch_private") >= {"_C", "_parameters", "_forward_pre_hooks", "_version"}
    assert {name: names for name, names in found.items() if names} == {}
