"""The catalogue: its formulas against pygmo's, its recorded optima, and its look-up."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pygmo
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxal import problems
from jaxal._base.kernels import equations

ROUNDING = 1e-9


def random_points(problem, count):
    return np.random.default_rng(0).uniform(problem.lower, problem.upper, (count, problem.lower.size))


def evaluate(problem, points):
    return jax.device_get(jax.jit(jax.vmap(problem.evaluate))(np.asarray(points)))


@pytest.mark.parametrize("name", problems.names("cec2006"))
def test_g_suite_agrees_with_pygmo(name):
    problem, peer = problems.get(name), pygmo.problem(pygmo.cec2006(int(name[1:])))
    assert_array_equal([problem.lower, problem.upper], peer.get_bounds())

    points = random_points(problem, 100)
    fun, ineq, eq = evaluate(problem, points)
    theirs = np.array([peer.fitness(x) for x in points])
    their_fun, their_eq, their_ineq = np.split(theirs, [1, 1 + peer.get_nec()], axis=1)
    if name == "g17":
        # pygmo prices the x1 and x2 that the first two equalities imply; the report prices x1 and x2.
        x1, x2 = points[:, :2].T
        prices = np.stack([30 + (x1 >= 300), 28 + (x2 >= 100) + (x2 >= 200)], axis=1)
        fun = fun + (prices * eq[:, :2]).sum(axis=1)
    assert_allclose(fun, their_fun[:, 0], rtol=ROUNDING, atol=ROUNDING, strict=True)
    assert_allclose(ineq, their_ineq, rtol=ROUNDING, atol=ROUNDING, strict=True)
    assert_allclose(eq, their_eq, rtol=ROUNDING, atol=ROUNDING, strict=True)


@pytest.mark.parametrize("name", problems.names())
def test_recorded_optimum_is_feasible_and_has_its_value(name):
    problem, info = problems.get(name), problems.info(name)
    x = np.array(info.best_x)
    assert np.all((problem.lower <= x) & (x <= problem.upper))
    assert np.all(x[problem.integer] % 1 == 0)
    stepped = problem.step > 0
    assert np.all((x - problem.lower)[stepped] % problem.step[stepped] == 0)

    (fun,), (ineq,), (eq,) = evaluate(problem, [x])
    assert fun == pytest.approx(info.best_fun, rel=1e-12, abs=1e-12)
    assert np.all(np.abs(eq) <= info.eq_tol + ROUNDING)
    if name == "g20":
        assert ineq.max() == pytest.approx(0.144, abs=1e-3)
    else:
        assert np.all(ineq <= ROUNDING)


@pytest.mark.parametrize("name", problems.names())
def test_model_keeps_float32_and_uses_no_slow_operation(name):
    problem = problems.get(name)
    jaxpr = jax.make_jaxpr(problem.evaluate)(problem.lower.astype(np.float32)).jaxpr
    for equation in equations(jaxpr):
        assert not equation.primitive.name.startswith(("sort", "scatter", "gather", "dot_general"))
        # `evaluate` casts what the model returns, so a promotion shows only in the values between.
        for value in equation.outvars:
            assert value.aval.dtype != jnp.float64 or value.aval.weak_type, equation


def test_the_recorded_g22_point_beats_the_report_by_pygmo():
    info = problems.info("g22")
    fun, *eq, ineq = pygmo.problem(pygmo.cec2006(22)).fitness(info.best_x)
    assert fun == info.best_fun < 236.430976
    assert np.abs(eq).max() <= 1e-4
    assert ineq <= 0


def test_grids_of_the_designs_are_declared():
    assert_array_equal(np.flatnonzero(problems.get("speed_reducer").integer), [2])
    assert_array_equal(problems.get("pressure_vessel").step, [0.0625, 0.0625, 0, 0])


def test_suites_divide_the_catalogue():
    members = {suite: problems.names(suite) for suite in problems.suites()}
    assert members.pop("fronts") == ["tnk", "osy", "two_bar_truss", "mw1", "mw4", "mw7"]
    numbers = [1, 2, 3, 4, 5, 11, 12, 13, 15, 19, 21, 22, 24, 29, 57, 59, 62, 64, 65, 66]
    assert members == {
        "cec2006": [f"g{i:02}" for i in range(1, 25)],
        "hock-schittkowski": [f"hs{i}" for i in numbers],
        "engineering": ["spring", "speed_reducer", "welded_beam", "pressure_vessel"],
        "em": ["p2", "p3", "p4", "tp10"],
    }
    assert problems.names() == [name for names in members.values() for name in names]
    for name in problems.names():
        info = problems.info(name)
        assert info.name == problems.get(name).name == name
        assert name in members[info.suite]
        assert info.eq_tol == (1e-4 if info.suite == "cec2006" else 0)


def test_get_returns_the_same_object():
    assert problems.get("g07") is problems.get(name="g07")


@pytest.mark.parametrize(
    ("look_up", "wrong", "meant"),
    [
        (problems.get, "G07", "g07"),
        (problems.get, "g7", "g07"),
        (problems.info, "welded-beam", "welded_beam"),
        (problems.names, "cec", "cec2006"),
    ],
)
def test_unknown_name_gets_a_suggestion(look_up, wrong, meant):
    with pytest.raises(ValueError, match=f"did you mean '{meant}'"):
        look_up(wrong)


def test_import_runs_no_computation():
    # JAX refuses to change its device count once anything has started its backend.
    script = "import jax, jaxal.problems as p; p.info('g07'); jax.config.update('jax_num_cpu_devices', 2)"
    subprocess.run([sys.executable, "-c", script], check=True)
