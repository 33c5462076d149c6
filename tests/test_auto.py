"""The default method on problems whose answers are known, each chosen for a way that solvers go wrong."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers import assert_all_reach

import jaxal
from jaxal import Problem, Status, solve
from jaxal._derivatives.jacobians import choose_mode
from jaxal._prepare import prepare
from jaxal._run.loop import Run


@functools.cache
def hs71(dtype):
    return Problem(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        lower=np.ones(4, dtype),
        upper=np.full(4, 5, dtype),
        ineq=lambda x: 25 - x[0] * x[1] * x[2] * x[3],
        eq=lambda x: x @ x - 40,
    )


def quadratic(x, data):
    """Each row of `ineq` and `eq` is two slopes and a constant."""
    rows = jnp.append(x, 1)
    return x @ data["curvature"] @ x + data["slope"] @ x, data["ineq"] @ rows, data["eq"] @ rows


def solve_quadratic(lower=(-5, -5), upper=(5, 5), ineq_tol=None, **given):
    """One compilation serves every call. Constraints that are not given always hold."""
    data = {"curvature": [[0, 0]] * 2, "slope": [0, 0], "ineq": [[0, 0, -1]] * 2, "eq": [[0, 0, 0]] * 3}
    args = {name: np.array(value, float) for name, value in (data | given).items()}
    problem = Problem.from_model(quadratic, lower=np.array(lower), upper=np.array(upper))
    return solve(problem, args=args, ineq_tol=ineq_tol)


def test_contradictory_constraints_give_the_least_violation():
    result = solve_quadratic(slope=[-1, 4], ineq=[[1, -1, 1], [-1, 1, 0]])
    assert not result.success
    assert result.status == Status.INFEASIBLE
    np.testing.assert_allclose(result.runs.violation, 0.5, rtol=1e-7)


@pytest.mark.slow
def test_an_objective_that_is_flat_but_for_a_steep_edge():
    problem = Problem(
        lambda x: -jnp.log1p(x[0]) / (1 + 1e4 * x[1]) - jnp.log1p(x[2]) / (1 + 1e4 * x[3]),
        lower=[0] * 4,
        upper=[1] * 4,
        eq=lambda x: x[0] + x[2] - 1,
    )
    assert_all_reach(solve(problem, seeds=8), -0.81093022, 1e-6)


def test_fixed_variables():
    objective = {"curvature": [[0.4, 0.6], [0, 0.85]], "slope": [0, -5]}
    one = solve_quadratic(lower=[0, -10], upper=[0, 10], **objective)
    assert_all_reach(one, -125 / 17, 1e-9)
    assert np.all(np.asarray(one.runs.x)[:, 0] == 0)

    every = solve_quadratic(lower=[1, 2], upper=[1, 2], **objective)
    assert_all_reach(every, -5, 1e-12)
    assert every.x.tolist() == [1, 2]
    assert np.all(every.runs.nfev == 1)


def test_more_equalities_than_variables_redundant_and_badly_scaled():
    assert_all_reach(solve_quadratic(curvature=np.eye(2), eq=np.outer([1, 1, 1e8], [1, 1, -1])), 0.5, 1e-9)


def test_hock_schittkowski_71_and_its_multipliers():
    result = solve(hs71(np.float64))
    assert_all_reach(result, 17.0140173, 2e-6)
    np.testing.assert_allclose(result.multipliers.ineq, [0.55229366], rtol=1e-4)
    np.testing.assert_allclose(result.multipliers.eq, [0.16146857], rtol=1e-4)
    assert result.njev > 0
    assert np.all(result.runs.nfev < 20_000), "an easy problem should cost little"


@pytest.mark.parametrize(("eq_tol", "feasible"), [(5, True), (1e-6, False)])
def test_a_budget_that_ends_before_any_local_search_gives_no_multipliers(eq_tol, feasible):
    result = solve(hs71(np.float64), seeds=8, max_evals=100, eq_tol=eq_tol)
    assert result.feasible == feasible
    assert np.isnan(result.multipliers).all()
    assert str(result).splitlines()[-3].split()[2] == "-"


@pytest.mark.parametrize(("moved", "known"), [(1e-7, True), (0.5, False)])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_multipliers_of_another_point_are_withheld_in_any_units(scale, moved, known):
    job = prepare(hs71(np.float64))
    run = Run(job.plan, job.inputs)
    state = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(run.init, jnp.uint32(0))
    )
    best = state.ledger.best._replace(x=np.full(4, 2 + moved), fun=np.array(scale * (1 - moved)))
    state = state._replace(
        ledger=state.ledger._replace(best=best),
        multipliers_x=np.full(4, 2.0),
        multipliers_fun=np.array(scale * 1.0),
    )
    assert np.isfinite(run.outcome(state).multipliers).tolist() == [[known], [known]]


def test_every_seed_gives_the_same_multipliers():
    problem = hs71(np.float64)
    for seed in range(40):
        np.testing.assert_allclose(
            solve(problem, seeds=[seed]).multipliers, [[0.55229], [0.16147]], rtol=1e-3
        )


@pytest.mark.slow
def test_hock_schittkowski_71_in_float32():
    result = solve(hs71(np.float32))
    assert result.fun.dtype == np.float32
    assert_all_reach(result, 17.0140173, 17e-3)


def test_the_tolerance_decides_feasibility():
    case = {"lower": [0, 0], "upper": [1, 0], "slope": [1, 0], "ineq": [[-1, 0, 1.000002], [0, 0, -1]]}
    assert_all_reach(solve_quadratic(**case, ineq_tol=1e-4), 1.000002 - 1e-4, 1e-9)
    strict = solve_quadratic(**case, ineq_tol=1e-8)
    assert strict.status == Status.INFEASIBLE
    np.testing.assert_allclose(strict.violation, 2e-6, rtol=1e-6)


def test_a_model_that_is_nan_on_part_of_the_box():
    problem = Problem(lambda v: jnp.sqrt(v[0]) + (v[1] - 1) ** 2, lower=[-1, -1], upper=[4, 4])
    assert_all_reach(solve(problem), 0, 1e-3)


def test_a_maximum_over_an_integer_and_a_stepped_variable():
    problem = Problem(
        lambda v: v[0] * v[1],
        lower=[0, 0],
        upper=[10, 10],
        ineq=lambda v: v.sum() - 7.5,
        integer=[True, False],
        step=[0, 0.25],
        maximize=True,
    )
    result = solve(problem)
    assert_all_reach(result, 14, 0)
    assert result.x.tolist() == [4, 3.5]


@pytest.mark.slow
def test_kinks():
    centre = np.arange(6) / 7
    problem = Problem(
        lambda x: jnp.abs(x - centre).sum(), lower=[-5] * 6, upper=[5] * 6, eq=lambda x: x.sum() - 1
    )
    assert_all_reach(solve(problem, seeds=8), centre.sum() - 1, 1e-5)


@jax.custom_vjp
def reverse_only(x):
    return x**2


reverse_only.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))


def forward_only(x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] ** 2), (0, x))[1]


def neither(x):
    return (reverse_only(x) + forward_only(x)) / 2


def circle(square):
    return Problem(lambda x: x[0] + x[1], lower=[-2, -2], upper=[2, 2], eq=lambda x: square(x).sum() - 1)


@pytest.mark.parametrize(
    ("square", "mode"), [(forward_only, "forward"), (reverse_only, "reverse"), (neither, "finite")]
)
def test_derivatives_follow_what_the_model_supports(square, mode):
    problem = circle(square)
    assert choose_mode(prepare(problem).plan.model) == mode
    assert_all_reach(solve(problem), -np.sqrt(2), 1e-6)


def test_a_mode_that_the_model_lacks_is_refused():
    with pytest.raises(ValueError, match="derivatives is 'reverse'"):
        solve(circle(forward_only), jaxal.methods.auto(derivatives="reverse"))


def test_args_that_could_change_unseen_are_refused():
    with pytest.raises(TypeError, match=r"args\['data'\] is a SimpleNamespace"):
        solve(circle(jnp.square), args={"data": types.SimpleNamespace(load=60)})


@pytest.mark.parametrize(("dtype", "lower", "upper"), [(np.float32, 0, 1e6), (np.float64, 1000, 1001)])
def test_derivatives_are_taken_just_inside_any_box(dtype, lower, upper):
    space = Problem(jnp.sum, lower=dtype([lower]), upper=dtype([upper]))._space()
    assert 0 < space._inside(space.lower)[0] - lower < 1e-4


def test_no_derivatives():
    result = solve(circle(jnp.square), jaxal.methods.auto(derivatives="none"))
    assert_all_reach(result, -np.sqrt(2), 1e-4)
    assert np.all(result.runs.njev == 0)


def test_a_paper_method_takes_sqp():
    result = solve(circle(jnp.square), jaxal.methods.hgpsal(local=jaxal.local.SQP()), max_evals=20_000)
    assert_all_reach(result, -np.sqrt(2), 1e-6)
    np.testing.assert_allclose(result.multipliers.eq, np.sqrt(0.5), rtol=1e-4)


@pytest.mark.slow
def test_an_optimum_at_a_double_eigenvalue_is_not_stalled():
    def eigenvalues(x):
        return jnp.linalg.eigvalsh(jnp.array([[1, x[0], x[1]], [x[0], 1, x[2]], [x[1], x[2], 1]]))

    def distance(x):
        return jnp.sum((x - np.array([1.2, 1.3, 1.1])) ** 2)

    result = solve(Problem(distance, lower=[-2] * 3, upper=2, ineq=lambda x: -eigenvalues(x)), seeds=2)
    np.testing.assert_allclose(result.runs.fun, 0.14, rtol=1e-6)
    np.testing.assert_array_equal(result.runs.status, Status.CONVERGED)
