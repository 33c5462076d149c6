"""The default method's parts against their formulas and optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxal._base.arrays import argmin, order
from jaxal._base.kernels import ONE_KERNEL_OPTIONS, as_one_kernel
from jaxal._run import starts
from jaxal._run.search import Search
from jaxal.local._integers import nodes
from jaxal.local._sqp import hessian, qp, reflection
from jaxal.outer import Scaled
from jaxal.parts import Members, Multipliers, Point, Report, Space, Values
from jaxal.population import DifferentialEvolution

solve_qp = jax.jit(qp.solve)


@pytest.mark.parametrize("kind", ["plain", "dependent", "inconsistent", "equalities"])
def test_the_elastic_programme_meets_its_optimality_conditions(kind):
    rng = np.random.default_rng(1)
    for _ in range(50):
        rows, gradient = rng.normal(size=(14, 6)), 3 * rng.normal(size=6)
        if kind == "dependent":
            rows[7:] = rows[:7]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        centre = rng.normal(size=14) if kind == "inconsistent" else rows @ rng.normal(size=6)
        width = np.zeros(14) if kind == "equalities" else rng.uniform(0, 0.5, 14)
        low, high, cap = centre - width, centre + width, 10 ** rng.uniform(-1, 3, 14)
        solution = solve_qp(qp.Programme(gradient, rows, low, high, cap, likely=rng.random(14) < 0.3))
        y, multipliers = np.asarray(solution.y), np.asarray(solution.multipliers)
        value = rows @ y
        np.testing.assert_allclose(gradient + y + multipliers @ rows, 0, atol=1e-7)
        assert np.all(np.abs(multipliers) <= cap * (1 + 1e-9))
        assert np.all(value[multipliers > 1e-9] >= high[multipliers > 1e-9] - 1e-7)
        assert np.all(value[multipliers < -1e-9] <= low[multipliers < -1e-9] + 1e-7)
        violated = (value > high + 1e-7) | (value < low - 1e-7)
        np.testing.assert_allclose(np.abs(multipliers[violated]), cap[violated])


def test_the_factored_update_is_bfgs():
    rng = np.random.default_rng(2)
    factor, s = rng.normal(size=(4, 4)) + 3 * np.eye(4), rng.normal(size=4)
    step, inverse = factor @ s, factor @ factor.T
    change = 2 * np.linalg.solve(inverse, step) + 0.01 * rng.normal(size=4)
    shear = np.eye(4) - np.outer(step, change) / (step @ change)
    new = hessian.bfgs(*map(jnp.asarray, (factor, s, change, True)))
    np.testing.assert_allclose(
        new @ new.T, shear @ inverse @ shear.T + np.outer(step, step) / (step @ change)
    )


def test_negative_curvature_only_flattens_along_the_step():
    new = hessian.bfgs(jnp.eye(2), jnp.array([1.0, 0]), jnp.array([-3.0, 40]), jnp.array(True))
    np.testing.assert_allclose(new @ new.T, np.diag([5, 1]), atol=1e-12)


GRID = Space(np.zeros(3), np.full(3, 5.0), np.array([1.0, 1, 0]), has_grid=True)


def split(tree, x, bound):
    tree = tree._replace(node=tree.node._replace(bound=jnp.array(bound)))
    return nodes.descend(tree, jnp.array(x), GRID, jnp.full(5, 0.5))


def cautious(variable_rule):
    return nodes.root(GRID.lower, GRID.upper, nodes.Strategy(*jnp.array([0, 1, variable_rule, 0.0])))


def box(tree):
    return [tree.node.lower.tolist(), tree.node.upper.tolist()]


def test_branches_split_a_range_and_lose_no_value():
    one = split(cautious(1), [2.4, 3.9, 0.5], 1.0)
    assert box(one) == [[0, 4, 0], [5, 5, 5]]
    two = split(one, [2.4, 4, 0.5], 2.0)
    assert box(two) == [[0, 4, 0], [2, 5, 5]]
    leaf = split(two, [1, 5 - 1e-9, 0.5], 3.0)
    assert box(leaf) == [[1, 5, 0], [1, 5, 5]]

    def back(tree, below, deepest):
        return nodes.backtrack(tree, jnp.array(below), deepest=jnp.array(deepest))

    assert box(back(leaf, 9.0, True)) == [[3, 4, 0], [5, 5, 5]]
    for tree in (back(leaf, 9.0, False), back(leaf, 1.5, True), back(back(leaf, 9.0, True), 9.0, True)):
        assert box(tree) == [[0, 0, 0], [5, 3, 5]]
    assert np.isinf(tree.open.bound).all()


def test_the_most_fractional_rule_splits_the_variable_farthest_off_its_grid():
    assert box(split(cautious(0), [2.4, 3.9, 0.5], 1.0)) == [[0, 0, 0], [2, 5, 5]]


def test_a_deep_dive_fixes_what_it_splits():
    tree = cautious(1)
    tree = tree._replace(node=tree.node._replace(depth=jnp.int32(6)))
    assert box(split(tree, [2.4, 3.9, 0.5], 1.0)) == [[0, 4, 0], [5, 4, 5]]


def search_in(space, rounds=1):
    task = type("Task", (), {"space": space})
    return Search(
        None,
        jnp.zeros(()),
        space.lower,
        jnp.int32(rounds),
        jnp.int32(0),
        task,
        _native=False,
        _good_rounds=jnp.int32(0),
        _hint=None,
    )


def test_differential_trials_mix_the_parent_with_a_difference_of_members():
    space, population = (
        Space(jnp.full(3, -9.0), jnp.full(3, 9.0), jnp.zeros(3), False),
        DifferentialEvolution(size=6),
    )
    x = np.random.default_rng(3).uniform(-1, 1, (6, 3))
    members = Members(jnp.asarray(x), jnp.arange(6.0))
    trials, _, memory = population.ask(members, population.init(space), jax.random.key(0), search_in(space))
    for parent, trial, weight in zip(x, np.asarray(trials), np.asarray(memory.tried[0], float), strict=True):
        mutants = x[:, None, None] + weight * (x[None, :, None] - x[None, None, :])
        changed = trial != parent
        assert changed.any()
        assert np.isclose(mutants[..., changed], trial[changed]).all(axis=-1).any()

    merit = jnp.array([1.0, 0, 9, 3, jnp.inf, -1])
    survivors, _ = population.tell(members, memory, Members(trials, merit), search_in(space))
    assert survivors.merit.tolist() == [0, 0, 2, 3, 4, -1]
    np.testing.assert_array_equal(survivors.x, np.where((merit <= members.merit)[:, None], trials, x))


@pytest.mark.parametrize(("spread", "restarts"), [(1e-4, True), (1.0, False)])
def test_differential_evolution_restarts_once_gathered(spread, restarts):
    space, population = Space(jnp.zeros(2), jnp.ones(2), jnp.zeros(2), False), DifferentialEvolution(size=4)
    members = Members(spread * jnp.linspace(0, 1, 8).reshape(4, 2), jnp.arange(4.0))
    x, _ = population.begin(members, population.init(space), jnp.full((4, 2), 0.7), search_in(space))
    np.testing.assert_array_equal(x, 0.7 if restarts else members.x)


def point(fun, ineq, eq, feasible=True):
    fun, ineq, eq = map(jnp.asarray, (fun, ineq, eq))
    return Point(ineq, fun, ineq, eq, jnp.abs(eq).max(axis=-1), jnp.full(fun.shape, feasible), fun)


def report(best, outcomes, multipliers):
    one, tolerance = jnp.int32(1), jnp.array(1e-6)
    return Report(best, best, one, one, jnp.array(outcomes), multipliers, tolerance, tolerance)


SAMPLE = point([2.0, 8], [[10.0], [-3]], [[0.1], [-0.4]])  # sizes 4, 10 and 0.2
SEED = Multipliers(jnp.array([3.0]), jnp.array([-2.0]))


def test_the_scaled_merit_takes_the_local_multipliers():
    rule = Scaled()
    state = rule.init(SAMPLE, jnp.array(1e-6), jnp.array(1e-6))
    state, _ = rule.update(state, report(point(1.0, [0.0], [0.0]), [1.0], SEED))
    g, h, (on_g, on_h) = np.array([1.0, -100]), np.array([0.5, 0.1]), 10 * 4 / np.array([10, 0.2]) ** 2
    expected = 7 - 2 * h + on_h * h**2 / 2 + (np.maximum(3 + on_g * g, 0) ** 2 - 9) / (2 * on_g)
    np.testing.assert_allclose(rule.merit(state, Values(jnp.full(2, 7.0), g[:, None], h[:, None])), expected)


@pytest.mark.parametrize(("outcomes", "rounds"), [([1.0, 1.0], 4), ([1.0, 2.0], 11)])
def test_a_second_optimum_buys_more_rounds(outcomes, rounds):
    rule = Scaled()
    state, stops = rule.init(SAMPLE, jnp.array(1e-6), jnp.array(1e-6)), []
    update = jax.jit(rule.update)
    for _ in range(rounds):
        state, stop = update(state, report(point(1.0, [0.0], [0.0]), outcomes, SEED))
        stops.append(bool(stop))
    assert stops == [False] * (rounds - 1) + [True]


@pytest.mark.parametrize("size", [1, 7, 200])
def test_argmin_and_order_break_ties_as_numpy_does(size):
    values = np.random.default_rng(size).choice([0.5, 1.0, np.inf], size)
    assert argmin(jnp.asarray(values)) == values.argmin()
    np.testing.assert_array_equal(order(jnp.asarray(values)), values.argsort(kind="stable"))


@pytest.mark.parametrize(("step", "marked"), [(jnp.cos, True), (jnp.sort, False)])
def test_a_loop_is_one_kernel_if_its_operations_allow(step, marked):
    def loop(x, _unused, _empty):
        return jax.lax.fori_loop(0, 5, lambda _, x: step(x) + 1, x)

    arguments = jnp.linspace(1, 0, 2000), jnp.ones(3), jnp.zeros(0)
    lowered = jax.jit(lambda *arguments: as_one_kernel(loop, *arguments)).lower(*arguments)
    assert ("xla_cpu_small_call" in lowered.as_text()) == marked
    np.testing.assert_allclose(lowered.compile(ONE_KERNEL_OPTIONS)(*arguments), loop(*arguments), rtol=1e-14)


@pytest.mark.parametrize(("found", "factor"), [(False, 10), (True, 2)])
def test_a_stalled_penalty_rises_faster_while_nothing_is_feasible(found, factor):
    rule, leader = Scaled(), point(1.0, [0.0], [0.3], feasible=False)
    state = rule.init(SAMPLE, jnp.array(1e-6), jnp.array(1e-6))
    for _ in range(2):
        state, _ = rule.update(
            state, report(leader._replace(feasible=jnp.array(found)), [1.0], None)._replace(leader=leader)
        )
    assert state.penalty == factor * rule.penalty


ORDER = np.eye(5, 6) - np.eye(5, 6, 1)


def reflected(x, normals, offsets=0.0):
    known = point(0.0, jnp.zeros(len(normals)) + offsets, [0.0])._replace(x=jnp.zeros(6))
    space = Space(jnp.zeros(6), jnp.full(6, 9.0), jnp.zeros(6), False)
    return np.asarray(reflection.reflect(jnp.asarray(x), jnp.asarray(normals), known, space, jnp.array(True)))


def test_reflection_sorts_into_an_order_and_keeps_to_the_box():
    x = np.array([8.0, 3, 5, 0.5, 7, 1])
    np.testing.assert_allclose(reflected(x, ORDER), np.sort(x))
    inside = reflected(x, np.ones((1, 6)), -10.0)
    assert inside.min() > 0
    assert inside.sum() < 10


def test_reflection_leaves_a_point_if_the_region_has_no_interior():
    x = np.array([8.0, 3, 5, 0.5, 7, 1])
    np.testing.assert_array_equal(reflected(x, np.stack([ORDER[0], -ORDER[0]])), x)


def test_a_row_that_has_changed_once_is_never_linear_again():
    normals = reflection.unknown(point(0.0, [0.0, 0.0], [0.0]))
    for slope in (2.0, 3.0, 3.0):
        normals = reflection.learn(normals, jnp.array([[slope, 0], [1, -1], [slope, 1], [5, 5]]))
    assert normals.tolist() == [[1, -1], [0, 0]]


@pytest.mark.parametrize(
    ("outcomes", "after"),
    [([1, 2, 0, 3, 0], 4), ([1, 1, 1, 1, 1], 4), ([np.inf] * 5, 4), ([1, 2, 3, 0.5, 3], 2), ([1], 4)],
)
def test_evolution_loses_generations_only_to_a_better_random_start(outcomes, after):
    space = Space(jnp.zeros(2), jnp.ones(2), jnp.zeros(2), False)
    assert starts.good_rounds(jnp.int32(3), jnp.array(outcomes, float), space) == after
