"""Derivatives of a solve, against closed forms and differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxal
from jaxal import _prepare
from jaxal._result.job import assemble
from jaxal._run.evaluation import Failed, Task
from jaxal._run.protocols import Multipliers
from jaxal._run.state import Outcome
from jaxal._sensitivity import rule

NAN = np.nan


def bowl(x, p):
    return (x[0] - 5) ** 2 / 2 + (x[1] - 2) ** 2 / 2


CAPPED = jaxal.Problem(bowl, lower=[-10, -10], upper=[20, 20], ineq=lambda x, p: [x[0] - 1 - p, x[1] - 10])


def ending_at(points, problem, args):
    """The result of runs that end at `points` with no multipliers, which spares compiling a solver."""

    def run(plan, inputs, seeds):
        task = Task(plan.model, inputs.args, inputs.space, inputs.eq_tol, inputs.ineq_tol, inputs.max_evals)
        _, best = task.evaluate(task.open_ledger(history=False), jnp.asarray(points), True, relaxed=False)
        counts = jnp.ones(len(seeds), jnp.int32)
        multipliers, failed = Multipliers(0 * best.ineq, 0 * best.eq), Failed(0 * counts, NAN * best.x)
        return Outcome(best, multipliers, counts, counts, counts, counts, None, failed, counts < 0, None)

    job = _prepare.prepare(problem, seeds=len(points), args=args)
    return assemble(job, rule.traced_outcomes(job, run))


def rates(problem, mode=jax.jacrev):
    """A function of one point and `args` that gives the derivatives of `fun` and then `x`."""

    def answer(point, args):
        result = ending_at(point[None], problem, args)
        return jnp.append(result.fun, result.x)

    return jax.jit(mode(answer, 1))


def test_active_slack_degenerate_and_infeasible():
    def answer(p):
        result = jaxal.solve(CAPPED, args=p, seeds=2)
        return jnp.concatenate([result.fun[None], result.x, result.ineq, result.multipliers.ineq])

    found = jax.jit(jax.vmap(jax.jacrev(answer)))(jnp.array([1, 3.999, 4.001, 6, 4, -20]))
    below, above = [1, 0, 0, 0, -1, 0], [0, 0, 0, -1, 0, 0, 0]
    expected = [[-3, *below], [-0.001, *below], above, above, [0, *[NAN] * 6], [NAN] * 7]
    assert_allclose(found, expected, atol=1e-5)


def test_a_derivative_free_maximum_against_differences():
    def best(p):
        problem = jaxal.Problem(
            lambda x: p[0] * x["a"] + jnp.sum(x["b"]) + x["k"] * (2.6 - x["k"] / 2),
            lower={"a": -2, "b": [-2, -2], "k": 0},
            upper={"a": 2, "b": jnp.stack([2, p[1]]), "k": 5},
            ineq=lambda x: x["a"] ** 2 + jnp.sum(x["b"] ** 2) - p[2],
            integer={"k": True},
            maximize=True,
        )
        result = jaxal.solve(problem, "hgpsal", seeds=2)
        return jnp.stack([result.fun, result.x["a"], *result.x["b"], result.x["k"]])

    def exact(p):
        radius, norm = np.sqrt(p[2] - p[1] ** 2), np.hypot(p[0], 1)
        return np.array([radius * norm + p[1] + 3.3, radius * p[0] / norm, radius / norm, p[1], 3])

    p = np.array([2.0, 0.2, 1.5])
    differences = [(exact(p + step) - exact(p - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(jax.jit(jax.jacfwd(best))(p).T, differences, atol=1e-3)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_failed_run_spoils_only_its_own_derivative(mode):
    problem = jaxal.Problem(
        lambda x, p: (jnp.sqrt(x[0] + p) - 3) ** 2 + p, lower=[-20], upper=[20], ineq=lambda x, p: x[0] - 15
    )

    def answer(p):
        result = ending_at([[-9.0], [8.0], [18.0], [3.0]], problem, p)
        return result.fun, result.x[0], result.runs.x[:, 0]

    fun, x, runs = jax.jit(mode(answer))(1.0)
    assert_allclose([fun, x, *runs], [1, -1, NAN, -1, NAN, NAN], atol=1e-9)


def test_redundant_constraints_have_a_derivative_only_together():
    problem = jaxal.Problem(
        lambda x, p: x @ x,
        lower=[-5, -5],
        upper=[5, 5],
        eq=lambda x, p: [x.sum() - p[0], 1e8 * (x.sum() - p[0]), x.sum() - p[0] - p[1]],
    )
    assert_allclose(rates(problem)(jnp.full(2, 0.5), jnp.array([1.0, 0])), [[1, NAN], [0.5, NAN], [0.5, NAN]])


def test_inexact_answers_and_degenerate_minima():
    def objective(x, p):
        u, w = x[0] - p["shift"], x[1]
        shapes = [u**2 + w**2, u**4 + w**2, (jnp.hypot(u, w) - 1) ** 2, jnp.abs(u) + u**2 + w**2]
        return lax.switch(p["shape"], [lambda value=value: value for value in shapes]) + p["shift"]

    problem = jaxal.Problem(objective, lower=[-5, -5], upper=[5, 5], ineq=lambda x, p: 0.5 - x[1])

    @jax.jit
    @functools.partial(jax.jacrev, argnums=2)
    def found(point, shape, shift):
        result = ending_at(point[None], problem, {"shift": shift, "shape": shape})
        return jnp.append(result.fun, result.x)

    for point, shape, expected in [
        ([1e-4, 0.50003], 0, [1, 1, 0]),  # near the minimum, and short of its constraint
        ([0.1, 0.5], 0, [NAN] * 3),  # not converged
        ([1e-4, 0.5], 1, [1, NAN, NAN]),  # no curvature
        ([0.6, 0.8000001], 2, [1, NAN, NAN]),  # a ring of minima
        ([1e-9, 0.5], 3, [NAN] * 3),  # a kink
    ]:
        assert_allclose(found(jnp.array(point), shape, 0.0), expected, atol=1e-3)


def test_fixed_variables_and_grids_move_with_their_bounds():
    def answer(p):
        problem = jaxal.Problem(
            lambda x: (x[0] - 5) ** 2 + (x[1] - 1) ** 2 + (x[2] - x[0] - x[1]) ** 2,
            lower=jnp.stack([p[0], p[1], -9]),
            upper=jnp.stack([p[0], 3, 9]),
            step=jnp.stack([0, p[2], 0]),
        )
        result = ending_at([[2, 1.1, 3.1]], problem, None)
        return jnp.append(result.fun, result.x)

    expected = [[-6, 0.2, 0.4], [1, 0, 0], [0, 1, 2], [1, 1, 2]]
    assert_allclose(jax.jit(jax.jacrev(answer))(jnp.array([2, 0.1, 0.5])), expected, atol=1e-9)


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda value, cotangent: (value * cotangent,))


def forward_exp(x):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * jnp.exp(x / 2)), (0, 1 + 0 * x))[1]


@pytest.mark.parametrize(("exp", "mode"), [(reverse_exp, jax.jacfwd), (forward_exp, jax.jacrev)])
def test_a_model_of_one_mode_is_differentiated_in_the_other(exp, mode):
    problem = jaxal.Problem(lambda x, p: exp(x[0]) - p * x[0], lower=[-5], upper=[5])
    assert_allclose(rates(problem, mode)(jnp.log(jnp.array([2.0])), 2.0), [-np.log(2), 0.5], rtol=1e-7)


def test_float32():
    box = np.float32([-10, -10]), np.float32([20, 20])
    problem = jaxal.Problem(bowl, lower=box[0], upper=box[1], ineq=lambda x, p: x[0] - 1 - p)
    found = rates(problem)(jnp.float32([2.0001, 2.001]), jnp.float32(1))
    assert found.dtype == np.float32
    assert_allclose(found, [-3, 1, 0], atol=1e-3)


def test_only_what_is_asked_for_is_computed():
    def program(function):
        return jax.jit(function).lower(1.0).as_text()

    def result(p):
        return ending_at([[2.0, 2.0]], CAPPED, p)

    assert "lapack" not in program(result)
    assert "syev" not in program(jax.grad(lambda p: result(p).fun))
    assert "syev" in program(jax.grad(lambda p: result(p).x[0]))


def test_refusals():
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda p: ending_at([[2.0, 2.0]], CAPPED, p).fun), 1.0)
    box = jaxal.Problem(lambda x, p: float(np.sum((x - p) ** 2)), lower=[0], upper=[2], traceable=False)
    with pytest.raises(TypeError, match="JAX cannot take"):
        jax.eval_shape(jax.grad(lambda p: jaxal.solve(box, args=p).fun), 1.0)
