"""The plans that no other file solves from end to end, each against a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from answers import assert_all_reach
from numpy.testing import assert_allclose

import jaxal
from jaxal import Problem, Status


@pytest.mark.slow
def test_a_problem_too_dense_to_factorise():
    """The equalities fix all but the mean, and each of them holds every variable."""
    centre, offsets = np.random.default_rng(0).normal(size=(2, 8000))
    offsets -= offsets.mean()
    problem = Problem(
        lambda x: jnp.sum((x - centre) ** 2), x0=np.zeros(8000), eq=lambda x: x - x.mean() - offsets
    )
    method = jaxal.methods.auto(population_size=4)
    assert jaxal.explain(problem, method).search.choice == "Optax"
    result = jaxal.solve(problem, method, seeds=1)
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, offsets + centre.mean(), atol=1e-5)


@pytest.mark.slow
def test_branch_and_cut_around_the_interior_point_search():
    """Five of 30 plants may open. Each earns most at the logarithm of its price, whatever the others do."""
    rng = np.random.default_rng(0)
    prices, fees = rng.uniform(1.5, 2.5, 30), rng.uniform(0, 0.1, 30)

    def model(x):
        output, is_open = x.reshape(2, 30)
        cost = jnp.sum(jnp.expm1(output) - prices * output + fees * is_open)
        return cost, [output - is_open, is_open.sum() - 5.5], None

    costs = prices - 1 - prices * np.log(prices) + fees
    is_open = costs <= np.sort(costs)[4]
    least = costs[is_open].sum()
    problem = Problem.from_model(model, lower=np.zeros(60), upper=1, integer=np.arange(60) >= 30)
    method = jaxal.methods.auto(max_dense=55)
    plan = jaxal.explain(problem, method)
    assert (plan.search.choice, plan.branching.choice) == ("InteriorPoint", "branch and cut")
    result = jaxal.solve(problem, method, seeds=1, target=least + 1e-7, max_evals=20_000)
    assert_all_reach(result, least, 1e-4)
    assert_allclose(result.x, np.r_[np.log(prices) * is_open, is_open], atol=1e-3)


@pytest.mark.slow
def test_the_interior_point_search_in_logarithms():
    """A geometric programme whose variables lie twelve decades apart, and one of them on its bound."""
    problem = Problem(
        lambda x: x[0] / 1e-7 + x[1] / 1e5 + x[2],
        lower=[1e-12, 1e-3, 0.1],
        upper=[1, 1e9, 7],
        ineq=lambda x: 0.04 / (x[0] * x[1]) - 1,
        log=True,
    )
    plan = jaxal.explain(problem, "local")
    assert (plan.search.choice, plan.logarithms.choice) == ("InteriorPoint", "3 of 3 variables")
    result = jaxal.solve(problem, "local")
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, [2e-7, 2e5, 0.1], rtol=1e-6)
    assert result.multipliers.ineq[0] == pytest.approx(2)


def creased(x, depth):
    """The distance from (1, 2, 3) within a ball, with a crease that the trace does not show to be convex."""
    gap = x[0] - x[1]
    crease = jnp.where(gap > 0, 2 * gap, -3 * gap)
    return jnp.sum((x - jnp.arange(1, 4)) ** 2) + depth * crease, x @ x - 9, None


CREASED = Problem.from_model(creased, lower=[-4] * 3, upper=4)


def solve_wide(depth, x0=(0.0, 1, 0), multiplier=np.nan, **options):
    """One compilation serves every call. A multiplier of NaN is no warm start."""
    start = {"x0": np.array(x0), "multipliers": ([multiplier], [])}
    return jaxal.solve(CREASED, args=depth, seeds=8, devices=1, **start, **options)


@pytest.mark.slow
def test_the_wide_forms_finisher_lands_on_a_crease():
    """About half the runs do so within this budget. With the Newton searches alone they stay 1e-5 away."""
    assert jaxal.explain(CREASED, args=1.0, devices=1).finisher.choice == "SQP"
    result = solve_wide(1.0, max_evals=60_000)
    assert result.feasible
    assert_allclose(result.x, np.array([1, 1, 2]) * np.sqrt(1.5), atol=1e-5)
    # The tolerance on the ball is worth 2e-7.
    assert -3e-7 < result.fun - (np.sqrt(13.5) - 3) ** 2 - 0.5 < 1e-8


def test_the_wide_form_starts_warm():
    nearest, multiplier = np.arange(1, 4) * 3 / np.sqrt(14), np.sqrt(14) / 3 - 1
    cold, warm = (
        solve_wide(0.0, 0.99 * nearest, given, max_evals=60).runs.fun - (np.sqrt(14) - 3) ** 2
        for given in (np.nan, multiplier)
    )
    assert np.all(np.abs(warm) < 1e-8)
    assert np.median(cold) > 1e-6
