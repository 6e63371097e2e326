"""The tests of test_devices.py on a mock of Apple's GPU, which needs a process of its own."""

import re

import pytest
import torch
from torch.utils import backend_registration

from ..support.public import NAMES
from ..support.scripts import run_python

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason=f"torch {torch.__version__} cannot add a device from Python",
)
# Every public call once, then the solvers without the core, and what changes its argument.
QUICK = (
    "(every_function and grassmann-torch.complex64-auto)"
    " or [logmap-flag-torch.complex64-torch] or [frechet_mean-flag-torch.float32-torch]"
    " or ((every_fit or masks or training_tools) and float32-auto) or new_frames"
)


def count_passed(selection):
    arguments = ["-m", "pytest", "-q", "--tb=short", "-p", "tests.support.limited_device"]
    arguments += ["tests/integration/test_devices.py", "-k", selection]
    output = run_python(*arguments, env={"TSL_TEST_DEVICE": "limited"})
    return int(re.search(r"(\d+) passed", output)[1])


def test_every_public_call():
    assert count_passed(QUICK) > len(NAMES)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["torch", "auto"])
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_every_public_call_on_flags(dtype, route):
    assert count_passed(f"{dtype}-{route} and not (stiefel or grassmann or 768)") > len(NAMES)
