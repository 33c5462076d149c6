import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    differential_evolution,
    rosen,
)

import jaxal
from jaxal._base.pytree import split
from jaxal._problem.model import inspect as inspect_model
from jaxal._scipy import minimize

SQUARE = [(-2, 2), (-2, 2)]
QUICK = {"method": jaxal.methods.hgpsal(local=None), "max_evals": 2000, "rng": 0}


class Solving(Exception):
    """Carries the arguments of `solve` out of `minimize`."""


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 0.5) ** 2


@pytest.fixture
def passed(monkeypatch):
    """The problem and the options that a call of `minimize` hands to `solve`, without solving."""

    def stop(problem, method, **options):
        raise Solving(problem, options)

    def call(*given, **named):
        with monkeypatch.context() as patch:
            patch.setattr(minimize, "solve", stop)
            with pytest.raises(Solving) as caught:
                jaxal.minimize(*given, **named)
        return caught.value.args

    return call


def test_numpy_code_is_solved_in_float64_and_counted():
    seen = []

    def hs71(x, scale):
        seen.append(x.copy())
        value = scale * (x[0] * x[3] * np.sum(x[:3]) + x[2])
        x[:] = np.nan
        return value

    constraints = [
        {"type": "ineq", "fun": lambda x: np.prod(x) - 25},
        NonlinearConstraint(lambda x: x @ x, 40, 40),
    ]
    with jax.enable_x64(False):
        result = jaxal.minimize(hs71, Bounds([1] * 4, 5), (1.0,), constraints, rng=0)
        assert not jax.config.jax_enable_x64
    assert isinstance(result, OptimizeResult)
    assert (type(result.x), result.x.dtype, result.success) == (np.ndarray, np.float64, True)
    assert result.fun == pytest.approx(17.0140173, abs=1e-5)
    assert result.maxcv == max(map(max, result.constr)) <= 1e-6
    assert (result.nfev, result.population.shape) == (len(seen), (1, 4))
    assert 1 <= np.min(seen) <= np.max(seen) <= 5


def test_jax_code_sees_a_changed_global_on_each_call():
    state = {"centre": np.array([1.0, 0.5]), "floor": 0.0}

    def fun(x):
        return jnp.sum((x - state["centre"]) ** 2) + state["floor"]

    for centre, floor in ([1.0, 0.5], 0.0), ([-1.0, 0.0], 0.0), ([-1.0, 0.0], 3.0):
        state["centre"][:], state["floor"] = centre, floor
        with jax.enable_x64(False):
            result = jaxal.minimize(fun, SQUARE, **QUICK)
        assert [*result.x, result.fun] == pytest.approx([*centre, floor], abs=0.05)
        assert result.fun == pytest.approx(float(fun(result.x)), abs=1e-13)


def test_equal_jax_code_shares_a_compilation(passed):
    def functions(data, power):
        return passed(lambda x: jnp.sum((x - data) ** power), SQUARE)[0]._functions

    assert functions(np.zeros(2), 2) == functions(np.ones(2), 2) != functions(np.ones(2), 4)


def with_rule(slope, mode):
    """x ** 2, whose derivative in that mode is `slope`."""
    square = (jax.custom_jvp if mode == "forward" else jax.custom_vjp)(lambda x: x**2)
    if mode == "forward":
        square.defjvps(lambda change, _, x: slope(x) * change)
    else:
        square.defvjp(lambda x: (x**2, x), lambda x, weight: (slope(x) * weight,))
    return square


def test_functions_that_differ_only_in_a_derivative_share_nothing(passed):
    def functions(square):
        return passed(lambda x: jnp.sum(square(x - 0.5)), SQUARE)[0]._functions

    squares = [with_rule(lambda x, k=k: k * x, mode) for k in (2, -2) for mode in ("forward", "reverse")]
    squares += [with_rule(lambda x: 2 * jax.lax.stop_gradient(x), "forward")]  # its second derivative is 0
    squares += [lambda x: x * x, lambda x: x * jax.lax.stop_gradient(x)]
    assert len(set(map(functions, squares))) == len(squares)
    assert functions(with_rule(lambda x: 2 * x, "forward")) == functions(squares[0])


