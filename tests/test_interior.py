"""The interior-point search, through the method "local". Most cases are data for one compiled model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from sweeps import slow_but

import jaxal
from jaxal import Problem, Status
from jaxal._prepare import prepare
from jaxal.local import SQP, InteriorPoint, Optax
from jaxal.methods import auto, local


def quadratic(x, d):
    """A weighted distance, with linear constraints and a ball. It is NaN below x[2] = d["floor"]."""
    fun = d["weights"] @ (x - d["centre"]) ** 2 + d["slope"] @ x + 0 * jnp.log(x[2] - d["floor"])
    ineq = jnp.append(d["a"] @ x - d["b"], x @ x - d["radius"] ** 2)
    return fun, ineq, d["e"] @ x - d["f"]


PLAIN = {
    "weights": [1, 1, 1],
    "centre": [2, 2, 2],
    "slope": [0, 0, 0],
    "floor": -1e30,
    "radius": 1e3,
    "a": np.zeros((2, 3)),
    "b": [1, 1],
    "e": np.zeros((4, 3)),
    "f": np.zeros(4),
}
SUM, NONE = [1, 1, 1], [0, 0, 0]


def solve(lower=-np.inf, upper=np.inf, x0=(0.3, -0.4, 0.5), options=None, **changes):
    problem = Problem.from_model(quadratic, lower=[-np.inf, *np.broadcast_to(lower, 2)], upper=upper)
    data = {name: np.array(value, float) for name, value in (PLAIN | changes).items()}
    return jaxal.solve(problem, "local", args=data, x0=np.array(x0), **options or {})


@pytest.mark.parametrize(
    ("case", "x"),
    [
        ({}, [2, 2, 2]),
        ({"radius": 3**0.5}, [1, 1, 1]),
        ({"e": [SUM, SUM, [2, 2, 2], NONE], "f": [3, 3, 6, 0]}, [1, 1, 1]),
        ({"e": [[1, 0, 0], [0, 1, 0], [0, 0, 1], SUM], "f": [1, 2, 3, 6]}, [1, 2, 3]),
        ({"a": [SUM, SUM], "b": [3, 3], "upper": [1, 9, 9]}, [1, 1, 1]),
        ({"a": [[1e9] * 3, [1e-9, 0, 0]], "b": [3e9, 0], "weights": [1e-8] * 3}, [0, 1.5, 1.5]),
        ({"weights": [1e12] * 3, "radius": 3**0.5}, [1, 1, 1]),
        ({"lower": [5, -1], "upper": [9, 5, -1]}, [2, 5, -1]),
        ({"weights": [-1, 1, 1], "centre": NONE, "radius": 2}, [2, 0, 0]),
        ({"weights": NONE, "slope": [-1, -2, -2], "radius": 3}, [1, 2, 2]),
        ({"floor": 0, "centre": [2, 2, 0.01], "x0": [50, 50, 50]}, [2, 2, 0.01]),
    ],
    ids=[
        "free",
        "ball",
        "redundant",
        "overdetermined",
        "degenerate",
        "scaled",
        "large",
        "fixed",
        "concave",
        "linear",
        "nan",
    ],
)
def test_it_converges_to_the_exact_solution(case, x):
    result = solve(**case)
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, x, atol=2e-5 if "upper" in case else 1e-7)
    assert np.all(result.ineq <= 0)
    assert np.abs(result.eq).max() <= 1e-13
    assert result.runs.fun.shape == (1,)


def test_a_feasible_set_with_no_interior_is_solved():
    result = solve(a=[SUM, [-1, -1, -1]], b=[3, -3])
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, 1, atol=1e-7)


def test_multipliers_are_exact_and_zero_where_there_is_slack():
    result = solve(a=[[1, 0, 0], [0, 1, 0]], b=[1, 5], e=[[0, 0, 1], NONE, NONE, NONE], f=[4, 0, 0, 0])
    assert_allclose(result.multipliers.ineq, [2, 0, 0], rtol=1e-8)
    assert result.multipliers.eq[0] == pytest.approx(-4)


def test_a_tolerance_that_is_given_is_used_up():
    case = {"a": [[1, 0, 0], NONE], "e": [[0, 1, 0], [0, 0, 1], NONE, NONE], "f": [3, 2.05, 0, 0]}
    for width, x in ((0.1, [1.01, 2.9, 2]), (1e-6, [1.01, 3 - 1e-6, 2.05 - 1e-6])):
        result = solve(**case, options={"eq_tol": width, "ineq_tol": 0.01})
        assert result.status == Status.CONVERGED
        assert_allclose(result.x, x, atol=2e-7)


def test_no_solution_is_said_so():
    assert solve(e=[SUM, SUM, NONE, NONE], f=[1, 2, 0, 0]).violation == pytest.approx(0.5, rel=1e-3)
    assert solve(a=[[-1, 0, 0], NONE], b=[-2, 1], radius=1).status == Status.INFEASIBLE
    assert solve(floor=10).status == Status.NOT_FINITE
    along_a_line = {"e": [[1, -0.3, 0], NONE, NONE, NONE], "f": [0.7, 0, 0, 0], "radius": 1e40}
    assert solve(weights=[0, 0, 1], slope=[-1, 0, 0], **along_a_line).status == Status.UNBOUNDED


def test_further_runs_start_at_random_points():
    runs = solve(weights=[-1, 1, 1], centre=NONE, radius=2, options={"seeds": 8}).runs
    assert runs.x[0, 0] == pytest.approx(2)
    assert set(np.round(runs.x[:, 0], 6).tolist()) == {-2, 2}


def ball(x, centre):
    return jnp.sum((x - centre) ** 2), x @ x - 1, x[2] - 0.6


BALL = Problem.from_model(ball, x0=np.zeros(3))


@pytest.mark.slow
def test_a_batch_starts_warm_and_has_derivatives():
    def nearest(centre, x0, multipliers):
        result = jaxal.solve(BALL, "local", args=centre, x0=x0, multipliers=multipliers)
        return result.x[0], result

    batch = jax.jit(jax.vmap(jax.grad(nearest, has_aux=True)))
    centres, unknown = np.array([[3.0, 4, 0], [0.1, 0.2, 0]]), np.full((2, 1), np.nan)
    slopes, cold = batch(centres, np.zeros((2, 3)), (unknown, unknown))
    assert_allclose(cold.x, [[0.48, 0.64, 0.6], [0.1, 0.2, 0.6]], atol=1e-9)
    assert_allclose(slopes, [[0.1024, -0.0768, 0], [1, 0, 0]], atol=1e-7)
    _, warm = batch(centres + 0.01, cold.x, tuple(cold.multipliers))
    assert_array_equal(warm.status, Status.CONVERGED)
    assert np.all(warm.njev < cold.njev)


def test_multipliers_of_another_shape_are_refused():
    with pytest.raises(ValueError, match="multipliers has the shapes"):
        jaxal.solve(BALL, "local", args=np.ones(3), multipliers=([1, 2], [0]))
    with pytest.raises(TypeError, match="pair"):
        jaxal.solve(BALL, "local", args=np.ones(3), multipliers=np.ones(2))


def chain(x):
    """A hanging chain of length 2 between (0, 0) and (1, 0), and one constraint on all its links."""
    joints = jnp.concatenate([jnp.zeros((1, 2)), x.reshape(-1, 2), jnp.array([[1.0, 0]])])
    links = jnp.linalg.norm(jnp.diff(joints, axis=0), axis=1)
    return jnp.sum(joints[:, 1]) / len(links), jnp.mean(joints[:, 0]) - 0.6, links * len(links) - 2


def chain_of(links):
    along = np.linspace(0, 1, links + 1)[1:-1]
    return Problem.from_model(chain, x0=np.column_stack([along, -np.sin(np.pi * along)]).ravel())


@pytest.mark.parametrize("hessian", slow_but(["exact", "lbfgs"], "exact"))
def test_a_sparse_problem_is_solved_as_a_band(hessian):
    problem, method = chain_of(300 if hessian == "exact" else 60), local(hessian=hessian)
    job = prepare(problem, method)
    structure = job.method.local._solver().structure(job.plan.model)
    assert (len(structure.jacobian.seeds), list(structure.dense_rows)) == (4, [0])
    assert structure.banded is not None or hessian == "lbfgs"
    result = jaxal.solve(problem, method)
    assert result.status == Status.CONVERGED
    assert result.fun == pytest.approx(-0.45560, abs=2e-4)  # the catenary's mean height
    assert result.violation < 1e-11
    assert result.nfev < 30 * result.njev


T = np.linspace(-1, 1, 41)
POWERS, CURVE = np.vander(T, 6), np.exp(T) * np.sin(3 * T)


@pytest.mark.slow
def test_a_solve_from_far_away_begins_again_with_new_scales():
    """Products of variables near 1e6 give scales that leave these equalities too soft ever to be met."""
    loads = np.linspace(2e4, 9e4, 9)

    def plant(x):
        flow, mass, share, treated, removed, left = x.reshape(6, 9)
        balances = treated - share * flow, removed - 0.9 * share * mass, left * flow - (mass - removed)
        return treated.sum(), jnp.r_[left - 200, share - 1], jnp.r_[flow - 50, mass - loads, *balances]

    problem = Problem.from_model(plant, lower=np.zeros(54), upper=np.full(54, 1e6))
    runs = jaxal.solve(problem, "local", seeds=12, eq_tol=1e-6, ineq_tol=1e-6).runs
    assert np.sum(runs.feasible & (abs(runs.fun - np.sum(50 * (1 - 1e4 / loads) / 0.9)) < 1e-4)) >= 9


@pytest.mark.slow
def test_auto_settles_on_many_kinks():
    problem = Problem(
        lambda x: jnp.abs(POWERS @ x - CURVE).max(), x0=np.zeros(6), ineq=lambda x: jnp.abs(x).sum() - 6
    )
    one, none, eye = np.ones((41, 1)), np.zeros((41, 6)), np.eye(6)
    rows = [[POWERS, none, -one], [-POWERS, none, -one], [eye, -eye, 0 * one[:6]], [-eye, -eye, 0 * one[:6]]]
    rows = np.vstack([np.block(rows), np.r_[np.zeros(6), np.ones(6), 0]])
    best = linprog(np.eye(13)[-1], rows, np.r_[CURVE, -CURVE, np.zeros(12), 6], bounds=(None, None))
    result = jaxal.solve(problem, seeds=2, max_evals=20_000)
    assert_allclose(result.runs.fun, best.fun, rtol=1e-7)
    assert np.all(jaxal.solve(problem, seeds=2, max_evals=100_000).runs.status == Status.CONVERGED)
    assert result.ineq[0] <= 0
    assert result.multipliers.ineq[0] == pytest.approx(-best.ineqlin.marginals[-1], rel=1e-3)


def test_kinks_are_rounded_inside_loops_and_calls_but_not_in_smooth_functions():
    def model(x):
        total = jax.lax.scan(lambda total, item: (total + jax.nn.relu(item), None), 0.0, x)[0]
        clipped = jax.lax.cond(x[0] < 1, lambda: jnp.clip(x[1], 0, jnp.inf), lambda: x[1])
        return total, [clipped, jnp.min(x), jax.nn.softplus(x[0]), jnp.abs(CURVE).min()], None

    job = prepare(Problem.from_model(model, x0=np.zeros(2)), "local")
    at = job.method.local._solver().structure(job.plan.model).model.at
    values = at(np.zeros(2), [np.array(1.0), np.array(0.2)])
    assert_allclose([values.fun, *values.ineq], [0.2, 0.1, -0.1, np.log(2), 0], atol=1e-12)


@pytest.mark.slow
def test_grids_are_settled_by_branch_and_bound():
    problem = Problem(
        lambda x: jnp.sum((x - jnp.array([1.6, 2.6, 0.3])) ** 2),
        lower=[0, 0, 0],
        integer=[True, True, False],
        ineq=lambda x: x[0] + 1.5 * x[1] + x[2] - 5.6,
    )
    result = jaxal.solve(problem, auto(max_dense=0), seeds=1)
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, [2, 2, 0.3], atol=1e-7)


@pytest.mark.slow
def test_a_black_box_is_searched_by_differences():
    problem = Problem.from_model(lambda x: ball(x, np.array([3.0, 4, 0])), x0=np.zeros(3), traceable=False)
    assert_allclose(jaxal.solve(problem, local(hessian="lbfgs")).x, [0.48, 0.64, 0.6], atol=1e-5)
    with pytest.raises(ValueError, match="cannot differentiate this model twice"):
        jaxal.solve(problem, local(hessian="exact"))


def test_auto_picks_its_search_by_size_sparsity_and_cost():
    def picked(problem, **settings):
        job = prepare(problem, auto(**settings))
        search = job.method.local
        return (
            (type(search), search._solver().structure(job.plan.model).exact)
            if type(search) is InteriorPoint
            else type(search)
        )

    def crowd(x):
        return jnp.sum(jnp.exp(-((x[:, None] - x[None]) ** 2)))

    assert picked(chain_of(20)) is SQP
    assert picked(chain_of(40)) == (InteriorPoint, True)
    assert picked(Problem(crowd, x0=np.zeros(100))) is SQP
    assert picked(Problem(crowd, x0=np.zeros(400))) == (InteriorPoint, False)
    assert picked(Problem(crowd, x0=np.zeros(400)), max_dense=400) is SQP
    too_dense = Problem(jnp.sum, x0=np.zeros(8000), eq=lambda x: x / x.sum())
    assert picked(too_dense, population_size=30) is Optax
    with pytest.warns(UserWarning, match="too dense"):
        picked(too_dense, patience=9)
    method = prepare(chain_of(100), auto(patience=9, extra_patience=5, max_iterations=7)).method
    assert (method.outer.patience, method.outer.extra_patience, method.local.max_iterations) == (9, 5, 7)
