"""ied's Lagrangian, steps and operators against their formulas, and the method on known problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from one_step import first_state, point, report, search_of

import jaxal
from jaxal._prepare import prepare
from jaxal.local import HookeJeeves, NelderMead
from jaxal.methods import ied
from jaxal.outer import Epigraph
from jaxal.outer._epigraph import p_norm
from jaxal.parts import Members, Start
from jaxal.population import Genetic
from jaxal.population._operators import ranking

NORMS = [1, 1.5, 2, 3, 10, np.inf]
MATRIX = np.array([[0.6, 0.2, 0], [0.2, 0.5, 0.1], [0, 0.1, 0.7]])
G, H = np.array([0.8, -0.3]), np.array([-0.5])
RESIDUAL = np.array([-0.5, 0.8, 0])


@pytest.mark.parametrize("p", NORMS)
def test_the_norm_is_numpys_at_any_size(p):
    rows = np.array([[3, -4, 1], [0, 0, 0], [0, 2, -2.0]])
    norm = jax.jit(p_norm)
    for size in (1, 1e200, 1e-200):
        assert_allclose(norm(size * rows, float(p)), size * np.linalg.norm(rows, p, axis=1))


@pytest.mark.parametrize("p", NORMS)
def test_the_norm_has_a_derivative_everywhere(p):
    slope, v = jax.jit(jax.grad(p_norm)), np.array([3, -4, 1.0])
    differences = [np.linalg.norm(v + e, p) - np.linalg.norm(v - e, p) for e in 1e-6 * np.eye(3)]
    assert_allclose(slope(v, float(p)), np.array(differences) / 2e-6, atol=1e-8)
    assert_array_equal(slope(0 * v, float(p)), 0)
    assert np.isfinite(slope(RESIDUAL, float(p))).all()


def after_one_round(outer):
    """The state after a first minimum of 7, at c = 2."""
    return outer.update(first_state(outer, fun=2000), report(point(0, G, H, merit=7)))[0]


def direction(subgradient, gap):
    """FDIPA's direction in (u, c, r), from dense solves of its two systems with B = I and weight 1."""
    normal, size = np.append(subgradient, -1), subgradient.size + 1
    system = np.block([[np.eye(size), normal[:, None]], [normal, -gap]])
    descent, deflection = (np.linalg.solve(system, -np.eye(size + 1)[row])[:size] for row in (-2, -1))
    square = subgradient @ subgradient
    return descent + (gap / (1 + square) + square + gap) / 2 * deflection


@pytest.mark.parametrize(
    ("parameters", "matrix", "sigma"),
    [
        ({}, np.eye(3), np.linalg.norm),
        ({"norm": np.inf}, np.eye(3) / np.sqrt(3), lambda v: abs(v).max()),
        ({"norm": 1, "matrix": 0.5}, np.eye(3) / 2, lambda v: abs(v).sum()),
        ({"norm": lambda v: v @ v, "matrix": MATRIX.tolist()}, MATRIX, lambda v: v @ v),
    ],
)
def test_the_trial_point_and_its_lagrangian(parameters, matrix, sigma):
    outer = Epigraph(**parameters)
    state = after_one_round(outer)
    d = direction(np.append(matrix @ RESIDUAL, -sigma(RESIDUAL)), gap=7)
    *u, c, r = np.array([0, 0, 0, 2, -7 + 7]) + 2 / d[3] * d
    assert_allclose([*state.z.u, state.z.c, state.height], [*u, c, r], atol=1e-14)
    assert c == pytest.approx(4)
    f, g, h = np.split(np.random.default_rng(0).normal(size=(9, 4)), [1, 3], axis=1)
    expected = f[:, 0] + [c * sigma(v) - (matrix @ u) @ v for v in np.hstack([h, np.maximum(g, 0)])]
    assert_allclose(outer.merit(state, point(f[:, 0], g, h).values), expected)


def test_a_serious_step_moves_to_the_trial_point():
    outer = Epigraph()
    trial = after_one_round(outer)
    state, stop = outer.update(trial, report(point(0, G / 2, H, merit=0.25 - trial.height)))
    assert_array_equal(state.iterate.z.u, trial.z.u)
    assert_allclose([state.iterate.z.c, state.iterate.gap, state.z.c], [4, 0.25, 8])
    assert state.height < trial.height
    assert not stop


