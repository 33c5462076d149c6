"""Exact constraints and a true status at a degenerate optimum: on a kink, pinched, or one of several."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from one_step import point, search_of

import jaxal
from jaxal import Problem, Status
from jaxal._run import verification
from jaxal._run.hidden_kinks import is_on_kink
from jaxal._run.local import Certificate
from jaxal.parts import Multipliers

TOL = 1e-6


def task_of(problem):
    return dataclasses.replace(search_of(problem)[0]._task, exact=np.array([True, True]))


def record(old, end, prices, best, task, *, optimal=True):
    prices = Multipliers(jnp.array(prices), jnp.zeros(0))
    new = Certificate(point=end, size=jnp.abs(end.fun), optimal=jnp.array(optimal), is_aimed=jnp.array(True))
    return verification.record(
        old or verification.nothing(task.blank(end.x)), new, prices, prices, best, task
    )


@pytest.fixture(scope="module")
def task():
    return task_of(Problem(jnp.sum, lower=[0, 0], upper=9, ineq=lambda x: x))


def test_an_exact_point_outlasts_a_mirror_image_of_the_best(task):
    exact, best = point(1.0, [0, -1], []), point(1 - 100 * TOL, [TOL, -1], [])
    verified = record(None, exact, [100.0, 0], best, task)
    mirrored = point(best.fun - 1e-15, [-1, TOL], [])
    verified = record(verified, mirrored, [0, 100.0], mirrored, task)
    assert verification.answer(verified, mirrored, task).fun == 1
    assert verification.is_verified(verified, mirrored, task)

    better = point(0.99, [-1, TOL], [])
    assert verification.answer(verified, better, task).fun == 0.99
    assert verification.needs_polish(verified, better, task)


@pytest.mark.parametrize(("loss", "is_answer"), [(300 * TOL, True), (1e-2, False)])
def test_exactness_on_a_kink_may_cost_more_than_one_side_says(task, loss, is_answer):
    best = point(1.0, [TOL, -1], [])
    verified = record(None, point(1 + loss, [0, -1], []), [100.0, 0], best, task, optimal=False)
    assert (verification.answer(verified, best, task).violation == 0) == is_answer


def test_a_violation_of_rounding_is_not_charged_as_the_tolerance(task):
    best = point(1 - 1e-8, [-1e-8, 1e-8], [])
    verified = record(None, point(1.0, [1e-16, -1e-16], []), [21.0, 20], best, task)
    assert verification.is_verified(verified, best, task)
    assert verification.answer(verified, best, task).fun == 1


def eigenvalues(x):
    return jnp.linalg.eigvalsh(jnp.array([[x[0], x[1]], [x[1], -x[0]]]))


@pytest.mark.parametrize(
    ("options", "x", "expected"),
    [
        ({"fun": jnp.linalg.norm}, [1e-9, 0], True),
        ({"fun": jnp.linalg.norm}, [0.1, 0], False),
        ({"fun": lambda x: jnp.sqrt(1 + x @ x)}, [0, 0], False),
        ({"fun": jnp.sum, "ineq": eigenvalues}, [0, 0], True),
        ({"fun": jnp.sum, "ineq": lambda x: eigenvalues(x) - 1}, [0, 0], False),
    ],
)
def test_a_hidden_kink_counts_only_where_it_is_and_binds(options, x, expected):
    problem = Problem(options["fun"], lower=[-1, -1], upper=1, ineq=options.get("ineq"))
    assert (
        jax.jit(lambda x: is_on_kink(x, task_of(problem), jnp.array(True)))(jnp.array(x, float)) == expected
    )


@pytest.mark.slow
def test_a_polish_on_a_kink_lands_inside():
    def ineq(x):  # `where` hides the kink from the search that rounds them
        return jnp.where(x[0] > x[1], x[0], x[1]) + x[2] ** 2 - 1

    problem = Problem(lambda x: -x[0] - 2 * x[1] - x[2], lower=[-3, -3, -3], upper=3, ineq=ineq)
    result = jaxal.solve(problem, seeds=4)
    assert_array_equal(result.runs.violation, 0)
    assert_allclose(result.runs.fun, -3 - 1 / 12, rtol=1e-5)

    # A run that is cut off before its polish does not set the column that the headline is read against.
    cut = result.runs._replace(fun=result.runs.fun - 1e-3 * (result.runs.fun == result.runs.fun.max()))
    assert dataclasses.replace(result, runs=cut).summary().best == result.fun


@pytest.mark.slow
def test_binaries_that_pinch_their_constraints_are_no_stall():
    """The incremental form of a piecewise linear cost, whose pieces fill in order."""
    slopes = np.array([[31.0, 14, 6], [12, 37, 9]]) * 20

    def ineq(x):
        return [x["filled"][:, 1:] - x["full"], x["full"] - x["filled"][:, :-1]]

    problem = Problem(
        lambda x: jnp.sum(slopes * x["filled"]),
        lower={"filled": np.zeros((2, 3)), "full": np.zeros((2, 2))},
        upper=1,
        integer={"filled": False, "full": True},
        ineq=ineq,
        eq=lambda x: 20 * x["filled"].sum() - 73,
    )
    result = jaxal.solve(problem, seeds=2)
    assert_array_equal(result.runs.status, Status.CONVERGED)
    assert_allclose(result.runs.fun, 20 * (31 + 14 + 6) + 13 * 12, rtol=1e-10)
    assert np.abs(result.multipliers.ineq).max() < 1e4
