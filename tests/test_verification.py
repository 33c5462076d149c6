"""Exact constraints under the default tolerances, the check of the KKT conditions, and first multipliers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxal
from jaxal import Problem, Status
from jaxal._prepare import prepare
from jaxal._run.loop import Run


@jax.custom_jvp
def tilted(x, tilt):
    """The identity, with a derivative that is wrong by `tilt`."""
    return x


tilted.defjvp(lambda given, tangents: (given[0], tangents[0] + given[1] * tangents[0][::-1]))


def model(x, data):
    tilt, unit = data
    u, v = tilted(x, tilt)
    return (u - 2) ** 2 + (v - 1) ** 2, unit * (x[0] ** 2 / 4 + x[1] ** 2 - 1), None


ELLIPSE = Problem.from_model(model, lower=[-5, -5], upper=5)
LEAST = 0.3111186587  # on the ellipse, at (1.6650, 0.5540)


def solve(tilt=0.0, unit=1.0, **options):
    return jaxal.solve(ELLIPSE, args=(tilt, unit), history=True, **{"seeds": 4} | options)


@pytest.mark.parametrize("unit", [1.0, 1e-5, 1e5])
def test_the_default_tolerance_is_not_used_up_in_any_units(unit):
    result = solve(unit=unit)
    assert_array_equal(result.runs.status, Status.CONVERGED)
    assert_array_equal(result.runs.violation, 0)
    assert_allclose(result.runs.fun, LEAST, rtol=1e-8)
    assert result.multipliers.ineq[0] * unit == pytest.approx(0.804895, rel=1e-4)
    assert_array_equal(result.history.fun[:, -1], result.runs.fun)


def test_a_tolerance_that_is_given_is_used_up():
    result = solve(ineq_tol=1e-6)
    assert result.status == Status.CONVERGED
    assert result.fun == pytest.approx(LEAST - 0.804895e-6, rel=1e-8)


def test_a_target_that_only_the_tolerance_reaches_is_met():
    result = solve(target=LEAST - 1e-7)
    assert result.status == Status.TARGET_REACHED
    assert result.fun <= LEAST - 1e-7


def test_a_wrong_derivative_is_never_called_converged():
    result = solve(tilt=0.9)
    assert_array_equal(result.runs.status, Status.STALLED)
    assert "custom derivatives" in str(result).splitlines()[1]


def test_the_first_search_is_from_x0():
    assert solve(x0=[1.6, 0.5], max_evals=70, seeds=1).fun == pytest.approx(LEAST, rel=1e-5)


def test_the_report_says_when_few_runs_agree():
    result = solve()
    assert "better optimum" not in str(result)
    scattered = dataclasses.replace(result, runs=result.runs._replace(fun=result.fun + np.arange(4.0)))
    assert "1 of 4" in str(scattered).splitlines()[2]
    assert "better optimum is likely" in str(scattered).splitlines()[2]


@pytest.mark.parametrize("name", ["auto", "em", "fish", "hgpsal", "ied", "lude"])
def test_every_outer_rule_starts_from_the_given_multipliers(name):
    problem = Problem(jnp.sum, lower=[0, 0], upper=1, ineq=lambda x: 1e6 * x, eq=jnp.prod, maximize=True)
    job = prepare(problem, name, multipliers=([-2, 0], [3]))
    run = Run(job.plan, job.inputs)
    found = jax.jit(lambda: job.method.outer.multipliers(run._generation(run.init(jnp.uint32(0))).outer))()
    assert_allclose(np.concatenate(found), [2, 0, -3], atol=1e-12)
