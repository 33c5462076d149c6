"""Exchanges, blocks, flips and units: what the probes find, what the moves do, and models that need them."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxal import Problem, Status, explain, solve
from jaxal._prepare import prepare
from jaxal._problem.space import Space
from jaxal._run import flips, moves
from jaxal._run.local import Start


def least_orders(periods, seed):
    """Each purchase is 0 or from 10 to 30, and the stock stays between 0 and 35."""
    from scipy.optimize import milp

    rng = np.random.default_rng(seed)
    price, need = rng.integers(10, 60, periods) * 1.0, np.cumsum(rng.integers(2, 15, periods)) - 25.0
    one = np.eye(periods)
    rows = [
        (np.c_[np.tri(periods), 0 * one], need, need + 35),
        (np.c_[one, -10 * one], 0, np.inf),
        (np.c_[one, -30 * one], -np.inf, 0),
    ]
    known = milp(
        np.r_[price, 0 * price],
        integrality=np.repeat([0, 1], periods),
        bounds=(0, np.repeat([30, 1], periods)),
        constraints=rows,
    )
    return Problem(
        lambda q: price @ q,
        lower=np.zeros(periods),
        upper=30,
        ineq=lambda q: [need - q.cumsum(), q.cumsum() - need - 35, jnp.where(q > 0, 10 - q, 0)],
    ), known.fun


def schedule(jobs):
    """The weighted sum of the times at which jobs end, which Smith's rule makes least."""
    time, weight = np.random.default_rng(0).uniform(1, 10, (2, jobs))

    def cost(x):
        return jnp.asarray(weight)[x.astype(int)] @ jnp.asarray(time)[x.astype(int)].cumsum()

    best = np.argsort(time / weight)
    return Problem(
        cost, lower=np.zeros(jobs), upper=jobs - 1, integer=True, eq=lambda x: jnp.sort(x) - np.arange(jobs)
    ), weight[best] @ time[best].cumsum()


def polynomial(span):
    s = np.linspace(0, 1, 40)
    y = np.sin(4 * s)
    least = np.polyfit(s, y, 4, full=True)[1][0]
    return Problem(lambda c: jnp.sum((jnp.polyval(c, span * s) - y) ** 2), x0=np.zeros(5)), least


def dials(count):
    """Each angle has a false minimum on a bound, and all share one gain."""
    true = np.random.default_rng(0).uniform(-3, 3, count)

    def misfit(x):
        return (
            jnp.sum((x[0] * jnp.cos(x[1:] - true) - 1) ** 2)
            + (x[0] - 1) ** 2
            + jnp.sum(jnp.sin(x[1:] - true) ** 2)
        )

    return Problem(misfit, lower=np.r_[0.5, np.full(count, -np.pi)], upper=np.r_[2, np.full(count, np.pi)]), 0


def box(objective, size=6, **more):
    return Problem(objective, **{"lower": np.zeros(size), "upper": 5} | more)


def apart(x):
    return 1 - jnp.stack([a - b for a, b in itertools.combinations(x, 2)]) ** 2


@pytest.mark.parametrize(
    ("problem", "choice"),
    [
        (box(jnp.sum), "none"),
        (box(jnp.sum, integer=True), "none"),
        (box(jnp.sum, integer=True, ineq=apart), "exchanges"),
        (box(np.sum, integer=True, traceable=False), "exchanges"),
        (schedule(6)[0], "exchanges"),
        (box(lambda x: jnp.argsort(x) @ np.arange(6.0)), "exchanges"),
        (box(lambda x: jnp.where(x > 0, 1 + x, 0).sum()), "flips"),
        (dials(110)[0], "blocks"),
        (box(lambda x: x @ x, 60, eq=lambda x: x.sum() - 1), "none"),
        (box(lambda x: x.sum() ** 2, 60), "single variables"),
        (box(lambda x: x.sum() ** 2, 60, eq=lambda x: x @ x - 1), "none"),
    ],
)
def test_the_plan_has_only_the_moves_that_may_apply(problem, choice):
    assert explain(problem).moves.choice.removesuffix(", flips") == choice


