"""The examples, each against an answer found by other means."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from jaxal import Status


def example(name):
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py")))


@pytest.fixture
def picture(tmp_path):
    yield tmp_path / "picture.png"
    assert (tmp_path / "picture.png").stat().st_size > 10_000


@pytest.mark.slow
def test_every_run_finds_townsends_minimum(picture):
    script = example("many_optima")
    assert_allclose(script.main(picture, methods=["auto"])["auto"].runs.fun, script.LEAST, atol=1e-7)


@pytest.mark.slow
def test_optimal_control_finds_the_closed_form(picture):
    result = example("optimal_control").main(picture, seeds=1)
    assert result.feasible
    assert_allclose(result.fun, 4, atol=1e-3)
    assert_allclose(result.x, [-6, -4, -2, 0, 0, 0, 0, -2, -4, -6], atol=0.02)


@pytest.mark.slow
def test_the_controller_is_safe_and_nearly_the_best_possible(picture):
    script = example("neural_controller")
    result, bound = script.main(picture, seeds=1, max_evals=10_000)
    assert bound - 1e-5 <= result.fun <= 1.03 * bound
    hidden, (output,) = (np.asarray(layer.weight) for layer in result.x.layers)
    for angle in script.LEANS:
        rate = 0.0
        for _ in range(script.STEPS):
            torque = script.MAX_TORQUE * np.tanh(output @ np.tanh(hidden @ [angle, rate]))
            rate += script.DT * (np.sin(angle) + torque)
            angle += script.DT * rate
            assert abs(rate) <= script.SPEED_LIMIT + 2e-6
        assert abs(angle) < 0.1


@pytest.mark.slow
def test_the_truss_and_its_slope_match_enumeration(picture):
    script = example("truss")
    result, slope = script.main(picture, seeds=2)
    lighter, weight, heavier = script.by_enumeration(script.LOAD + np.array([-1, 0, 1]))
    assert weight - 0.02 <= result.fun <= weight + 1e-6
    assert slope > 0
    assert_allclose(slope, (heavier - lighter) / 2, rtol=0.05)


@pytest.mark.slow
def test_predictive_control_matches_slsqp_and_gains_by_its_warm_starts(picture):
    script = example("predictive_control")
    states, results = jax.device_get(script.main(picture))
    assert np.all(results.status == Status.CONVERGED)
    assert np.all(results.ineq <= 0)
    assert abs(states[-1, 0] - script.GOAL) < 0.1
    assert results.njev[1:].mean() < 0.8 * results.njev[0]
    at = jax.jit(lambda plan: script.model(plan, states[5]))
    limit = {"type": "ineq", "fun": lambda plan: -np.ravel(at(plan)[1])}
    bounds = np.column_stack([script.PROBLEM.lower, script.PROBLEM.upper])
    peer = minimize(
        lambda plan: at(plan)[0], np.zeros(script.HORIZON), bounds=bounds, constraints=limit, tol=1e-10
    )
    assert_allclose(results.fun[5], peer.fun, rtol=1e-7)


@pytest.mark.slow
def test_a_large_population_finds_what_a_small_one_misses(picture):
    script = example("large_population")
    swept, (small, large) = script.main(picture, seeds=4, members=(32, 1024))
    assert small <= 0.25 < 0.75 <= large
    assert_allclose(swept.results[-1].x, script.CENTRE, atol=0.02)
