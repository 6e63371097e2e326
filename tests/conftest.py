import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from torch_stiefel_log.manifolds import shortcut
from torch_stiefel_log.solvers import core
from torch_stiefel_log.solvers.core import builds

# The matrices are small, and the test processes already fill the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[
        HealthCheck.differing_executors,
        HealthCheck.function_scoped_fixture,
        HealthCheck.too_slow,
    ],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=["core", "torch"])
def both_paths(request, monkeypatch):
    """Runs a test with the compiled core at every size, and as an installation without one."""
    monkeypatch.setattr(shortcut, "_kernels", {})  # which remembers the choice
    if request.param == "torch":
        monkeypatch.setattr(builds, "load", lambda is_complex: None)
    elif not builds.has_core():
        pytest.skip("needs the compiled core")
    else:
        monkeypatch.setattr(core, "prefers_core", lambda call: True)
