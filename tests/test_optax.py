"""The optax local search, and "auto" on a thousand variables."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxal
from jaxal.local import Optax
from jaxal.outer import Safeguarded

N = 1000
TARGET = np.sin(np.arange(N))


def alone(**fields):
    return jaxal.Method(outer=Safeguarded(), local=Optax(**fields))


@pytest.mark.slow
def test_a_thousand_variables_with_active_bounds():
    problem = jaxal.Problem(
        lambda x: jnp.sum((x - TARGET) ** 2),
        lower=np.zeros(N),
        upper=np.ones(N),
        eq=lambda x: x.sum() - 100,
        ineq=lambda x: x @ x - 500,
    )
    shift = brentq(lambda shift: np.clip(TARGET - shift, 0, 1).sum() - 100, 0, 1)
    result = jaxal.solve(problem, seeds=2)
    assert np.all(result.runs.status == jaxal.Status.CONVERGED)
    assert_allclose(result.x, np.clip(TARGET - shift, 0, 1), atol=1e-5)


@pytest.mark.slow
def test_a_thousand_variables_on_a_sphere():
    # Each axis is a saddle point. The first is barred, so the second is the minimum.
    weights = np.concatenate([[1.0, 2.0], np.linspace(3, 100, N - 2)])
    problem = jaxal.Problem(
        lambda x: weights @ x**2,
        lower=-np.ones(N),
        upper=2 * np.ones(N),
        eq=lambda x: x @ x - 1,
        ineq=lambda x: x[0] ** 2 - 0.25,
    )
    result = jaxal.solve(problem, seeds=2)
    assert np.all(result.runs.feasible)
    assert_allclose(result.runs.fun, 1.75, atol=1e-5)


@pytest.mark.slow
def test_a_thousand_variables_of_maximum_entropy():
    levels = np.linspace(0, 1, N)
    problem = jaxal.Problem(
        lambda x: -jnp.sum(jax.scipy.special.xlogy(x, x)),
        lower=np.zeros(N),
        upper=np.ones(N),
        eq=lambda x: [x.sum() - 1, levels @ x - 0.3],
        maximize=True,
    )

    def gibbs(beta):
        return np.exp(-beta * levels) / np.exp(-beta * levels).sum()

    best = gibbs(brentq(lambda beta: levels @ gibbs(beta) - 0.3, 0, 10))
    result = jaxal.solve(problem, seeds=2)
    assert np.all(result.runs.feasible)
    assert_allclose(result.runs.fun, -best @ np.log(best), atol=1e-4)


def bowl(x):
    return (x[0] - 2.4) ** 2 + 5 * (x[1] - x[0] / 4) ** 2 + (x[2] + 1) ** 2


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.chain(optax.add_noise(0.0, 1.0, key=0), optax.adam(0.05)),
        optax.chain(optax.clip(1), optax.lookahead(optax.sgd(0.1), 5, 0.5)),
    ],
)
def test_other_optimisers_in_float32(optimizer):
    problem = jaxal.Problem(bowl, lower=np.zeros(3, np.float32), upper=np.full(3, 5, np.float32))
    result = jaxal.solve(problem, alone(optimizer=optimizer), seeds=2)
    assert result.x.dtype == np.float32
    assert_allclose(result.x, [2.4, 0.6, 0], atol=3e-3)


def test_integers_are_relaxed_and_rounded():
    problem = jaxal.Problem(bowl, lower=[-50, -50, 0], upper=[50, 50, 5], integer=[True, False, False])
    result = jaxal.solve(problem, alone(), seeds=4)
    assert_allclose(result.runs.x, np.tile([2, 0.5, 0], (4, 1)), atol=1e-6)


def test_a_black_box_sees_only_counted_points_of_the_box():
    seen = []

    def objective(x):
        seen.append(x)
        return bowl(x)

    problem = jaxal.Problem(objective, lower=[0, 0, 0], upper=[5, 5, 5], traceable=False)
    result = jaxal.solve(problem, alone(optimizer=optax.lbfgs()), seeds=1, max_evals=300)
    assert len(seen) == result.nfev <= 300
    assert 0 <= np.min(seen) <= np.max(seen) <= 5
    assert_allclose(result.x, [2.4, 0.6, 0], atol=1e-5)


def test_equal_objects_share_a_compilation_and_mistakes_are_named():
    assert jax.tree.structure(alone()) == jax.tree.structure(alone(max_iterations=5))
    with pytest.raises(TypeError, match=r"optax\.adam\(0\.01\)"):
        Optax(optimizer=optax.adam)
