"""hgpsal, lude and ied at the edges: the smallest population, one variable, flat or bad values, float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxal
from jaxal import Status

pytestmark = pytest.mark.parametrize("name", ["hgpsal", "lude", "ied"])


def line(x, args):
    return args["curvature"] * (x[0] - 0.3) ** 2 + args["offset"], args["least"] - x[0], None


def smallest(name, *, curvature=1.0, offset=0.0, least=0.5, upper=1.0):
    """Runs of two members on one variable. The numbers are traced, so all share one compilation."""
    problem = jaxal.Problem.from_model(line, lower=[0.25], upper=[upper])
    args = {"curvature": curvature, "offset": offset, "least": least}
    method = getattr(jaxal.methods, name)(population_size=2)
    return jaxal.solve(problem, method, seeds=3, args=args, max_evals=100_000)


def test_two_members_solve_a_problem_of_one_variable(name):
    runs = smallest(name).runs
    assert runs.feasible.all()
    assert_allclose(runs.x, 0.5, atol=1e-3)


def test_equal_merits_end_the_run(name):
    runs = smallest(name, curvature=0.0, offset=2.0, least=-1.0).runs
    assert_array_equal(runs.fun, 2)
    assert_array_equal(runs.status, Status.CONVERGED)


def test_members_with_no_room_to_differ_end_the_run(name):
    runs = smallest(name, least=0.0, upper=np.nextafter(0.25, 1)).runs
    assert_allclose(runs.x, 0.25)
    assert_array_equal(runs.status, Status.CONVERGED)


@pytest.mark.parametrize("offset", [np.nan, np.inf, -np.inf])
def test_a_model_that_is_never_finite_is_a_status(name, offset):
    runs = smallest(name, offset=offset).runs
    assert_array_equal(runs.status, Status.NOT_FINITE)
    assert ((runs.x >= 0.25) & (runs.x <= 1)).all()


def test_an_infeasible_problem_gives_its_least_violation(name):
    result = smallest(name, least=1.5)
    assert_array_equal(result.runs.status, Status.INFEASIBLE)
    assert_allclose(result.runs.violation, 0.5, atol=1e-6)
    assert np.isfinite(result.multipliers.ineq).all()


def test_bounds_alone_in_float32_with_a_fixed_and_a_stepped_variable(name):
    def rastrigin(x):
        return jnp.sum((x - 1) ** 2 + 10 * (1 - jnp.cos(2 * np.pi * (x - 1))))

    with jax.enable_x64(False):
        problem = jaxal.Problem(rastrigin, lower=[-5, -5, 2, -5], upper=[5, 5, 2, 5], step=[0, 0, 0, 0.25])
        runs = jax.device_get(jaxal.solve(problem, name, seeds=3).runs)
    assert runs.x.dtype == runs.fun.dtype == np.float32
    assert_array_equal(runs.x[:, 2:], [[2, 1]] * 3)
    assert_allclose(runs.x[:, :2], 1, atol=1e-3)
    assert_array_equal(runs.status, Status.CONVERGED)
