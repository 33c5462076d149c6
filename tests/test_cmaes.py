"""CMA-ES and its augmented Lagrangian: one generation of each against NumPy, and whole solves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from one_step import TOLERANCE, point, report, search_of
from scipy.stats import chi

import jaxal
from jaxal import Problem, Status
from jaxal.outer._tracking import Tracking
from jaxal.parts import Members
from jaxal.population import CMAES

N, SIZE, ACTIVE = 4, 40, 21
LOWER, UPPER = np.array([-1.0, 0, -50, 2]), np.array([1.0, 10, 50, 3])


def generation_in_numpy(mean, factor, path, z, merit, *, diagonal):
    """The next mean, covariance and path, from the z of the members that are not the mean."""
    z, half = z[np.argsort(merit)], len(z) // 2
    w = np.log((len(z) + 1) / 2) - np.log(np.arange(1, half + 1))
    w /= w.sum()
    mu, haste = 1 / (w @ w), (N + 2) / 3 if diagonal else 1
    c = (mu + 2) / (N + mu + 5)
    d = 1 + c + 2 * max(0, np.sqrt((mu - 1) / (N + 1)) - 1)
    c1 = haste * 2 / ((N + 1.3) ** 2 + mu)
    c2 = min(1 - c1, haste * 2 * (mu - 1.75 + 1 / mu) / ((N + 2) ** 2 + mu))
    path = (1 - c) * path + np.sqrt(c * (2 - c) * mu) * (w @ z[:half])
    best, worst = (sum(w[i] * np.outer(side[i], side[i]) for i in range(half)) for side in (z, z[::-1]))
    one = np.eye(N)
    e = c1 * (np.outer(path, path) - one) + c2 * (best - one) - c2 * (worst - one) / 2
    e = np.diag(np.diag(e)) if diagonal else e
    new = factor @ (one + e / 2 + e @ e / 8) * np.exp(c / d * (np.linalg.norm(path) / chi.mean(N) - 1))
    return mean + factor @ (w @ z[:half]), new @ new.T, path


@pytest.mark.parametrize("diagonal", [False, True])
def test_generations_match_numpy(diagonal):
    search, _ = search_of(Problem(jnp.sum, lower=LOWER, upper=UPPER))
    population = CMAES(size=SIZE, first_share=ACTIVE / SIZE, step_size=0.02, diagonal=diagonal)
    sample = np.tile([0.99, 5, 0, 2.5], (SIZE, 1))  # so near a bound that some members cross it
    members = Members(sample, np.zeros(SIZE))
    memory = jax.jit(lambda: population.begin(members, None, jnp.array(sample), search)[1])()

    @jax.jit
    def step(memory, key):
        x, wanted, asked = population.ask(members, memory, key, search)
        inside = search.space.clip(x)
        merit = jnp.where(wanted, (inside @ np.array([-30, 2, 0.1, 9])) ** 2, jnp.inf)
        return x, merit, population.tell(members, asked, Members(inside, merit), search)[1]

    def factor(memory):
        return np.diag(memory.deviations) @ (np.eye(N) if diagonal else np.asarray(memory.shape, float))

    for seed in range(3):
        x, merit, after = jax.device_get(step(memory, jax.random.key(seed)))
        assert_array_equal(np.isfinite(merit), np.arange(SIZE) < ACTIVE)
        assert_array_equal(x[0], memory.mean)
        x, merit = x[1:ACTIVE], merit[1:ACTIVE]
        z = np.linalg.solve(factor(memory), (x - np.asarray(memory.mean)).T).T
        outside = np.mean(((x - np.clip(x, LOWER, UPPER)) / np.asarray(memory.deviations)) ** 2, axis=1)
        assert outside.any()
        given = np.asarray(memory.mean), factor(memory), np.asarray(memory.path)
        ranked = merit + 3 * float(memory.spread) * outside
        mean, covariance, path = generation_in_numpy(*given, z, ranked, diagonal=diagonal)
        scales = np.outer(after.deviations, after.deviations)
        assert_allclose(after.mean, mean, atol=1e-5)
        assert_allclose(factor(after) @ factor(after).T / scales, covariance / scales, atol=1e-5)
        assert_allclose(after.path, path, atol=1e-5)
        memory = after


def test_restarts_grow_the_active_population_up_to_its_size():
    search, _ = search_of(Problem(jnp.sum, lower=LOWER, upper=UPPER))

    @jax.jit
    @jax.vmap
    def active(round):
        sample, now = jnp.zeros((400, N)), dataclasses.replace(search, round=round)
        return CMAES().begin(None, None, sample, now)[1].rates.active

    assert_array_equal(active(np.array([0, 1, 2, 3, 900])), [44, 133, 400, 400, 400])


def test_the_multipliers_follow_the_mean_and_only_a_far_constraint_gets_stiffer():
    outer = Tracking(penalty=1)
    signs = np.array([0, 1, -1, 1, -1, 1, -1, 1, -1])[:, None]

    @jax.jit
    def steps():
        first = outer.init(point([0, 4], [[2, 2], [-2, 2]], [[1], [1]]), TOLERANCE, TOLERANCE)
        trials, best = point(np.zeros(9), np.array([[3, -3]]) + signs, -0.6 + signs), point(0, [0, 0], [0])
        moved, _ = outer._follow(first, trials, best)
        merit = outer.merit(moved, point(7, [-5, 2], [1]).values)
        return first, moved, merit, outer.update(moved, report(best))[0]

    first, moved, merit, restarted = jax.device_get(steps())
    assert_allclose(first.weights, [1, 1, 4])
    assert_allclose(moved.multipliers, [1, 0, -0.8], atol=1e-5)
    assert_allclose(moved.weights, [1.5, 1, 4])
    # The first inequality's term is cut off where it is least, at -m / w.
    assert_allclose(merit, 7 - 1 / 3 + 2 + (2 - 0.8), atol=1e-4)
    assert_allclose(restarted.weights, [30, 30, 120])
    assert_array_equal(restarted.multipliers, 0)
    assert_array_equal(restarted.found, moved.multipliers)


def rippled(x, data):
    """Rastrigin's function, rotated, on a slope that a plane holds back at the centre."""
    z = data["turn"] @ (x - data["centre"])
    return jnp.sum(z**2 + data["ripple"] * (1 - jnp.cos(2 * jnp.pi * z))) - 2 * z[0], z[0], z[1] - z[2]


