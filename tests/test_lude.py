"""lude's moves and updates against their formulas, and the method on problems of known answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from one_step import first_state, point, report, search_of

import jaxal
from jaxal.outer import Powell
from jaxal.parts import Members, Multipliers
from jaxal.population import LineUp
from jaxal.population._line_up import crossover, mutation

LOWER, UPPER = np.array([-1.0, 0, 10]), np.array([1.0, 5, 30])


def bowl(x):
    return ((x - np.array([0.2, 3, 15])) ** 2).sum()


BOWL = jaxal.Problem(bowl, lower=LOWER, upper=UPPER)


def members_of(x):
    return Members(jnp.array(x), jnp.array([bowl(row) for row in x]))


def scattered(size):
    return np.random.default_rng(0).uniform(LOWER, UPPER, (size, 3))


def test_crossover_moves_towards_the_next_better_point():
    line, draws = scattered(5), np.random.default_rng(1).random(5)
    expected = [line[0], *(line[i] + draws[i] * (line[i - 1] - line[i]) for i in range(1, 5))]
    assert_allclose(crossover(jnp.array(line), jnp.array(draws)), expected)


def test_mutation_follows_equations_3_to_5():
    line, (coins, shares) = scattered(6), np.random.default_rng(2).random((2, 6, 3))
    expected = line.copy()
    for (row, j), x in np.ndenumerate(line):
        i = 6 - row  # the paper counts from the worst
        chance = (6 - i + 1) / 6
        if coins[row, j] < chance / 2:
            expected[row, j] = x + (UPPER[j] - x) * shares[row, j]
        elif coins[row, j] < chance:
            expected[row, j] = x - (x - LOWER[j]) * shares[row, j]
    assert_allclose(mutation(*map(jnp.array, (line, coins, shares)), search_of(BOWL)[0].space), expected)


def test_a_variable_on_a_grid_mutates_by_a_whole_step():
    space = search_of(jaxal.Problem(jnp.sum, lower=[0, 0], upper=[2, 2], step=[0.5, 0.25]))[0].space
    moved = mutation(jnp.ones((1, 2)), jnp.array([[0.1, 0.9]]), jnp.full((1, 2), 1e-9), space)
    assert_array_equal(moved, [[1.5, 0.75]])


def ask(population, members, generation, reach=1.0):
    search, _ = search_of(BOWL, generation=generation)
    memory = population.init(search.space)._replace(reach=jnp.array(reach))
    return jax.jit(lambda: population.ask(members, memory, jax.random.key(0), search))()


@pytest.mark.parametrize(("generation", "size"), [(0, 12), (1, 12), (0, 200)])
def test_selection_is_the_papers_loop(generation, size):
    population, members = LineUp(size=size), members_of(scattered(size))
    trials, _, memory = ask(population, members, generation)
    trials = members_of(np.asarray(trials))
    kept, _ = population.tell(members, memory, trials, search_of(BOWL, generation=generation)[0])
    line = sorted(np.asarray(members.x), key=bowl, reverse=True)
    for i, trial in enumerate(np.asarray(trials.x)[::-1]):
        rival = min(i + 1, size - 1) if generation == 0 else i
        if bowl(trial) < bowl(line[rival]):
            line[i] = trial
    if generation == 1:
        line[np.argmax([bowl(x) for x in line])] = min(line, key=bowl)
    assert_array_equal(kept.x, line[::-1])
    assert_array_equal(kept.merit, [bowl(x) for x in line[::-1]])


@pytest.mark.parametrize(("generation", "reach"), [(1, 1.0), (99, 1.0), (49, 1e-4)])
def test_mutations_shrink_with_the_generation_and_the_reach(generation, reach):
    middle = (LOWER + UPPER) / 2
    members = Members(jnp.tile(middle, (4000, 1)), jnp.zeros(4000))
    trials, wanted, _ = ask(LineUp(size=4000), members, generation, reach)
    shares = np.abs(np.asarray(trials) - middle) / (UPPER - middle)
    limit = np.exp(-2 * (generation // 2 + 1) / 50)
    assert_array_equal(wanted, shares.any(axis=1))
    assert shares.max() <= limit
    # The logarithm of a uniform draw has the mean -1, and that of d is uniform between log(reach) and 0.
    assert np.log(shares[shares > 0] / limit).mean() == pytest.approx(np.log(reach) / 2 - 1, abs=0.2)


def test_identical_members_spend_nothing_on_crossover():
    members = members_of(np.tile([0.0, 1, 20], (4, 1)))
    trials, wanted, _ = ask(LineUp(size=4), members, 0)
    assert_array_equal(trials, members.x)
    assert not wanted.any()


def test_a_round_keeps_the_members_and_shrinks_the_reach():
    population, members = LineUp(size=5, min_reach=0.6), members_of(scattered(5))
    search, _ = search_of(BOWL, incumbent=[0, 1, 20])
    sample, blank = jnp.zeros((5, 3)), members._replace(merit=jnp.full(5, np.inf))
    x, memory = population.begin(blank, population.init(search.space), sample, search)
    assert_array_equal(x, [[0, 1, 20], *sample[1:]])
    assert memory.reach == 1
    for reach in (0.7, 0.6):
        x, memory = population.begin(members, memory, sample, search)
        assert_array_equal(x, members.x.at[members.merit.argmax()].set(search.incumbent))
        assert memory.reach == reach


MU, LAMBDA, S, R = np.array([2.0, 0.5]), np.array([-1.5]), np.array([4.0, 1]), np.array([8.0])


def midway(outer, before=(0.0, 0.0, 0.0)):
    def pair(ineq, eq):
        return Multipliers(jnp.array(ineq), jnp.array(eq))

    return first_state(outer)._replace(
        multipliers=pair(MU, LAMBDA), penalties=pair(S, R), residuals=pair(before[:2], before[2:])
    )


def test_the_merit_has_a_penalty_for_each_constraint():
    rng, outer = np.random.default_rng(3), Powell()
    f, g, h = rng.normal(size=9), rng.normal(size=(9, 2)), rng.normal(size=(9, 1))
    hinge = (np.maximum(MU + 2 * S * g, 0) ** 2 - MU**2) / (4 * S)
    expected = f + (LAMBDA * h + R * h**2).sum(axis=1) + hinge.sum(axis=1)
    assert_allclose(outer.merit(midway(outer), point(f, g, h).values), expected)


@pytest.mark.parametrize(
    ("before", "now", "factors"),
    [
        pytest.param([1.0, 0.1, 0.1], [0.26, 0.24, 0.3], [2, 1, 2], id="lagging"),
        pytest.param([-1.0, 0.1, 0.1], [0.5, -9, -0.01], [0.5, 0.5, 0.5], id="changing sign"),
        pytest.param([1e-9, 1e-9, 1e-9], [1e-7, 1e-5, -1e-7], [1, 2, 1], id="within tolerance"),
    ],
)
def test_multipliers_and_penalties_adapt(before, now, factors):
    outer, g, h = Powell(), np.array(now[:2]), np.array(now[2:])
    state, _ = outer.update(midway(outer, before), report(point(0, g, h)))
    expected = [*np.maximum(MU + 2 * S * g, 0), *(LAMBDA + 2 * R * h)]
    assert_allclose(np.concatenate(outer.multipliers(state)), expected, atol=1e-15)
    assert_allclose(np.concatenate(state.penalties), np.concatenate([S, R]) * factors)


def test_penalties_are_capped():
    outer = Powell(max_penalty=10)
    state, _ = outer.update(midway(outer), report(point(0, [1, 1], [1])))
    assert_array_equal(np.concatenate(state.penalties), [8, 2, 10])


@pytest.mark.parametrize(("g", "stalled", "stops"), [(0, 20, True), (0, 19, False), (-0.1, 99, False)])
def test_it_stops_once_stalled_with_no_multiplier_on_a_slack_constraint(g, stalled, stops):
    outer = Powell()
    assert outer.update(midway(outer), report(point(0, [g, 0], [0]), stalled=stalled))[1] == stops


@pytest.mark.parametrize(("name", "multipliers"), [("g06", [1097.1, 1229.5]), ("g11", [1])])
def test_it_solves_constrained_problems(name, multipliers):
    result = jaxal.solve(jaxal.problems.get(name), "lude", seeds=6, max_evals=200_000, eq_tol=1e-4)
    assert result.runs.feasible.all()
    assert_allclose(result.runs.fun, jaxal.problems.info(name).best_fun, rtol=1e-3)
    assert_allclose(np.concatenate(result.multipliers), multipliers, rtol=0.02)
