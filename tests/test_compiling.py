"""The options for the newest XLA. Were they lost, only the time to compile would show it."""

import jax
import numpy as np
import pytest

from jaxal._base.compiling import compiled
from jaxal._base.kernels import FIRST_UNTRIED


@pytest.mark.skipif(not (0, 12) <= jax.__version_info__ < FIRST_UNTRIED, reason="they are for these releases")
def test_small_arrays_share_their_fusions_in_that_compilation_alone():
    def traced(size):
        return jax.jit(lambda x: (x[2], x[1], x[0])).trace(np.ones(size))

    small = compiled(traced(3))
    np.testing.assert_array_equal(small(np.arange(3.0)), [2, 1, 0])
    programs = small, compiled(traced(20_000)), traced(3).lower().compile()
    assert [program.as_text().count(" fusion(") for program in programs] == [1, 3, 3]
