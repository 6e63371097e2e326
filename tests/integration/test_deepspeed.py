"""`make check-deepspeed` runs this."""

import pytest

from ..support.ranks import needs_loopback, run_two_ranks


@needs_loopback
@pytest.mark.deepspeed
def test_zero_keeps_parametrized_weights_and_constrained_ones_warn(tmp_path):
    run_two_ranks("tests.support.deepspeed_worker", tmp_path)
