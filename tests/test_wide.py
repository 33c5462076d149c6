"""The form that "auto" takes on an accelerator, which `devices=` also gives on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers import assert_all_reach
from numpy.testing import assert_allclose, assert_array_equal

import jaxal
from jaxal import Problem, Status
from jaxal._backends.batch import Spread
from jaxal._prepare import prepare
from jaxal._run.evaluation import Task
from jaxal.local import SQP, _newton
from jaxal.local._newton.factor import factorise
from jaxal.local._newton.rows import Rows

INF = np.inf


@jax.custom_jvp
def tilted(x, tilt):
    """The identity, with a derivative that is wrong by `tilt`."""
    return x


tilted.defjvp(lambda given, tangents: (given[0], tangents[0] + given[1] * tangents[0][::-1]))


def model(x, data):
    """Hock and Schittkowski's problem 71 and, by its data, other landscapes. All share one compilation."""
    a, b, c, d = tilted(x, data["tilt"])
    fun = (
        data["hs71"] * (a * d * (a + b + c) + c)
        + data["slope"] @ x
        + data["root"] * (a - data["edge"]) ** 1.5
    )
    fun += data["waves"] * jnp.sum((x - 2) ** 2 - 3 * jnp.cos(2 * jnp.pi * x))
    return fun, data["ineq"] * (25 - x.prod()), data["eq"] * (x @ x - 40)


DATA = {"hs71": 1.0, "ineq": 1.0, "eq": 1.0, "slope": np.zeros(4)}
DATA |= {"tilt": 0.0, "root": 0.0, "edge": -1e30, "waves": 0.0}
UNCONSTRAINED = {"hs71": 0.0, "ineq": 0.0, "eq": 0.0}
HS71 = 17.0140172891563


def solve(data=(), lower=1.0, upper=5.0, **options):
    # The last variable has no upper bound, so that a box with others missing needs no program of its own.
    problem = Problem.from_model(model, lower=np.full(4, lower), upper=np.r_[np.full(4, upper)[:3], INF])
    return jaxal.solve(problem, args=DATA | dict(data), seeds=4, devices=1, history=True, **options)


@pytest.mark.parametrize(("objective", "constraints"), [(1.0, 1.0), (1e8, 1e-3), (1e-6, 1e5)])
def test_it_lands_on_the_active_constraints_and_bounds_in_any_units(objective, constraints):
    result = solve({"hs71": objective, "ineq": constraints, "eq": constraints})
    assert_array_equal(result.runs.status, Status.CONVERGED)
    assert_allclose(result.runs.fun, objective * HS71, rtol=1e-10)
    assert_array_equal(result.runs.x[:, 0], 1)
    assert -1e-10 * constraints < result.ineq[0] <= 0
    assert abs(result.eq[0]) < 1e-13 * constraints
    expected = np.array([[0.55229366], [0.16146857]]) * objective / constraints
    assert_allclose(np.array(result.multipliers), expected, rtol=1e-6)
    assert_array_equal(result.history.fun[:, -1], result.runs.fun)


def test_a_given_tolerance_is_a_band_that_is_used_up():
    result = solve(eq_tol=0.01, ineq_tol=0.01)
    assert_allclose([result.ineq[0], result.eq[0]], 0.01, rtol=1e-5)
    assert result.fun == pytest.approx(HS71 - 0.01 * (0.55229366 + 0.16146857), abs=1e-5)


def test_a_slack_constraint_has_no_multiplier():
    result = solve({"hs71": 0.0, "eq": 0.0, "slope": np.array([-1.0, -1, -1, 1])})
    assert result.x.tolist() == [5, 5, 5, 1]
    assert result.multipliers.ineq[0] == 0


def test_it_finds_the_best_of_many_optima():
    assert_all_reach(solve(UNCONSTRAINED | {"waves": 1.0}, lower=-5.0), -12, 1e-9)


def test_a_fixed_variable_stays():
    result = solve(upper=np.array([1.0, 5, 5, 5]))
    assert_array_equal(result.runs.x[:, 0], 1)
    assert_all_reach(result, HS71, 1e-9)


def test_the_edge_of_a_region_without_values_becomes_a_bound():
    result = solve(UNCONSTRAINED | {"root": 1.0, "edge": 2.5, "slope": np.ones(4)})
    assert_all_reach(result, 5.5, 1e-9)


def test_an_objective_without_limit_is_no_success():
    result = solve({"hs71": 0.0, "eq": 0.0, "slope": np.array([1.0, 1, 1, -1])})
    assert_array_equal(result.runs.status, Status.UNBOUNDED)


def test_a_wrong_derivative_is_never_called_converged():
    assert_array_equal(solve({"tilt": 0.5}, max_evals=2_000_000).runs.status, Status.STALLED)


