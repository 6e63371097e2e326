"""`make check-deepspeed` runs this."""

import pytest

from ..support.ranks import run_two_ranks


@pytest.mark.deepspeed
def test_zero_keeps_parametrized_weights_and_constrained_ones_warn(tmp_path):
    run_two_ranks("tests.support.deepspeed_worker", tmp_path)
