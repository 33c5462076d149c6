"""The report tells of failed evaluations, of runs that are copies, and of runs that disagree."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxal
from jaxal import Problem, Status


def wells(v, limit):
    """Many wells, the deepest at 4. Above `limit` a library's check fails."""
    x = eqx.error_if(v["x"], v["x"][0] > limit, "The solver ran out of steps.\nRaise max_steps.")
    return jnp.sum((x - 4) ** 2 / 10 - jnp.cos(2 * jnp.pi * x))


WELLS = Problem(wells, lower={"x": np.zeros(2)}, upper=5.0)


def solve(limit=9.0, **options):
    return jaxal.solve(WELLS, args=limit, **{"seeds": 4} | options)


def test_failures_are_counted_and_one_is_shown_with_its_message(tmp_path):
    result = solve(2.5)
    failures, lines = result.failures, str(result).splitlines()
    assert result.x["x"] == pytest.approx([2, 4], abs=0.02)
    assert 0 < failures.count < result.runs.nfev.sum() / 2
    assert failures.x["x"][0] > 2.5
    assert failures.message == "The solver ran out of steps. Raise max_steps."
    assert lines[2].startswith(f"The model failed in {failures.count:,} of ")
    assert f"x[0] = {failures.x['x'][0]:.6g}" in lines[2]
    assert lines[3] == f"It said: {failures.message}"
    result.save(tmp_path / "saved")
    assert str(jaxal.load(tmp_path / "saved")) == str(result)


def test_a_model_that_never_fails_gets_no_such_line_and_results_still_stack():
    result = solve()
    assert (result.failures.count, result.failures.message) == (0, "")
    assert np.isnan(result.failures.x["x"]).all()
    assert str(result).splitlines()[2] == ""
    both = jax.tree.map(lambda *leaves: np.stack(leaves), result, solve(2.5)).failures
    assert (both.count > 0).tolist() == [bool(message) for message in both.message] == [False, True]
    assert both.x["x"].shape == (2, 2)


def test_a_model_that_always_fails_is_given_up_soon():
    result = solve(-1.0)
    assert_array_equal(result.runs.status, Status.NOT_FINITE)
    assert np.all(result.runs.nfev < 4000)
    assert f"failed at all {result.failures.count:,} points" in str(result)
    assert "ran out of steps" in str(result)


def test_the_count_survives_a_checkpoint(tmp_path):
    whole = solve(2.5, checkpoint=tmp_path / "run").failures
    again = solve(2.5, checkpoint=tmp_path / "run").failures
    assert (again.count, again.message) == (whole.count, whole.message)
    assert_array_equal(again.x["x"], whole.x["x"])


def test_the_count_is_exact_and_is_there_under_jit():
    problem = Problem(lambda x: jnp.sqrt(x[0] - 2), lower=[1e-3], upper=1, log=True)
    method = jaxal.methods.hgpsal(local=None)
    count, x = jax.jit(lambda: dataclasses.astuple(jaxal.solve(problem, method, max_evals=70).failures)[:2])()
    assert count == 8 * 70
    assert 1e-3 <= x[0] <= 1


def test_runs_cut_off_in_the_search_from_x0_count_as_one():
    x0 = {"x": np.array([4.1, 3.9])}
    result = solve(x0=x0, max_evals=45)
    assert np.ptp(result.runs.fun) < 1e-6
    assert result.summary().agree == 1
    assert str(result).splitlines()[2] == (
        "4 runs were cut off with only what x0 led to, so they count as one; raise max_evals."
    )
    assert solve(x0=x0).summary().agree == 4


def test_runs_that_improve_on_x0_are_no_copies():
    result = solve(x0={"x": np.zeros(2)}, max_evals=1500)
    assert_array_equal(result.runs.status, Status.MAX_EVALS)
    assert result.summary().agree == 4


def test_a_repeated_seed_is_no_evidence():
    result = solve(seeds=[1, 1, 2])
    assert result.summary().agree == 2
    assert "same seed" in str(result).splitlines()[2]


@pytest.mark.parametrize(
    ("worse", "status", "words"),
    [
        (1, Status.CONVERGED, "3 of 4 found this value, so a better optimum may exist; try more seeds."),
        (3, Status.TIME_LIMIT, "1 of 4 found this value, so a better optimum is likely; raise time_limit."),
    ],
)
def test_disagreement_is_said_in_words(worse, status, words):
    result = solve()
    runs = result.runs._replace(fun=result.fun + (np.arange(4) < worse), status=np.full(4, status))
    assert str(dataclasses.replace(result, runs=runs)).splitlines()[2] == f"The runs disagree: {words}"