@pytest.mark.parametrize("max_evals", [30, 333, 1000, 4001])
def test_a_small_budget_is_kept_and_spent_on_few_searches(max_evals):
    runs = solve(max_evals=max_evals, x0=[1.0, 5, 5, 1]).runs
    assert np.all(runs.nfev <= max_evals)
    if max_evals >= 1000:
        assert_allclose(runs.fun, HS71, rtol=1e-9)


def test_pauses_change_no_bit():
    whole, paused = solve(), solve(callback=lambda _: None)
    assert_array_equal(paused.runs.x, whole.runs.x)
    assert_array_equal(paused.runs.nfev, whole.runs.nfev)


def parts(objective, method="auto", size=2, **more):
    job = prepare(Problem(objective, lower=np.zeros(size), upper=3, **more), method, devices=1)
    return type(job.method.local), type(job.choice.finisher)


def test_which_problems_and_settings_take_the_wide_form():
    wide = _newton.WideNewton
    assert parts(jnp.sum) == parts(jnp.sum, jaxal.methods.auto(patience=9)) == (wide, type(None))
    assert parts(lambda x: jnp.where(x[0] < 1, x[1], 2 * x[1])) == (wide, SQP)
    assert parts(lambda x: jnp.abs(x[0] - x[1])) == (wide, SQP)
    assert parts(lambda x: (y := jnp.abs(x[0] - x[1])) + jnp.floor(y))[0] is SQP  # it cannot be smoothed
    assert parts(lambda x: jnp.array([3.0, 1, 2, 0])[x[0].astype(int)], integer=True)[0] is SQP
    assert parts(jnp.sum, integer=True) == (wide, type(None))
    assert parts(jnp.sum, jaxal.methods.auto(derivatives="finite"))[0] is SQP
    assert parts(jnp.prod, size=51)[0] is SQP


def test_a_model_that_cannot_be_differentiated_twice_gets_differences_of_its_gradient():
    @jax.custom_jvp
    def sine(x):
        return jnp.sin(x)

    @sine.defjvp
    def _(given, tangents):
        (x,), shape = given, jax.ShapeDtypeStruct(given[0].shape, given[0].dtype)
        return sine(x), jax.pure_callback(np.cos, shape, x, vmap_method="expand_dims") * tangents[0]

    job = prepare(Problem(lambda x: sine(x[0] * x[1]), lower=[0, 0], upper=2, ineq=lambda x: x[0] ** 3))
    task = Task(job.plan.model, [], jax.tree.map(jnp.asarray, job.inputs.space), 0, 0, 0)
    x, upper = jnp.array([[0.5], [2.0]]), jnp.full((2, 1), 2.0)
    _, jacobian, hessian = jax.jit(_newton.Problem(task).derivatives)(x, upper, jnp.full((1, 1), 2.0))
    assert_allclose(jacobian[..., 0], [[2 * np.cos(1), np.cos(1) / 2], [0.75, 0]])
    mixed = np.cos(1) - np.sin(1)
    assert_allclose(hessian[..., 0], [[6 - 4 * np.sin(1), mixed], [mixed, -np.sin(1) / 4]], rtol=1e-6)


@pytest.mark.parametrize("size", [1, 6])
def test_the_factors_solve_the_matrix_with_its_diagonal_raised_only_if_it_must_be(size):
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(size, size)), rng.normal(size=(size, 2))
    definite = root @ root.T + np.eye(size)
    matrices = np.stack([definite, definite - (1 + definite.max()) * np.eye(size)], axis=-1)
    factor = jax.jit(factorise)(matrices, np.full((size, 2), 0.1))
    assert_array_equal(factor.raised[:, 0], 0)
    for place in range(2):
        mended = matrices[..., place] + np.diag(factor.raised[:, place])
        assert np.linalg.eigvalsh(mended).min() > 0
        assert_allclose(factor.solve(right)[:, place], np.linalg.solve(mended, right[:, place]), rtol=1e-8)


def test_excess_and_slack_make_the_barrier_least():
    v, mu, cap = np.array([[-1e9], [-1], [0], [1e-7], [1e9]]), 1e-6, 30.0
    excess, slack = Rows(ineq=5, eq=0, variables=0).excess_and_slack(jnp.asarray(v), mu, cap)
    assert_allclose(excess - slack, v, atol=1e-20)
    assert_allclose(mu / excess + mu / slack, cap)


def test_a_model_with_diffraxs_adjoint_can_be_differentiated_on_devices():
    diffrax = pytest.importorskip("diffrax")

    def decay(rate):
        term = diffrax.ODETerm(lambda t, y, _: -rate[0] * y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, 1.0, max_steps=2).ys[0]

    job = prepare(Problem(decay, lower=[0], upper=1), devices=1)
    spread = Spread(tuple(jax.devices()[:1]), width=2)
    slope = jax.vmap(jax.grad(lambda x: job.plan.model.at(x, job.inputs.args).fun))
    assert_allclose(jax.jit(spread.shard(slope, spread.rows))(jnp.array([[0.0], [1]])), [[-1], [-0.5]])
