"""Bad input is refused before anything compiles, and good input is read as it was meant."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxal
from jaxal import Problem, methods
from jaxal._driver import memory
from jaxal._prepare import prepare
from jaxal.methods import _choice


def sphere(x, *_):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


BOX = {"lower": [0, 0], "upper": [1, 1]}
TREE = {"lower": {"beam": {"width": 0, "holes": [0, 0]}, "n": 0}, "upper": 9}
PLAIN = Problem(sphere, **BOX)
KEY = jax.random.key(0)


@contextlib.contextmanager
def refused(error, *phrases):
    """Expect an error that has all the phrases in order, and no compilation before it."""
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with pytest.raises(error, match=".*".join(map(re.escape, phrases))):
            yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event]


def test_the_check_for_compiling_notices_it():
    def compile_and_fail():
        jax.jit(lambda x: x + 1)(np.ones(1))
        raise KeyError("late")

    with pytest.raises(AssertionError), refused(KeyError, "late"):
        compile_and_fail()


@pytest.mark.parametrize(
    ("given", "phrases"),
    [
        (BOX | {"lower": [0, np.inf]}, ["lower is inf", "x[1]", "-inf for no bound"]),
        (BOX | {"upper": [np.nan, 1]}, ["upper is nan", "x[0]", "inf for no bound"]),
        (BOX | {"lower": [None, 0]}, ["lower", "x[0]", "-inf for no bound"]),
        ({"x0": [0, np.inf]}, ["x0 is not finite", "x[1]"]),
        (BOX | {"x0": [0, 0, 0]}, ["lower has shape (2,)", "(3,)"]),
        (BOX | {"lower": [0, 2]}, ["lower (2.0) is above upper", "x[1]", "swap"]),
        (BOX | {"upper": [1, 1, 1]}, ["upper has shape (3,)", "(2,)", "one value for each"]),
        (BOX | {"upper": {"a": 1}}, ["upper must hold real numbers", "(2,)"]),
        (BOX | {"lower": np.array([0, 1j])}, ["lower must hold real numbers"]),
        ({"lower": [], "upper": []}, ["lower and upper hold no variable", "give"]),
        ({"lower": {"a": 0, "b": 0}, "upper": {"a": 1}}, ["upper has the structure", "same keys"]),
        (TREE | {"upper": {"beam": {"width": 1, "holes": [1, -1]}, "n": 1}}, ["beam.holes[1]", "swap"]),
        ({"lower": 0.2, "upper": [1, 0.8], "integer": True}, ["integer", "x[1]", "no integer", "widen"]),
        (BOX | {"integer": [0, 2]}, ["integer is 2", "x[1]", "mask"]),
        (BOX | {"integer": [True]}, ["integer has shape (1,)", "one value for each"]),
        (TREE | {"integer": {"m": True}}, ["integer has the structure", "same keys"]),
        (TREE | {"step": {"n": -1}}, ["step is -1.0 for n", "positive"]),
        (BOX | {"integer": True, "step": 0.5}, ["step is 0.5", "x[0]", "whole step"]),
    ],
)
def test_bad_boxes(given, phrases):
    with refused(ValueError, *phrases):
        Problem(sphere, **given)


@pytest.mark.parametrize(
    ("functions", "phrases"),
    [
        ({"objective": lambda x: x}, ["objective", "one real number", "(2,)", "sum"]),
        ({"objective": lambda x: x[0] * 1j}, ["objective", "complex", "abs"]),
        ({"objective": lambda x: x[0] > 0}, ["objective", "bool"]),
        ({"objective": lambda x: None}, ["objective", "NoneType"]),
        ({"objective": lambda x: (x[0], x[1])}, ["objective", "from_model"]),
        ({"ineq": lambda x: {"stress": x[0] <= 1}}, ["ineq returns booleans", "stress", "a - b"]),
        ({"eq": lambda x: [x[0], x[1] == 1]}, ["eq returns booleans", "eq[1]", "a - b"]),
        ({"ineq": [sphere]}, ["ineq must be one function", "return a list"]),
        ({"objective": lambda x: np.sin(x).sum()}, ["NumPy", "jax.numpy", "traceable=False"]),
        ({"objective": lambda x: float(x[0])}, ["NumPy", "traceable=False"]),
        ({"eq": lambda x: x[0] if x[1] > 0 else 0}, ["branch", "jnp.where"]),
        ({"objective": lambda x: np.ones(2)[x[0].astype(int)]}, ["index a list or a NumPy array"]),
    ],
)
def test_bad_functions(functions, phrases):
    with refused(TypeError, *phrases):
        jaxal.solve(Problem(**{"objective": sphere} | functions, **BOX))


@pytest.mark.parametrize(
    ("objective", "args", "cure"),
    [
        (lambda x, data: x[0], None, "give solve args="),
        (jax.jit(lambda x, data: x[0]), None, "give solve args="),
        (lambda x: x[0], 2.0, "called as f(x, args)"),
        (lambda x: jnp.ones(2)[x[0]], None, ".astype(int)"),
    ],
)
def test_a_cure_is_added_to_the_functions_own_error(objective, args, cure):
    with pytest.raises(TypeError, match=re.escape(cure)):
        jaxal.solve(Problem(objective, **BOX), args=args)


@pytest.mark.parametrize(("index", "cured"), [(lambda x: x[0], True), (lambda x: "width", False)])
def test_only_a_float_index_is_told_to_be_cast(index, cured):
    with pytest.raises(TypeError) as caught:
        Problem(lambda x: [1, 2][index(x)], **BOX, traceable=False).evaluate([0, 0])
    assert hasattr(caught.value, "__notes__") == cured


@pytest.mark.parametrize(
    ("call", "phrases"),
    [
        (lambda: Problem(sphere, bounds=[(0, 1)]), ["Problem takes no bounds", "lower="]),
        (lambda: Problem.from_model(sphere, **BOX, args=1), ["from_model takes no args", "solve"]),
        (lambda: Problem(sphere, **BOX, maximise=True), ["did you mean 'maximize'"]),
        (lambda: jaxal.solve(PLAIN, population_size=9), ["jaxal.methods.auto(population_size=...)"]),
        (lambda: jaxal.solve(PLAIN, starts=9), ["jaxal.methods.auto(starts=...)"]),
        (lambda: jaxal.solve(PLAIN, seed=3), ["seeds=[7]"]),
        (lambda: jaxal.solve(PLAIN, maxevals=3), ["did you mean 'max_evals'"]),
        (lambda: jaxal.minimize(sphere, [0.5], bounds=[(0, 1)]), ["minimize(fun, bounds, x0=x0)"]),
    ],
)
def test_habits_from_other_libraries(call, phrases):
    with refused(TypeError, *phrases):
        call()


def test_two_constraints_may_not_share_a_name():
    with refused(ValueError, "ineq returns two constraints named g[0]", "rename"):
        jaxal.solve(Problem(sphere, **BOX, ineq=lambda x: {"g": x, "g[0]": x[0]}))


@pytest.mark.parametrize(
    "call",
    [
        lambda method: jaxal.solve(PLAIN, method, max_evals=1),
        lambda method: jaxal.sweep(PLAIN, method, {"patience": [9]}, max_evals=1),
        lambda method: jaxal.minimize(sphere, [(0, 1)] * 2, method=method, max_evals=1),
    ],
)
def test_a_warning_names_the_callers_line(call, monkeypatch):
    monkeypatch.setattr(_choice, "_MOST_SOLVING_WORK", 0)
    with pytest.warns(UserWarning, match="too dense") as caught, pytest.raises(ValueError, match="max"):
        call(methods.auto(max_dense=1, patience=9))
    assert (caught[0].filename, caught[0].lineno) == (__file__, call.__code__.co_firstlineno)


def test_a_model_must_return_three_things():
    with refused(TypeError, "model must return (objective, ineq, eq)", "None"):
        jaxal.solve(Problem.from_model(sphere, **BOX))


@pytest.mark.parametrize(
    ("options", "error", "phrases"),
    [
        ({"x0": [0, 0, 0]}, ValueError, ["x0 has shape (3,)", "(2,)", "one value for each"]),
        ({"x0": 0.5}, ValueError, ["x0 has shape ()", "one value for each"]),
        ({"x0": [0, np.nan]}, ValueError, ["x0", "x[1]", "in the box"]),
        ({"eq_tol": -1e-3, "key": KEY}, ValueError, ["eq_tol is -0.001", "0 or more"]),
        ({"ineq_tol": -1}, ValueError, ["ineq_tol is -1", "0 or more"]),
        ({"ineq_tol": [1, 2]}, ValueError, ["ineq_tol", "one real number"]),
        ({"target": np.nan}, ValueError, ["target", "one real number"]),
        ({"seeds": 0}, ValueError, ["seeds", "at least 1"]),
        ({"seeds": []}, ValueError, ["seeds", "at least 1"]),
        ({"seeds": [-1]}, ValueError, ["seeds", "from 0"]),
        ({"seeds": 2.5}, ValueError, ["seeds", "count", "2.5"]),
        ({"seeds": True}, ValueError, ["seeds", "count"]),
        ({"seeds": 1734567890}, ValueError, ["seeds", "[1734567890]"]),
        ({"seeds": KEY}, TypeError, ["seeds", "key="]),
        ({"key": 3}, TypeError, ["key", "jax.random.key"]),
        ({"method": "hgpsal", "max_evals": 19}, ValueError, ["max_evals is 19", "of 20", "population_size"]),
        ({"method": "hgpsl"}, ValueError, ["unknown method", "did you mean 'hgpsal'"]),
        ({"method": methods.hgpsal}, TypeError, ["method", "hgpsal()"]),
        ({"args": {"id": 2**70}}, ValueError, ["args['id']", "int64", "float"]),
    ],
)
def test_bad_calls(options, error, phrases):
    with refused(error, *phrases):
        jaxal.solve(PLAIN, **options)


def test_a_function_is_no_problem():
    with refused(TypeError, "problem must be", "jaxal.Problem"):
        jaxal.solve(sphere)


def test_bad_parameters():
    with refused(TypeError, "unknown parameter", "did you mean 'population_size'"):
        methods.hgpsal(populaton_size=10)
    with refused(ValueError, "crossover_rate", "from 0 to 1"):
        methods.hgpsal(crossover_rate=2)


@pytest.mark.parametrize("large", [2**31, np.array([1, -(2**40)])])
def test_integer_data_never_wraps_around(large):
    assert_array_equal(prepare(PLAIN, args=large).inputs.args[0], large)
    with jax.enable_x64(False), refused(ValueError, "args", "int32", "jax_enable_x64"):
        jaxal.solve(PLAIN, args=large)


def test_what_is_known_is_checked_beside_traced_bounds():
    with refused(ValueError, "lower is nan", "x[0]"):
        jax.jit(lambda upper: Problem(sphere, lower=[np.nan, 0], upper=[upper, 1]).upper)(1.0)
    with refused(TypeError, "seeds is a traced count", "static"):
        jax.jit(lambda count: jaxal.solve(PLAIN, seeds=count))(3)


@pytest.mark.parametrize(
    ("lower", "upper", "names"),
    [
        (0, 1, ["x"]),
        (0, (1, 1), ["x[0]", "x[1]"]),
        (np.zeros((1, 2), int), 1, ["x[0, 0]", "x[0, 1]"]),
        ({"a": 0, "b": [0]}, {"a": [1, 1], "b": 1}, ["a[0]", "a[1]", "b[0]"]),
        ([np.zeros(1), np.zeros(2)], 1, ["x[0][0]", "x[1][0]", "x[1][1]"]),
        ({"w": np.zeros(1), "bias": None, "rest": ()}, 1, ["w[0]"]),
    ],
)
def test_bounds_of_any_structure_become_floats(lower, upper, names):
    problem = Problem(sphere, lower=lower, upper=upper)
    assert list(problem._functions.layout.names) == names
    assert prepare(problem).inputs.space.dtype == np.float64
    assert problem.evaluate(problem.upper).fun == len(names)


def test_masks_may_name_only_some_variables():
    problem = Problem(sphere, **TREE, integer={"n": True}, step={"beam": 0.5})
    assert_array_equal(prepare(problem).inputs.space.step, [0.5, 0.5, 0.5, 1])
    assert problem.integer["n"]
    assert not problem.integer["beam"]["holes"].any()


def test_grids_end_on_their_last_point_in_the_box():
    problem = Problem(
        sphere, lower=[0, 0, -1.5, 1], upper=[0.3, 1.2, 2.5, 9], integer=[0, 0, 1, 1], step=[0.1, 0.5, 0, 3]
    )
    space = prepare(problem).inputs.space
    assert_array_equal([space.lower, space.upper], [[0, 0, -1, 1], [0.3, 1, 2, 7]])


@pytest.fixture
def gigabyte(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda *_: 1e9)
    monkeypatch.setattr(memory, "_host_bytes", lambda: 1e9)


@pytest.mark.usefixtures("gigabyte")
class TestMemory:
    def test_a_population_that_cannot_fit_is_refused_with_one_that_can(self):
        huge = methods.hgpsal(population_size=10**8)
        with refused(MemoryError, "needs about", "GB of 1.0 GB", "lower population_size"):
            jaxal.solve(PLAIN, huge)
        with pytest.raises(MemoryError) as caught:
            prepare(PLAIN, huge)
        size = int(re.search(r"to ([\d,]+)", str(caught.value))[1].replace(",", ""))
        assert memory.runs_at_once(prepare(PLAIN, methods.hgpsal(population_size=size))) == 1

    def test_dense_matrices_and_results_are_counted(self):
        with refused(MemoryError, "SQP", "another local search"):
            jaxal.solve(
                Problem(sphere, lower=0, upper=np.ones(10_000)), methods.hgpsal(local=jaxal.local.SQP())
            )
        with refused(MemoryError, "1,000,000 runs", "lower seeds"):
            jaxal.solve(PLAIN, seeds=10**6)

    def test_a_models_arrays_count_for_each_member_but_its_data_does_not(self):
        data = np.ones(100_000)
        each = Problem(lambda x, data: jnp.sin(x[0] * data).sum(), **BOX)
        shared = Problem(lambda x, data: x[0] * jnp.sin(data).sum(), **BOX)
        assert 5 <= memory.runs_at_once(prepare(each, "hgpsal", args=data)) <= 1e9 / (20 * data.nbytes)
        assert memory.runs_at_once(prepare(shared, "hgpsal", args=data)) > 10_000