def test_data_inside_a_jitted_function_is_never_stale(passed):
    def value(data):
        problem, options = passed(jax.jit(lambda x: x[0] * jnp.sum(data)), SQUARE)
        model = inspect_model(problem._functions, np.dtype(float), split(options["args"], float)[1])
        return model.at(np.ones(2), options["args"]).fun

    assert [value(scale * (np.arange(5000) == 2500)) for scale in (2.0, 3.0)] == [2, 3]


def test_only_steady_jax_code_is_traced(passed):
    noise, log = np.random.default_rng(0), []

    def forgiving(x):
        try:
            return jnp.sin(float(x[0]))
        except TypeError:
            return jnp.asarray(1e9)

    for fun, options, traced in [
        (bowl, {}, False),
        (bowl, {"traceable": True}, True),
        (bowl, {"constraints": NonlinearConstraint(jnp.sum, 0, 1)}, True),
        (jnp.sum, {"constraints": LinearConstraint([[1, 2]], 0, 1)}, True),
        (jnp.sum, {"traceable": False}, False),
        (jnp.sum, {"constraints": NonlinearConstraint(np.linalg.norm, 0, 1)}, False),
        (lambda x: x.at[0].set(1).sum(), {}, True),
        (lambda x: jnp.sum(x) if x[0] > 0 else jnp.prod(x), {}, False),
        (lambda x: jnp.sum(x) + 1e-12 * noise.normal(), {}, False),
        (lambda x: jnp.sum(x + 1e-12 * noise.normal(size=2)), {}, False),
        (lambda x: log.append(x) or jnp.sum(x), {}, False),
        (forgiving, {}, False),
    ]:
        assert passed(fun, SQUARE, **options)[0].traceable == traced


@pytest.mark.parametrize("traceable", [False, True])
def test_every_kind_of_constraint(passed, traceable):
    constraints = [
        NonlinearConstraint(lambda x: [x[0], x[1], x[0] * x[1]], [0, -np.inf, 5], [1, 7, 5]),
        LinearConstraint(sparse.csr_array([[1, 1]]), lb=9),
        Bounds(-np.inf, 2.5),
        {"type": "ineq", "fun": lambda x, a: x[0] - a, "args": (10,)},
        {"type": "eq", "fun": lambda x: x[1] - 1},
    ]
    problem, options = passed(bowl, SQUARE, constraints=constraints, traceable=traceable)
    _, ineq, eq = problem.evaluate([2, 3], options["args"])
    assert (ineq.tolist(), eq.tolist()) == ([-2, 1, -4, 4, -0.5, 0.5, 8], [1, 2])


def test_an_infeasible_answer_has_each_constraints_violation():
    constraints = [Bounds([3, -9], [4, 9]), NonlinearConstraint(jnp.sum, -9, -9)]
    result = jaxal.minimize(bowl, SQUARE, constraints=constraints, integrality=True, **QUICK)
    assert (result.success, result.status, result.maxcv) == (False, jaxal.Status.INFEASIBLE, 5)
    assert [each.tolist() for each in result.constr] == [[5, 0], [5]]


def test_a_shared_function_runs_once_a_point(passed):
    class Simulator:
        calls = 0

        def run(self, x):
            self.calls += 1
            return x[0]

    simulator = Simulator()
    constraints = [NonlinearConstraint(simulator.run, 0, 1), {"type": "eq", "fun": simulator.run}]
    problem, _ = passed(simulator.run, SQUARE, constraints=constraints)
    simulator.calls = 0
    problem.evaluate([0, 0])
    assert simulator.calls == 1


def test_vectorized_functions_get_columns(passed):
    constraint = NonlinearConstraint(lambda x: x[::-1, :], -np.inf, [1, 2])
    problem, _ = passed(lambda x: x[0, :] * x[1, :], SQUARE, constraints=constraint, vectorized=True)
    fun, ineq, _ = problem.evaluate([3, 5])
    assert (fun, ineq.tolist()) == (15, [4, 1])


