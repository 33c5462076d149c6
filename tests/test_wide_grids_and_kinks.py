"""Dives and smoothed kinks, in the form that "auto" takes on an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxal
from jaxal import Problem, Status
from jaxal._prepare import plan_call
from jaxal.local._newton import dive, kinks


def test_a_dive_rounds_up_before_it_rounds_down_and_ends_by_fixing_all():
    space = Problem(jnp.sum, lower=np.zeros(4), upper=5, step=[1, 1, 0.5, 0])._space()
    x = np.array([[0.1, 0.1, 0.01, 0.3], [0.7, 2.1, 1.99, 0], [1.2, 1.05, 3.0, 0], [0.3, 0.3, 0.3, 0.3]])
    leans, is_open = np.zeros((4, 4)), np.tile(space.step[:, None] > 0, 4)
    leans[0, 3] = 0.3
    values, chosen = jax.jit(dive._roundings)(space, x, leans, is_open)
    assert_array_equal(chosen.T, [[0, 1, 0, 0], [0, 1, 1, 0], [1, 1, 1, 0], [1, 0, 0, 0]])
    assert_array_equal(values[:3].T, [[0, 1, 1], [0, 2, 1], [0, 2, 3], [1, 0, 0]])


def widened(objective):
    return kinks.widened(plan_call(Problem(objective, lower=[0, 0], upper=3), "hgpsal").plan.model)


def test_the_width_of_convex_kinks_is_one_more_variable():
    model = widened(lambda x: jnp.maximum(x[0], x[1]))
    assert model.at(np.array([4.0, 1, 4]), [1.0]).fun == (4 + 1 + 5) / 2
    assert widened(lambda x: jnp.minimum(x[0], x[1])) is None
    assert widened(lambda x: jnp.sort(jnp.maximum(x, 1))[-1]).size == 3


def test_the_width_has_a_price_only_if_the_lagrangian_falls_with_it():
    slopes = np.array([[1.0, 1], [-1, -1]])[:, None]
    assert_array_equal(kinks.price(slopes, np.array([[0.5, 3]])), [[0, 4]])


def plants(x, demand):
    """Plants that make nothing unless they are built, so that a closed one leaves its rows no interior."""
    built, made = x[:3], x[3:]
    cost = built @ np.array([5.0, 3, 4]) + made @ np.array([1.0, 2, 1.5]) + jnp.abs(made[0] - made[1] - 1)
    return cost, made - 4 * built, made.sum() - demand


@pytest.mark.slow
def test_integers_beside_a_kink():
    problem = Problem.from_model(
        plants, lower=np.zeros(6), upper=[1, 1, 1, 9, 9, 9], integer=np.arange(6) < 3
    )
    plan = jaxal.explain(problem, args=6.0, devices=1)
    assert plan.branching.choice == "dives"
    assert "kinks smoothed" in plan.derivatives.choice
    result = jaxal.solve(problem, args=6.0, seeds=2, devices=1)
    assert_array_equal(result.runs.status, Status.CONVERGED)
    assert_allclose(result.runs.x, [[1, 1, 0, 3.5, 2.5, 0]] * 2, atol=1e-7)
    assert_allclose(result.multipliers.eq, -1.5, rtol=1e-4)
    too_much = jaxal.solve(problem, args=13.0, seeds=2, devices=1, max_evals=20_000)
    assert_array_equal(too_much.runs.status, Status.INFEASIBLE)


@pytest.mark.parametrize(("size", "branching"), [(35, "dives"), (36, "branch and bound")])
def test_a_larger_problem_keeps_its_trees(size, branching):
    problem = Problem(lambda x: jnp.sum((x - 0.4) ** 2), lower=np.zeros(size), upper=3, integer=True)
    assert jaxal.explain(problem, devices=1).branching.choice == branching
