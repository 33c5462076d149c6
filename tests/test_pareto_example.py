"""The gallery's front, against SciPy's SLSQP."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize


@pytest.mark.slow
def test_the_reactors_front_and_its_trade_off_match_slsqp(tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "batch_reactor.py"))
    front, simulate = script["main"](tmp_path / "picture.png", points=8), jax.jit(script["simulate"])
    assert (tmp_path / "picture.png").stat().st_size > 10_000

    def best_yield(hours):
        def shares(u):
            return np.asarray(simulate(hours, 298 + 100 * u))

        waste = {"type": "ineq", "fun": lambda u: script["MOST_WASTE"] - 1 + shares(u).sum()}
        options = {"bounds": [(0, 1)] * 6, "constraints": waste, "tol": 1e-13}
        return -minimize(lambda u: -shares(u)[1], np.full(6, 0.5), **options).fun

    hours = front.fun["hours"]
    assert_allclose(hours[[0, -1]], [0.05, 2])
    assert_allclose(front.fun["yield"], list(map(best_yield, hours)), atol=1e-7)
    slope = (best_yield(hours[5] + 0.005) - best_yield(hours[5] - 0.005)) / 0.01
    assert_allclose(front.tradeoff("yield", per="hours")[5], slope, rtol=1e-3)