def test_scipys_arguments_by_position_and_by_name(passed):
    defaults = {name: p.default for name, p in inspect.signature(differential_evolution).parameters.items()}
    given = defaults | {"func": bowl, "bounds": SQUARE, "maxiter": 9, "popsize": 20, "x0": [1, 1], "rng": 3}
    given["constraints"] = LinearConstraint([[1, 1]], ub=1)
    ignored = "ignores SciPy's strategy, tol, mutation, recombination, init, atol, updating;"
    for positional, named in ((), given), (list(given.values())[:19], {}):
        with pytest.warns(UserWarning, match=ignored) as caught:
            problem, options = passed(*positional, **named)
        assert caught[0].filename == __file__
        assert (options["max_evals"], options["x0"], options["seeds"]) == (400 - 1, [1, 1], 1)
        assert problem.evaluate([1, 1]).ineq.tolist() == [1]


def test_rng_and_seed(passed):
    def key(**options):
        return tuple(passed(bowl, SQUARE, **options)[1]["key"])

    assert key(rng=1) == key(seed=1) == key(rng=np.random.default_rng(1)) != key(rng=2)
    assert key(seed=np.random.RandomState(1)) == key(seed=np.random.RandomState(1))
    assert key() != key()


def test_each_form_of_callback_stops_the_search():
    seen = []

    def new(intermediate_result):
        seen.append(intermediate_result.x)
        assert intermediate_result.nit >= 0
        assert intermediate_result.population.tolist() == [intermediate_result.x.tolist()]
        assert intermediate_result.population_energies.tolist() == [intermediate_result.fun]
        assert intermediate_result.fun == pytest.approx(bowl(intermediate_result.x))
        raise StopIteration

    def old(xk, convergence):
        seen.append(xk)
        return 0 <= convergence <= 1

    for callback in (new, old, lambda xk: seen.append(xk) or True):
        result = jaxal.minimize(
            bowl, SQUARE, callback=callback, traceable=True, **QUICK | {"max_evals": 10**7}
        )
        assert (result.success, result.status) == (False, jaxal.Status.STOPPED)
    assert [x.shape for x in seen] == [(2,)] * 3


@pytest.mark.parametrize("x0", [None, [0, 10]])
def test_a_function_may_be_undefined_on_the_edge(x0):
    result = jaxal.minimize(lambda x: sum(v - math.log(v) for v in x), [(0, 10)] * 2, x0=x0, rng=0)
    assert result.fun == pytest.approx(2, abs=1e-12)


def test_an_integers_bound_is_no_edge():
    with pytest.raises(ValueError, match=r"math domain|positive"):
        jaxal.minimize(lambda x: math.log(x[0]), [(0, 5)], integrality=True, rng=0)


def test_an_optimum_on_the_edge_is_found_whether_or_not_it_is_defined():
    result = jaxal.minimize(lambda x: x[0] + x[1] + 0 * math.log(x[1]), [(0, 1)] * 2, rng=0)
    assert 0 < result.x[1] <= result.fun < 1e-8
    assert jaxal.minimize(lambda x: x[0] - math.log(x[1]), [(0, 1)] * 2, rng=0).x.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("fun", "args", "value"),
    [
        (lambda x, *p: p[0] - p[-1], np.array([1.0, 3.0]), -2),
        (lambda x, a, b: a - b, np.array([1.0, 3.0]), -2),
        (lambda x, p: p[0] - p[1], np.array([1.0, 3.0]), -2),
        (lambda x, p: p[0], np.array([4.0]), 4),
        (lambda x, *p: np.ndim(p[0]), np.array([4.0]), 0),
        (lambda x: [7], (), 7),
    ],
)
def test_an_array_of_args_is_unpacked_if_there_is_room_and_a_list_of_one_is_a_number(
    passed, fun, args, value
):
    assert passed(fun, SQUARE, args)[0].evaluate([0, 0]).fun == value


def test_bounds_may_be_a_data_frame(passed):
    problem, _ = passed(bowl, pd.DataFrame({"low": [0, 1, 2], "high": [3, 4, 5]}))
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([0, 1, 2], [3, 4, 5])


