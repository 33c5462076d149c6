"""hgpsal's operators and updates against the paper's formulas, and the method against its Table 4."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from one_step import TOLERANCE, first_state, point, report, search_of
from sweeps import slow_but

import jaxal
from jaxal.local import HookeJeeves
from jaxal.methods import hgpsal
from jaxal.outer import Safeguarded
from jaxal.outer._scaling import damping
from jaxal.parts import Members, Multipliers, Start
from jaxal.population import Genetic
from jaxal.population._operators import fittest, polynomial, simulated_binary, tournament

DRAWS = np.array([0, 0.01, 0.3, 0.5, 0.7, 0.999])
BOX = jaxal.Problem(jnp.sum, lower=[-1, 0, 10], upper=[1, 5, 30])


def test_the_tournament_picks_the_better_of_two():
    merit, draws = np.array([3, np.inf, 1, 1, 2]), np.random.default_rng(0).random((2, 50))
    first, second = (draws * 5).astype(int)
    expected = np.where(merit[first] <= merit[second], first, second)
    assert_array_equal(tournament(jnp.array(merit), jnp.array(draws)), expected)


@pytest.mark.parametrize("count", [0, 1, 4, 5])
def test_the_fittest_are_distinct_and_in_order(count):
    merit = np.array([np.inf, 2, np.inf, -1, 2, np.inf])
    assert_array_equal(fittest(jnp.array(merit), count), np.argsort(merit, kind="stable")[:count])


def test_simulated_binary_crossover():
    first, second = np.random.default_rng(1).normal(size=(2, DRAWS.size))
    beta = np.where(DRAWS <= 0.5, 2 * DRAWS, 1 / (2 * (1 - DRAWS))) ** (1 / 21)
    one, other = simulated_binary(jnp.array(first), jnp.array(second), jnp.array(DRAWS), 20)
    assert_allclose(one, ((1 + beta) * first + (1 - beta) * second) / 2)
    assert_allclose(other, ((1 - beta) * first + (1 + beta) * second) / 2)


def test_polynomial_mutation():
    expected = np.where(DRAWS < 0.5, (2 * DRAWS) ** (1 / 21) - 1, 1 - (2 * (1 - DRAWS)) ** (1 / 21))
    assert_allclose(polynomial(jnp.array(DRAWS), 20), expected, atol=1e-15)


def children_of(genetic, problem, x):
    """The children of members that all stand at `x` with one merit."""
    search, _ = search_of(problem)
    members = Members(jnp.tile(jnp.array([x], float), (genetic.size, 1)), jnp.zeros(genetic.size))
    ask = jax.jit(lambda: genetic.ask(members, genetic.init(search.space), jax.random.key(0), search))
    return np.asarray(ask()[0])


def test_one_variable_in_n_mutates_by_a_share_of_its_width():
    shares = (children_of(Genetic(size=4000), BOX, [0, 1, 20]) - [0, 1, 20]) / [2, 5, 20]
    assert_allclose((shares != 0).mean(axis=0), 1 / 3, atol=0.03)
    # The mean size of a polynomial mutation is 1 / (index + 2).
    assert_allclose(np.abs(shares).sum(axis=0) / (shares != 0).sum(axis=0), 1 / 22, rtol=0.1)


def test_a_mutation_flips_a_binary_variable():
    problem = jaxal.Problem(jnp.sum, lower=[0], upper=[1], integer=[True])
    assert_array_equal(np.unique(children_of(Genetic(), problem, [0])), [-1, 1])


def test_elites_survive_and_a_stalled_round_ends():
    genetic, (search, _) = Genetic(size=4, stall_generations=2), search_of(BOX)
    members = Members(jnp.arange(12.0).reshape(4, 3), jnp.array([5.0, 2, 7, 1]))
    trials = Members(-members.x, jnp.array([9.0, 8, np.inf, np.inf]))
    kept, memory = genetic.tell(members, genetic.init(search.space), trials, search)
    assert_array_equal(kept.merit, [9, 8, 1, 2])
    assert_array_equal(kept.x, [trials.x[0], trials.x[1], members.x[3], members.x[1]])
    for over in (False, True):
        kept, memory = genetic.tell(kept, memory, trials, search)
        assert genetic.done(kept, memory, search) == over


def valley(x):
    return (x[0] - 0.3) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2


def hooke_jeeves(x, lower, upper, iterations):
    """The base point and the count of evaluations after each iteration, in plain NumPy."""
    base, centre, lengths, leaping, nfev = x, x, np.abs(x), False, 0
    for _ in range(iterations):
        y, nfev = np.clip(centre, lower, upper), nfev + leaping
        for move in np.diag(lengths):
            for trial in (np.clip(y + move, lower, upper), np.clip(y - move, lower, upper)):
                nfev += (trial != y).any()
                if valley(trial) < valley(y):
                    y = trial
                    break
        if valley(y) < valley(base):
            base, centre, leaping = y, 2 * y - base, True
        else:
            centre, lengths, leaping = base, lengths if leaping else lengths / 2, False
        yield base, nfev


def test_pattern_search_makes_the_textbook_moves():
    lower, upper, x = np.array([-2.0, -1]), np.array([2.0, 2]), np.array([-1.25, 1.75])
    search, ledger = search_of(jaxal.Problem(valley, lower=lower, upper=upper))
    local, key = HookeJeeves(max_iterations=25), jax.random.key(0)
    state = local.start(None, Start(jnp.array(x), jnp.array(valley(x)), jnp.zeros(2, bool)), key, search)
    step = jax.jit(lambda state, ledger: local.step(state, ledger, key, search))
    for base, nfev in hooke_jeeves(x, lower, upper, 25):
        assert not state.done
        state, ledger = step(state, ledger)
        assert_array_equal(state.base, base)
        assert ledger.nfev == nfev
    assert state.done
    assert_allclose(state.base, [0.3, 0.09], atol=0.05)


def test_pattern_search_on_a_grid_ends_when_no_neighbour_is_better():
    search, ledger = search_of(jaxal.Problem(valley, lower=[-3, -3], upper=[3, 3], integer=[True, True]))
    local, key = HookeJeeves(), jax.random.key(0)
    state = local.start(None, Start(jnp.zeros(2), jnp.array(0.09), jnp.zeros(2, bool)), key, search)
    state, ledger = jax.jit(lambda: local.step(state, ledger, key, search))()
    assert state.done
    assert ledger.nfev == 4


DELTA, LAMBDA, MU = np.array([2.0, 0.5]), np.array([-1.5]), 0.25


def midway(outer, threshold=1.0):
    multipliers = Multipliers(jnp.array(DELTA), jnp.array(LAMBDA))
    return first_state(outer)._replace(
        multipliers=multipliers, penalty=jnp.array(MU), threshold=jnp.array(threshold)
    )


def test_the_merit_is_the_papers_lagrangian():
    rng, outer = np.random.default_rng(2), Safeguarded()
    f, g, h = rng.normal(size=9), rng.normal(size=(9, 2)), rng.normal(size=(9, 1))
    hinge = (np.maximum(DELTA + g / MU, 0) ** 2).sum(axis=1) - DELTA @ DELTA
    expected = f + h @ LAMBDA + (h**2).sum(axis=1) / (2 * MU) + MU / 2 * hinge
    assert_allclose(outer.merit(midway(outer), point(f, g, h).values), expected)


@pytest.mark.parametrize("h", [0.1, 3.0])
@pytest.mark.parametrize("satisfactory", [True, False])
def test_the_update_is_algorithm_2(h, satisfactory):
    outer, g = Safeguarded(), np.array([0.2, -0.4])
    delta = np.maximum(DELTA + g / MU, 0)
    error = max(h / (1 + 5), max(g.max(), (delta * abs(g)).max()) / (1 + np.linalg.norm(delta)))
    threshold = error * (1.001 if satisfactory else 0.999)
    lam, mu = (LAMBDA + h / MU, MU) if satisfactory else (LAMBDA, MU / 2)
    state, stop = outer.update(midway(outer, threshold), report(point(0, g, [h])))
    assert_allclose(np.concatenate(outer.multipliers(state)), [*delta, *lam])
    assert_allclose([state.penalty, state.threshold], [mu, threshold / 2])
    assert_allclose(outer.accuracy(state), 0.5 / (1 + abs(lam[0]) + np.linalg.norm(delta) + 1 / mu))
    assert not stop


def test_the_safeguards_hold():
    outer, far = Safeguarded(max_multiplier=3, min_penalty=0.2), report(point(0, [9, 9], [-9]))
    assert_array_equal(np.concatenate(outer.update(midway(outer, 100), far)[0].multipliers), [3, 3, -3])
    assert outer.update(midway(outer, 0), far)[0].penalty == 0.2


@pytest.mark.parametrize(("h", "stalled", "stops"), [(0, 10, True), (0, 9, False), (1e-3, 99, False)])
def test_it_stops_once_feasible_and_stalled(h, stalled, stops):
    outer = Safeguarded()
    assert outer.update(first_state(outer), report(point(0, [-1, -1], [h]), stalled=stalled))[1] == stops


def test_only_large_violations_of_one_order_are_scaled():
    ineq = [[1e5, 10, -1e9, 1e2], [1e7, 1e3, -1e9, 1e40], [-1e9, -1, -1e9, 1e20]]
    sample = point([0, 0, 0], ineq, [[-1e6], [1e6], [0]])
    assert_allclose(np.concatenate(damping(sample, 1e4)), [1e-6, 1, 1, 1, 1e-6])
    unscaled = Safeguarded(scale_above=np.inf).init(sample, TOLERANCE, TOLERANCE)
    assert_array_equal(np.concatenate(unscaled.scale), 1)


@pytest.mark.parametrize(
    ("name", "mean"), slow_but([("g07", 24.306215), ("g10", 7049.25)], ("g07", 24.306215))
)
@pytest.mark.parametrize("ineq_tol", [1e-6, 0])
def test_means_are_as_good_as_table_4(name, mean, ineq_tol):
    runs = jaxal.solve(jaxal.problems.get(name), "hgpsal", seeds=4, ineq_tol=ineq_tol).runs
    assert runs.feasible.all()
    assert runs.violation.max() <= ineq_tol
    assert runs.fun.mean() <= mean


@pytest.mark.parametrize("missing", ["local", "population"])
def test_each_part_runs_alone(missing):
    result = jaxal.solve(jaxal.problems.get("g11"), hgpsal(**{missing: None}), seeds=4)
    assert result.feasible
    assert result.fun == pytest.approx(0.75, abs=1e-3)