def test_a_null_step_goes_from_the_old_point_and_keeps_its_gap():
    outer = Epigraph()
    trial = after_one_round(outer)
    state, _ = outer.update(trial, report(point(0, G / 2, H, merit=-0.25 - trial.height)))
    sigma = np.linalg.norm(RESIDUAL)
    w = 2 / (2 * sigma)
    assert_allclose([*state.z.u, state.z.c], [*(-w * RESIDUAL), 2 + 2 * w * sigma])
    after, _ = outer.update(state, report(point(0, G / 2, H, merit=-100)))
    assert_array_equal(after.iterate.z.u, state.z.u)
    assert_allclose([after.iterate.value, after.iterate.gap], [100, 7])


@pytest.mark.parametrize("p", NORMS)
def test_with_the_default_matrix_a_step_lowers_the_lagrangian_nowhere(p):
    outer, rng = Epigraph(norm=p), np.random.default_rng(1)
    before = first_state(outer, ineq=(), eq=(1, 1, 1))
    after, _ = outer.update(before, report(point(0, [], [1, 1, 1])))
    values = point(np.zeros(500), np.zeros((500, 0)), rng.normal(-1, 0.5, (500, 3))).values
    assert (outer.merit(after, values) >= outer.merit(before, values) - 1e-15).all()


@pytest.mark.parametrize(
    ("patience", "rounds", "stalled", "stops"),
    [(0, 1, 0, True), (2, 3, 1, False), (2, 2, 9, False), (2, 3, 2, True)],
)
def test_a_feasible_minimiser_holds_the_dual_point(patience, rounds, stalled, stops):
    outer = Epigraph(patience=patience)
    state = trial = after_one_round(outer)
    for _ in range(rounds):
        state, stop = outer.update(state, report(point(0, [-1, 0], [0]), stalled=stalled))
    assert_array_equal([*state.z.u, state.z.c], [*trial.z.u, trial.z.c])
    assert stop == stops


def test_the_penalty_stays_finite_on_an_infeasible_problem():
    outer = Epigraph(penalty_growth=1e100)
    state = after_one_round(outer)
    for _ in range(8):
        state, stop = outer.update(state, report(point(0, G, H, merit=state.z.c), stalled=99))
        assert np.isfinite(outer.merit(state, point(0, G, H).values))
        assert not stop


@pytest.mark.parametrize(
    "parameters",
    [
        {"norm": 0.5},
        {"norm": np.nan},
        {"norm": "max"},
        {"norm": [1, 2]},
        {"matrix": [1, 2]},
        {"matrix": [[1, 2], [3, 4]]},
        {"matrix": np.inf},
        {"matrix": "identity"},
        {"selection": "roulette"},
    ],
)
def test_a_bad_parameter_is_named(parameters):
    with pytest.raises(ValueError, match=next(iter(parameters))):
        ied(**parameters)


def test_a_matrix_must_fit_the_constraints():
    with pytest.raises(ValueError, match=r"matrix has shape \(3, 3\), but the problem has 2 constraints"):
        jaxal.solve(jaxal.problems.get("hs22"), ied(matrix=MATRIX))


def test_rank_selection_is_linear_in_rank():
    draws = (np.arange(1500, dtype=np.float32) + 0.5) / 1500
    picks = ranking(jnp.array([3, np.inf, -1, 3, 2]), jnp.array(draws))
    assert_array_equal(np.bincount(picks), [300, 100, 500, 200, 400])
    assert_array_equal(ranking(jnp.array([1.0, 0]), jnp.array([0, 1 - 2**-24], np.float32)), [0, 1])