@pytest.mark.parametrize("maxiter", [1, 5])
def test_the_polish_follows_maxiter_but_keeps_to_max_evals(maxiter):
    calls = []
    result = jaxal.minimize(
        lambda x: calls.append(x) or rosen(x), SQUARE, maxiter=maxiter, polish=True, rng=0
    )
    assert result.fun == result.population_energies[0] < 1e-10
    assert result.nfev == len(calls)
    assert jaxal.minimize(rosen, SQUARE, maxiter=maxiter, polish=False, rng=0).nfev == 30 * (maxiter + 1)
    assert jaxal.minimize(rosen, SQUARE, maxiter=1, max_evals=70, rng=0).nfev <= 70


def test_a_black_boxs_inequality_holds_exactly():
    result = jaxal.minimize(rosen, [(0, 2)] * 2, constraints=LinearConstraint([[1, 1]], ub=1.9), rng=1)
    assert 1.9 - 1e-12 < result.x[0] + result.x[1] <= 1.9
    assert result.maxcv == 0


def test_workers_may_be_a_map():
    sizes = []

    def spread(function, points):
        sizes.append(len(points := list(points)))
        return map(function, points)

    assert jaxal.minimize(bowl, SQUARE, workers=spread, **QUICK).fun < 1e-2
    assert max(sizes) > 1


def test_an_exception_arrives_as_itself_with_its_point():
    with (
        pytest.raises(ZeroDivisionError) as caught,
        pytest.warns(UserWarning, match=r"x0\[1\] is 9.0, outside"),
    ):
        jaxal.minimize(lambda x: 1 // 0, SQUARE, x0=[0.25, 9])
    assert "[0.25, 2.0]" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, np.nan), (0, 1)]}, r"upper is nan for x\[0\]"),
        ({"bounds": [0, 1]}, "pair for each variable"),
        ({"x0": [1]}, "x0 has shape"),
        ({"fun": lambda x: x}, "one real number"),
        ({"constraints": bowl}, r"constraints\[0\] must be a NonlinearConstraint"),
        ({"constraints": {"type": "<=", "fun": bowl}}, "'ineq'"),
        ({"constraints": NonlinearConstraint(bowl, 1, 0)}, "no number lies"),
        ({"constraints": NonlinearConstraint(bowl, [0, 0], 1)}, "returns 1 values"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x[0] > 0}}, "returns bool"),
        ({"constraints": LinearConstraint([[1, 2, 3]], 0, 1)}, "3 columns"),
        ({"rng": 1, "seed": 1}, "only one"),
        ({"maxitr": 1}, "did you mean 'maxiter'"),
    ],
)
def test_mistakes_name_the_cure(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxal.minimize(**{"fun": bowl, "bounds": SQUARE} | options)


@pytest.mark.parametrize("collect", [set, frozenset, iter, np.array, lambda c: dict(enumerate(c)).values()])
def test_constraints_come_in_any_collection(passed, collect):
    constraints = [
        NonlinearConstraint(np.sum, -np.inf, 1, keep_feasible=True),
        LinearConstraint([1, 0], lb=5),
    ]
    with pytest.warns(UserWarning, match="keep_feasible"):
        problem, _ = passed(bowl, SQUARE, constraints=collect(constraints))
    assert sorted(problem.evaluate([1, 2]).ineq) == [2, 4]


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_constraint_that_an_infinity_meets_is_met(xp):
    def clearance(x):  # no obstacle is in sight on the right
        return xp.where(x[0] > 0, xp.inf, -x[0] - 1)

    constraints = [
        {"type": "ineq", "fun": clearance},
        NonlinearConstraint(lambda x: -clearance(x), -np.inf, 0),
        NonlinearConstraint(lambda x: xp.where(x[1] > 0.25, xp.inf, 0.0), -1, 1),
    ]
    result = jaxal.minimize(bowl, SQUARE, constraints=constraints, rng=0, max_evals=3000)
    assert (result.maxcv, np.hstack(result.constr).tolist()) == (0, [0, 0, 0])
    assert result.x == pytest.approx([1, 0.25], abs=2e-2)
