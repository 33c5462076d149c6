"""The default method on problems that take it many evaluations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers import assert_all_reach
from sweeps import slow_but

import jaxal
from jaxal import Problem, Status, solve


@pytest.mark.slow
def test_an_assignment_problem_of_binaries_under_equalities():
    from scipy.optimize import linear_sum_assignment

    cost = np.random.default_rng(0).uniform(size=(5, 5))
    problem = Problem(
        lambda x: jnp.sum(cost * x),
        lower=np.zeros((5, 5)),
        upper=np.ones((5, 5)),
        eq=lambda x: [x.sum(axis=0) - 1, x.sum(axis=1) - 1],
        integer=True,
    )
    result = solve(problem, seeds=4, max_evals=50_000)
    assert_all_reach(result, cost[linear_sum_assignment(cost)].sum(), 1e-12)
    assert set(np.unique(result.runs.x)) == {0, 1}


@pytest.mark.slow
def test_general_integers_under_equalities():
    """Their optima lie several steps from the relaxation's, beyond any rounding of it."""
    from scipy.optimize import milp

    problem = Problem(
        lambda x, data: data[0] @ x,
        lower=[0] * 14,
        upper=[6] * 14,
        eq=lambda x, data: data[1] @ x - data[2],
        integer=True,
    )
    rng = np.random.default_rng(5)
    for _ in range(3):
        cost, rows = rng.uniform(-5, 10, 14), rng.integers(0, 9, (3, 14)).astype(float)
        totals = rows @ rng.integers(0, 6, 14)
        answer = milp(cost, constraints=(rows, totals, totals), bounds=(0, 6), integrality=1).fun
        assert_all_reach(solve(problem, seeds=4, args=(cost, rows, totals)), answer, 1e-6)

    easy = solve(
        problem, seeds=4, args=(np.arange(1.0, 15), np.eye(3, 14) + np.eye(3, 14, 3), np.full(3, 8.0))
    )
    assert_all_reach(easy, 6 * (1 + 2 + 3) + 2 * (4 + 5 + 6), 1e-6)
    assert np.all(easy.runs.status == Status.CONVERGED)


@pytest.mark.slow
def test_a_convex_problem_of_twenty_integers_stops_long_before_its_budget():
    rng = np.random.default_rng(0)
    centre, weights = rng.uniform(1, 4, 20), rng.uniform(1, 2, 20)
    problem = Problem(
        lambda x: jnp.sum(weights * (x - centre) ** 2),
        lower=[0] * 20,
        upper=5,
        ineq=lambda x: x.sum() - 40,
        integer=True,
    )
    rises = np.diff(weights[:, None] * (np.arange(6.0)[None] - centre[:, None]) ** 2).ravel()
    answer = weights @ centre**2 + np.sort(rises)[:40].clip(max=0).sum()
    result = solve(problem, seeds=4, max_evals=2_000_000)
    assert_all_reach(result, answer, 1e-9)
    assert np.all(result.runs.nfev < 250_000)


@pytest.mark.slow
def test_twenty_variables_in_order():
    """Each must find a well of its own, and a start whose variables tie sends several into one.

    Rounding decides which runs succeed, so this counts them. Nearly all do, and about half if random
    starts are not reflected into the order.
    """
    wells = np.linspace(1, 99, 20)
    problem = Problem(
        lambda x: -jnp.sum(jnp.tanh(2 * jnp.sum(jnp.exp(-((x[:, None] - wells[None]) ** 2) / 8), axis=0))),
        lower=np.zeros(20),
        upper=100,
        ineq=lambda x: x[:-1] - x[1:],
    )
    target = float(problem.evaluate(wells).fun) + 0.01  # an empty well costs 0.3
    runs = solve(problem, seeds=32, target=target, max_evals=20_000).runs
    assert np.sum(runs.status == Status.TARGET_REACHED) >= 25


@pytest.mark.slow
def test_a_constraint_that_the_first_population_never_violates_may_be_in_any_units():
    g02, best = jaxal.problems.get("g02"), jaxal.problems.info("g02").best_fun

    def model(x):
        fun, ineq, _ = g02.evaluate(x)
        return fun, 1e-4 * ineq, None

    problem = Problem.from_model(model, lower=g02.lower, upper=g02.upper)
    assert_all_reach(solve(problem, seeds=5, ineq_tol=0, target=best + 1e-4), best, 1e-4)


# Many optima; a jump; scales from 1 to 1e10.
@pytest.mark.parametrize("name", slow_but(["g02", "g17", "g22"], "g17"))
def test_the_hard_cec2006_problems(name):
    best = jaxal.problems.info(name).best_fun
    result = solve(jaxal.problems.get(name), seeds=5, eq_tol=1e-4, ineq_tol=0, target=best + 1e-4)
    assert_all_reach(result, best, 1e-4)
    assert np.all(result.runs.status == Status.TARGET_REACHED)


@pytest.mark.slow
def test_answers_keep_clear_of_the_edge_of_the_band():
    """Terms of 1e4 cancel in g21, so a point on the very edge is infeasible when computed another way."""
    problem = jaxal.problems.get("g21")
    runs = solve(problem, seeds=30, eq_tol=1e-4).runs
    assert np.all(runs.feasible)
    off = np.abs(jax.vmap(problem.evaluate)(runs.x).eq).max(axis=1)
    assert np.median(off) < 1e-4 - 2e-11


@pytest.mark.slow
def test_g20_is_infeasible():
    result = solve(jaxal.problems.get("g20"), seeds=2, eq_tol=1e-4, max_evals=150_000)
    assert result.status == Status.INFEASIBLE
    _, ineq, eq = jaxal.problems.get("g20").evaluate(result.x)
    np.testing.assert_allclose(result.violation, max(ineq.max(), np.abs(eq).max()), rtol=1e-9)
    assert result.violation < 0.1
