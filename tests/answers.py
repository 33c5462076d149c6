"""A check of a result against a known answer."""

import numpy as np


def assert_all_reach(result, answer, tolerance):
    assert result.success
    assert np.all(result.runs.feasible)
    np.testing.assert_allclose(result.runs.fun, answer, rtol=0, atol=tolerance)
