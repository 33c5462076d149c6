"""Lengths whose kink lies on an equality."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import jaxal
from jaxal._base.pytree import split
from jaxal._problem.closures import model_of
from jaxal._problem.smoothing import smoothed

LENGTHS = {
    "sqrt": lambda x: jnp.sqrt(x[0] ** 2 + jnp.square(x[1])),
    "power": lambda x: jnp.sum(x**2.0) ** 0.5,
    "dot": lambda x: jnp.sqrt(x @ x + 1e-20),
    "norm": jnp.linalg.norm,
    "hypot": lambda x: jnp.hypot(x[0], x[1]),
}


def smooth(**constraints):
    problem = jaxal.Problem(jnp.sum, x0=np.zeros(2), **constraints)
    return smoothed(model_of(problem._functions, np.dtype(float), split(None, float)[1])[0])


@pytest.mark.parametrize("name", LENGTHS)
def test_a_length_that_an_equality_sets_against_a_variable_is_smoothed(name):
    model = smooth(eq=lambda x: 2 * LENGTHS[name](x) - x[0])
    assert model.at(np.array([3.0, 4]), [np.ones(()), np.array(12.0)]).eq[0] == pytest.approx(2 * 13 - 3)


@pytest.mark.parametrize(
    "constraints",
    [
        {"eq": lambda x: jnp.linalg.norm(x) - 0.01},
        {"eq": lambda x: x / jnp.linalg.norm(x) - x[0]},
        {"eq": lambda x: jnp.sqrt(1 + x[0] ** 2) - x[1]},
        {"eq": lambda x: jnp.sqrt(x[0]) - x[1]},
        {"eq": lambda x: jnp.floor(jnp.linalg.norm(x) - x[0])},
        {"ineq": lambda x: jnp.linalg.norm(x) - x[0], "eq": jnp.sum},
    ],
)
def test_other_roots_are_left_alone(constraints):
    assert smooth(**constraints) is None


@pytest.mark.slow
def test_a_signal_is_split_into_its_signs_by_fischer_and_burmeisters_function():
    rng = np.random.default_rng(0)
    mixing, wanted = rng.normal(size=(30, 30)), rng.normal(size=30)

    def cost(x):
        return jnp.sum((mixing @ (x[0] - x[1]) - wanted) ** 2) + jnp.sum((x + 2) ** 2)

    problem = jaxal.Problem(cost, x0=np.zeros((2, 30)), eq=lambda x: jnp.hypot(x[0], x[1]) - x[0] - x[1])
    _, residual = nnls(np.block([[mixing, -mixing], [np.eye(60)]]), np.append(wanted, np.full(60, -2)))
    result = jaxal.solve(problem, "local")
    assert (result.fun, result.status) == (pytest.approx(residual**2, rel=1e-6), jaxal.Status.CONVERGED)
