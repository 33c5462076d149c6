"""Variables with no bound, first guesses that give the structure, and objectives with no limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sweeps import slow_but

import jaxal
from jaxal import Problem, Status
from jaxal._prepare import prepare


def bowl(x, data):
    """A bowl at data[:2] if data[2] is 1, and a slope without end if it is 0. x[2] does not matter."""
    return data[2] * jnp.sum((x[:2] - data[:2]) ** 2) + (data[2] - 1) * x[1]


OPEN = Problem(bowl, lower=[0, -np.inf, -np.inf], upper=np.inf, ineq=lambda x, data: 1 - x[0])


@pytest.mark.parametrize(
    "method", slow_but(["auto", "cmaes", "em", "fish", "hgpsal", "ied", "lude"], "auto", "hgpsal")
)
def test_every_method_reaches_far_beyond_the_first_sample(method):
    result = jaxal.solve(OPEN, method, args=np.array([-3.0, -700, 1]), seeds=2)
    assert result.success
    assert_allclose(result.runs.x[:, :2], [[1, -700]] * 2, atol=1e-6 if method == "auto" else 0.05)
    assert np.all(np.abs(result.runs.x[:, 2]) < 1e6)
    assert "bound" not in str(result)
    assert result.summary().agree >= 1


@pytest.mark.parametrize("method", ["auto", "hgpsal"])
def test_an_objective_without_limit_is_no_success(method):
    result = jaxal.solve(OPEN, method, args=np.array([0.0, 0, 0]), seeds=2)
    assert_array_equal(result.runs.status, Status.UNBOUNDED)
    assert result.feasible
    assert not result.success
    assert "without limit" in result.message


@pytest.mark.slow
def test_a_first_guess_gives_the_structure_and_bounds_may_be_left_out():
    guess = {"a": np.ones((2, 2)), "b": 3.0}
    problem = Problem(lambda x: jnp.sum((x["a"] + 1) ** 2) + (x["b"] + 5) ** 2, x0=guess, lower={"a": 0})
    assert problem.lower["b"] == -np.inf
    assert_array_equal(problem.upper["a"], np.full((2, 2), np.inf))
    assert problem.x0["b"] == 3
    result = jaxal.solve(problem, seeds=1)
    assert_allclose([*result.x["a"].ravel(), result.x["b"]], [0, 0, 0, 0, -5], atol=1e-6)
    assert jaxal.solve(problem, seeds=1, target=80).x["b"] != -5
    with pytest.raises(TypeError, match="lower, upper or x0"):
        Problem(jnp.sum)


@pytest.mark.slow
def test_grids_without_a_lower_bound_begin_at_zero():
    problem = Problem(
        lambda x: jnp.sum((x - jnp.array([-123.4, -55.3, 77.2])) ** 2),
        lower=[-np.inf, -np.inf, 0.25],
        upper=[np.inf, 0.7, np.inf],
        integer=[True, False, False],
        step=[0, 0.5, 2],
    )
    assert_array_equal(jaxal.solve(problem, seeds=2).runs.x, [[-123, -55.5, 76.25]] * 2)


@pytest.mark.slow
def test_traced_bounds_may_be_infinite_and_the_answer_has_derivatives():
    def answer(lower, centre):
        problem = Problem(lambda x, c: jnp.sum((x - c) ** 2), lower=lower, upper=np.inf)
        return jaxal.solve(problem, args=centre, seeds=1).x

    by_lower, by_centre = jax.jit(jax.jacfwd(answer, (0, 1)))(jnp.array([2, -np.inf]), jnp.array([0, -50.0]))
    assert_allclose(by_lower, [[1, 0], [0, 0]], atol=1e-8)
    assert_allclose(by_centre, [[0, 0], [0, 1]], atol=1e-8)


def test_a_black_box_needs_no_bounds():
    result = jaxal.minimize(lambda x: (x[0] - 300) ** 2 + (x[1] + 2) ** 2, [(None, None), (0, None)], rng=0)
    assert_allclose(result.x, [300, 0], atol=1e-4)


WEIGHTS = np.linspace(1, 2, 12)


def concave(x, data):
    """Least at a far vertex, -2000 size², and with a local optimum at 0. The limit may be bent."""
    size, bend = data
    return (
        jnp.sum(30 * size * x - x**2 / 2),
        WEIGHTS @ x + bend * (x @ x) / (100 * size) - 100 * size * (1 + bend),
        None,
    )


@pytest.mark.parametrize(("size", "bend"), [(1, 0), (1e4, 0), (30, 1)])
def test_a_missing_bound_is_no_worse_than_a_huge_one(size, bend):
    problem = Problem.from_model(concave, lower=np.zeros(12))
    result = jaxal.solve(problem, args=np.array([size, bend], float), seeds=3, max_evals=200_000)
    assert_allclose(result.runs.fun, -2000 * size**2, rtol=1e-6)


def test_linear_rows_imply_bounds_along_a_chain_and_others_do_not():
    def limits(x, top):
        return [x[0] - x[1], x[1] - 2 * x[2], x[2] - top, x[3] ** 2 - 1, jnp.abs(x[3]) - 4, jnp.log(x[3])]

    problem = Problem(lambda x, _: x[0], lower=[0, *[-np.inf] * 4], ineq=limits, eq=lambda x, _: x[4] + x[2])
    expected = [0, 0, 0, -1e6, -3e3], [6e3, 6e3, 3e3, 1e6, 0]
    assert_allclose(prepare(problem, args=3.0).inputs.extent, expected, atol=1e-6)
    assert_allclose(jax.jit(lambda top: prepare(problem, args=top).inputs.extent)(3.0), expected, atol=1e-6)
    assert_allclose(prepare(problem, args=-1.0).inputs.extent.upper[:3], 1e6)  # nothing is feasible
