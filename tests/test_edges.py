"""Black boxes whose optimum is on the edge of where they fail."""

import zlib

import numpy as np
import pytest
from sweeps import slow_but

import jaxal
from jaxal._blackbox.opening.trust_region import TrustRegion


def disc(x):
    return (x[0] - 3) ** 2 + (x[1] + 4) ** 2 if x @ x <= 1 else np.nan


def test_the_edge_of_a_disc_is_confirmed_and_ask_and_tell_makes_the_same_calls():
    calls, asked = [], []
    problem = jaxal.Problem(lambda x: calls.append(x) or disc(x), lower=[-2, -2], upper=2, traceable=False)
    result = jaxal.solve(problem, seeds=1)
    assert (result.fun, result.status) == (pytest.approx(16, abs=1e-6), jaxal.Status.CONVERGED)
    assert len(calls) < 2500
    loop = jaxal.AskTell(lower=[-2, -2], upper=2, max_evals=300)
    while not loop.done:
        (trial,) = loop.ask(1)
        asked.append(trial.x)
        loop.tell(trial, disc(trial.x))
    np.testing.assert_array_equal(asked, calls[:300])
    assert loop.result.fun == pytest.approx(16, abs=1e-4)


# Each maximises x0 + x1 + x2 in [-2, 2]³: where it works, its constraints, and the optimum.
CASES = {
    "a corner": (lambda x: x[:2].max() <= 0.3, {}, 2.6),
    "an inequality": (lambda x: x @ x <= 1, {"ineq": lambda x: x[0] - 0.2}, 0.2 + 1.92**0.5),
    "an equality": (lambda x: x[0] <= 0.2, {"eq": lambda x: x @ x - 1}, 0.2 + 1.92**0.5),
    "a bound": (lambda x: x[0] ** 2 + x[1] ** 2 + x[2] <= 3, {}, 2 + 2**0.5),
    "a grid": (lambda x: x[:2] @ x[:2] <= 1, {"integer": [False, False, True]}, 2 + 2**0.5),
}


@pytest.mark.parametrize("name", slow_but(list(CASES), "an equality"))
def test_an_edge_that_meets(name):
    works, more, optimum = CASES[name]
    problem = jaxal.Problem(
        lambda x: x.sum() if works(x) else np.nan,
        lower=[-2] * 3,
        upper=2,
        maximize=True,
        traceable=False,
        **more,
    )
    result = jaxal.solve(problem, seeds=1, max_evals=1000)
    assert result.feasible
    assert result.fun == pytest.approx(optimum, abs=1e-5)
    assert np.isnan(np.concatenate(result.multipliers)).all()


def test_failures_by_chance_are_no_edge(monkeypatch):
    def flaky(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 if zlib.crc32(x.tobytes()) % 8 else np.nan

    monkeypatch.delattr(TrustRegion, "_follow_edge")
    problem = jaxal.Problem(flaky, lower=[-2, -2], upper=2, traceable=False)
    assert jaxal.solve(problem, seeds=1, max_evals=500).fun < 1e-8