def test_bounded_mutation_goes_a_share_of_the_way_to_a_bound():
    search, _ = search_of(jaxal.Problem(jnp.sum, lower=[0], upper=[10]))
    members = Members(jnp.ones((200, 1)), jnp.zeros(200))

    def shifts(genetic):
        ask = jax.jit(lambda: genetic.ask(members, genetic.init(search.space), jax.random.key(0), search))
        return np.asarray(ask()[0]) - 1

    shares = shifts(Genetic(size=200, mutation_index=1)) / 10
    bounded = shifts(Genetic(size=200, mutation_index=1, bounded_mutation=True))
    assert shares.min() < -0.5 < 0.5 < shares.max()
    assert_allclose(bounded, np.where(shares < 0, shares * 1, shares * 9), atol=1e-12)


def test_the_simplex_search_tries_the_points_that_scipys_does():
    def valley(x):
        return (x[0] - 0.3) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2 + (x[2] - x[1]) ** 2

    (search, ledger), key = search_of(jaxal.Problem(valley, lower=[-9] * 3, upper=9)), jax.random.key(0)
    step = jax.jit(lambda local, state, ledger: local.step(state, ledger, key, search))
    for adaptive in (False, True):
        local, start = NelderMead(adaptive=adaptive), Start(jnp.array([-1.2, 1, 2]), jnp.array(np.inf), None)
        state, spent = local.start(None, start, key, search), ledger
        options = {"initial_simplex": np.asarray(state.vertices), "adaptive": adaptive, "maxiter": 50}
        peer = scipy.optimize.minimize(valley, start.x, method="Nelder-Mead", options=options)
        for _ in range(peer.nfev):
            state, spent = step(local, state, spent)
        assert_allclose(state.vertices[np.argsort(state.merit)], peer.final_simplex[0])
        while not state.done:
            state, spent = step(local, state, spent)
        assert_allclose(spent.best.x, [0.3, 0.09, 0.09], atol=1e-7)


@pytest.mark.parametrize(("gain", "share", "after"), [(0, 1, 0.125), (1, 0.125, 1), (0, 1e-4, 1)])
def test_a_simplex_is_smaller_after_a_search_in_vain(gain, share, after):
    (search, _), key = search_of(jaxal.Problem(jnp.sum, lower=[-9], upper=9)), jax.random.key(0)
    local, start = NelderMead(), Start(jnp.ones(1), jnp.array(1.0), None)
    first = local.start(None, start, key, search)
    last = first._replace(merit=first.merit - gain, share=jnp.array(share, float), iteration=jnp.int32(9))
    assert_allclose(local.start(last, start, key, search).vertices - 1, after * (first.vertices - 1))


@pytest.mark.parametrize(("size", "kind"), [(100, NelderMead), (101, HookeJeeves)])
def test_many_variables_get_the_pattern_search(size, kind):
    local = prepare(jaxal.Problem(jnp.sum, lower=np.zeros(size), upper=1), ied(step_decay=0.25)).method.local
    assert (type(local), local.step_decay) == (kind, 0.25)


@pytest.mark.slow
def test_every_norm_solves_a_problem_with_one_compilation():
    traces = []

    def objective(x):
        traces.append(x)
        return (x[0] - 2) ** 2 + (x[1] - 1) ** 2

    def ineq(x):
        return [x[0] + x[1] - 2, x[0] ** 2 - x[1]]

    problem, counts = jaxal.Problem(objective, lower=[-10, -10], upper=[20, 20], ineq=ineq), set()
    for p in NORMS:
        runs = jaxal.solve(problem, ied(norm=p), seeds=2).runs
        assert runs.feasible.all()
        assert_allclose(runs.fun, 1, atol=1e-4)
        counts.add(len(traces))
    assert len(counts) == 1


def test_the_papers_form_runs_with_a_function_and_a_matrix():
    method = ied(local=None, norm=lambda v: jnp.abs(v).sum() + v @ v, matrix=MATRIX[:2, :2])
    result = jaxal.solve(jaxal.problems.get("hs22"), method, seeds=4)
    assert result.feasible
    assert result.fun == pytest.approx(1, abs=0.02)


def test_the_pressure_vessel_has_its_exact_thicknesses():
    result = jaxal.solve(jaxal.problems.get("pressure_vessel"), "ied", seeds=4)
    assert result.feasible
    assert_array_equal(result.x[:2], [0.8125, 0.4375])
    assert result.fun == pytest.approx(6059.714, rel=1e-3)