RIPPLED = Problem.from_model(rippled, lower=-5, upper=np.full(6, 5.0))
DATA = {
    "turn": np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0],
    "centre": np.linspace(-3, 2, 6),
    "ripple": 10.0,
}
SMALL = jaxal.methods.cmaes(population_size=120)


def test_it_finds_the_optimum_among_ripples_with_its_multipliers():
    result = jaxal.solve(RIPPLED, SMALL, args=DATA, seeds=4)
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, DATA["centre"], atol=1e-4)
    assert_allclose(np.concatenate(result.multipliers), [2, 0], atol=0.02)


def test_a_run_with_no_feasible_point_gives_up():
    runs = jaxal.solve(RIPPLED, SMALL, args=DATA | {"centre": -50 * DATA["turn"][0]}, seeds=2).runs
    assert_array_equal(runs.status, Status.INFEASIBLE)
    assert np.all(runs.nfev < 500_000)


def test_a_first_guess_with_a_small_step_stays_in_its_valley():
    near = SMALL.replace(step_size=1e-3, max_rounds=1)
    x0 = DATA["centre"] + DATA["turn"][5]
    assert_allclose(jaxal.solve(RIPPLED, near, args=DATA, x0=x0, seeds=1).fun, 0.99496, atol=1e-4)


def test_a_checkpoint_goes_on_to_the_same_bits(tmp_path):
    options = {"args": DATA, "seeds": 2, "max_evals": 30_000}
    cut = jaxal.solve(RIPPLED, SMALL, checkpoint=tmp_path / "c", callback=lambda p: p.nfev > 500, **options)
    resumed = jaxal.solve(RIPPLED, SMALL, checkpoint=tmp_path / "c", **options)
    assert cut.status == Status.STOPPED
    assert_array_equal(resumed.runs.x, jaxal.solve(RIPPLED, SMALL, **options).runs.x)


def mixed(x, xp=jnp):
    """Least at (3, -2, 0.25, 1, 7), where x[3] is on its bound and x[4] is fixed. It fails below x[2] = 0."""
    return (x[0] - 2.8) ** 2 + (x[0] + x[1] - 1) ** 2 + (xp.sqrt(x[2]) - 0.5) ** 2 - x[3] + x[4]


MIXED = {"lower": [-9, -9, -1, 0, 7], "upper": [9, 9, 1, 1, 7], "integer": [True, True, False, False, False]}


@pytest.mark.slow
@pytest.mark.parametrize("how", ["jit", "devices", "black box", "float32"])
def test_grids_bounds_and_failures_wherever_it_runs(how):
    def solve():
        if how == "black box":
            problem = Problem(lambda x: mixed(x, np) if x[2] >= 0 else np.nan, traceable=False, **MIXED)
        else:
            problem = Problem(mixed, **MIXED)
        devices = 1 if how == "devices" else None
        return jaxal.solve(problem, SMALL, seeds=3, max_evals=8000, devices=devices).runs.x

    with jax.enable_x64(how != "float32"):
        x = jax.jit(solve)() if how == "jit" else solve()
    assert_allclose(x, [[3, -2, 0.25, 1, 7]] * 3, atol=3e-3)


@pytest.mark.slow
def test_many_variables_get_the_diagonal_form_which_learns_their_scales():
    scales = np.logspace(0, 3, 120)
    problem = Problem(lambda x: jnp.sum((scales * (x - 1)) ** 2), lower=-5, upper=np.full(120, 5.0))
    result = jaxal.solve(problem, jaxal.methods.cmaes(population_size=30), seeds=1, target=1e-8)
    assert result.status == Status.TARGET_REACHED
    assert result.nfev < 60_000
