"""An exported program names each map's class, and its fields by position. Those must resolve."""

import json
from pathlib import Path

import pytest
import torch

from ..support.samples import close, leaves

FIXTURES = Path(__file__).parents[1] / "fixtures"

pytestmark = pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote the file")


@pytest.fixture(scope="module")
def program():
    return torch.export.load(FIXTURES / "exported_maps_v3.pt2")


def test_the_program_holds_the_maps(program):
    calls = [node for node in program.graph.nodes if "torch_stiefel_log" in str(node.target)]
    names = {name for node in calls for name in json.loads(node.args[1])}
    assert names >= {"Flow", "LowerBound", "Nearest", "Project", "Polar", "LeadingVectors"}


def test_it_gives_the_stored_values_and_gradients(program, both_paths):
    stored = torch.load(FIXTURES / "exported_maps_v3.pt", weights_only=True)
    inputs = leaves(*stored["inputs"])
    outputs = program.module()(*inputs)
    gradients = torch.autograd.grad(sum(output.sin().sum() for output in outputs), inputs)
    expected = *stored["outputs"], *stored["gradients"]
    for ours, theirs in zip((*outputs, *gradients), expected, strict=True):
        close(ours, theirs, 1e-7)
