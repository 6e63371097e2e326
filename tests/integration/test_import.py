"""The library on a torch without TorchScript, where geoopt can be imported only after it."""

import re

from ..support.scripts import ROOT, run_python

WITHOUT_SCRIPT = """
import sys, torch

vars(torch.jit).pop("script", None)
before = dict(vars(torch.jit))

sys.modules["geoopt.optim"] = None
try:
    import torch_stiefel_log
except ImportError:
    assert vars(torch.jit).keys() == before.keys()
else:
    sys.exit("geoopt's import was meant to fail")
for name in [name for name in sys.modules if name.startswith("geoopt")]:
    del sys.modules[name]

import torch_stiefel_log as tsl
import geoopt

assert not hasattr(torch.jit, "script")
torch.manual_seed(0)
for manifold, shape in [
    (tsl.Stiefel(), (5, 2)),
    (geoopt.Stiefel(), (5, 2)),
    (geoopt.Sphere(), (3,)),
    (geoopt.PoincareBall(), (3,)),
    (geoopt.Lorentz(), (3,)),
    (geoopt.BirkhoffPolytope(), (3, 3)),
    (geoopt.SymmetricPositiveDefinite(), (3, 3)),
]:
    start = manifold.projx(torch.rand(shape) / 4 + torch.eye(5)[: shape[0], : shape[-1]][0] / 4)
    point = geoopt.ManifoldParameter(start.clone(), manifold)
    point.flatten()[1].backward()
    geoopt.optim.RiemannianAdam([point], lr=0.001).step()
    assert point.flatten()[1] < start.flatten()[1], manifold
assert torch.allclose(geoopt.linalg.sym_sqrtm(4 * torch.eye(2)), 2 * torch.eye(2))
assert not hasattr(torch.jit, "script")
print("imported")
"""


def test_the_library_and_geoopt_work_and_torch_is_left_as_it_was():
    assert "imported" in run_python("-c", WITHOUT_SCRIPT)


def test_nothing_of_ours_imports_geoopt_first():
    patterns = ["README.md", "docs/**/*.md"]
    patterns += [f"{folder}/**/*.py" for folder in (".ci", "benchmarks", "examples", "tests")]
    imports = {
        path.name: re.findall(
            r"^ *(?:import [\w, ]*?|from )(geoopt|torch_stiefel_log)\b",
            path.read_text("utf-8"),
            re.MULTILINE,
        )
        for pattern in patterns
        for path in ROOT.glob(pattern)
    }
    assert "geoopt" in imports["pytorch.md"]
    assert [name for name, found in imports.items() if found[:1] == ["geoopt"]] == []