def test_a_switch_is_a_jump_at_a_bound_or_at_zero():
    def cost(x):
        charges = jnp.where(x[0] > 1e-6, 5, 0) + (x[1] < 9) + (x[2] != 0) + (x[3] > 0) * (2 + x[3])
        return charges + jnp.where(x[4] > 0, x[4] ** 0.2, 0) - jnp.log(x[5]) + (x[6] > 4) + (x[7] == 0)

    lower, integer = [0, 0, -9, 0, 0, 0, 0, 0], np.isin(np.arange(8), [3, 7])
    problem = Problem(cost, lower=lower, upper=9, integer=integer)
    assert_array_equal(prepare(problem).inputs.space._off, [0, 9, 0, 0, *[np.inf] * 4])


def test_a_flip_changes_switches_alone_and_those_that_are_off_are_held():
    space = Space(jnp.zeros(6), jnp.full(6, 9.0), jnp.zeros(6), False)
    space = dataclasses.replace(space, _off=jnp.array([0, 0, 0, 9, np.inf, np.inf]))
    x, fresh = np.array([0, 1e-9, 3, 4, 0, 5]), jnp.full(6, 7.0)

    def start(key):
        hop, held = flips.hop(space, x, fresh, key)
        return flips.holding(space, Start(hop, jnp.array(jnp.inf), held))

    starts = jax.jit(jax.vmap(start))(jax.random.split(jax.random.key(0), 200))
    assert [set(column.tolist()) for column in starts.x.T] == [{0, 7}, {0, 7}, {0, 3}, {4, 9}, {0}, {5}]
    assert_array_equal(starts.held, starts.x == space._off[None])
    assert np.any(starts.x != x.round()[None], axis=1).all()


def test_rearrangements_are_swaps_reversals_and_rotations():
    first, last = np.full((5, 1), 1), np.full((5, 1), 4)
    kind, shift = np.array([[0.2, 0.5, 0.9, 0.9, 0.9], [0, 0, 0.1, 0.5, 0.9]])[..., None]
    assert moves._rearranged(np.arange(6)[None], first, last, kind, shift).tolist() == [
        [0, 4, 2, 3, 1, 5],
        [0, 4, 3, 2, 1, 5],
        [0, 2, 3, 4, 1, 5],
        [0, 3, 4, 1, 2, 5],
        [0, 4, 1, 2, 3, 5],
    ]


def test_units_are_taken_only_where_sizes_lie_far_apart():
    problem = Problem(lambda x, p: jnp.sum((p[:3] * x - p[3]) ** 2), x0=np.ones(3))

    def units(p):
        return prepare(problem, args=p).inputs.space._unit

    assert_allclose(units(np.array([1e12, 1, 1e-9, 0.3])), [1e-12, 1, 1e9])
    assert_allclose(jax.jit(units)(np.array([1e12, 1, 1e-9, 0.3])), [1e-12, 1, 1e9])
    assert_allclose(jax.jit(lambda: units(np.array([1e12, 1, 0, 0.3])))(), [1e-12, 1, 1])
    assert_allclose(units(np.array([100, 1, 0.01, 0.3])), 1)
    assert_allclose(units(np.array([1, 1, 1, 1e-12])), 1)


def test_a_rate_gets_its_unit_once_its_amplitude_has_one():
    t = np.linspace(0, 5e7, 30)
    problem = Problem(lambda x: jnp.sum((x[0] * jnp.exp(-x[1] * t) - 3) ** 2), x0=np.zeros(2))
    assert 1e-8 <= prepare(problem).inputs.space._unit[1] <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "given"), [(least_orders, (24, 5)), (schedule, (16,)), (polynomial, (3000,)), (dials, (160,))]
)
def test_the_default_call_solves_a_model_of_each_kind(build, given):
    problem, known = build(*given)
    result = solve(problem)
    assert result.status == Status.CONVERGED
    assert_allclose(result.fun, known, rtol=1e-6, atol=1e-8)
