"""Branch and cut: its parts against SciPy and enumeration, and one compiled solver on several problems."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers import assert_all_reach
from scipy.optimize import linprog, minimize

import jaxal
from jaxal import Problem, Status, solve
from jaxal._prepare import prepare
from jaxal._problem.space import Space
from jaxal.local import SQP, InteriorPoint
from jaxal.local._integers.cutting import BranchAndCut, exploration, neighbourhoods, qp, relaxation, tree
from jaxal.local._integers.cutting.programme import PROXIMITY, Curvature, Programme, Rows
from jaxal.local._integers.cutting.schema import schema

solve_qp = jax.jit(qp.solve)


def programmes(hessian, rng):
    """Degenerate programmes in 8 variables that differ in their boxes, with the matrix of their rows."""
    columns = np.array([rng.choice(8, 3, replace=False) for _ in range(9)], np.int32)
    narrow, wide = rng.integers(-2, 3, (9, 3)) + 0.0, np.ones((2, 8))  # the second repeats the first
    matrix = np.r_[np.zeros((9, 8)), wide]
    np.put_along_axis(matrix[:9], columns, narrow, axis=1)
    diagonal = np.diagonal(hessian)
    gradient = rng.integers(-2, 3, 8) + 0.0
    for _ in range(30):
        fixed = rng.choice([0, 1, np.nan], 8, p=[0.15, 0.15, 0.7])
        programme = Programme(
            gradient=gradient,
            curvature=Curvature(diagonal, hessian - np.diag(diagonal), np.array(True)),
            centre=np.zeros(8),
            rows=Rows(columns, narrow, wide),
            low=np.r_[np.nan_to_num(fixed, nan=0), np.full(9, -np.inf), 3, 3],
            high=np.r_[np.nan_to_num(fixed, nan=1), np.ones(9), 3, 3],
            cutoff=np.array(1e5),
        )
        yield programme, matrix


def least(programme, matrix, hessian):
    """By SciPy; infinite if there is no feasible point."""
    bounds, g = np.c_[programme.low[:8], programme.high[:8]], programme.gradient
    linear = linprog(g, matrix[:9], np.ones(9), matrix[9:10], [3], bounds)
    if not linear.success or not hessian.any():
        return linear.fun if linear.success else np.inf
    constraints = [
        {"type": "ineq", "fun": lambda z: 1 - matrix[:9] @ z},
        {"type": "eq", "fun": lambda z: z.sum() - 3},
    ]
    return minimize(
        lambda z: g @ z + z @ hessian @ z / 2, linear.x, bounds=bounds, constraints=constraints, tol=1e-12
    ).fun


@pytest.mark.parametrize("rank", [0, 3, 8])
def test_each_programme_is_solved_from_the_last_ones_basis(rank):
    rng = np.random.default_rng(rank)
    half = rng.normal(size=(8, rank))
    hessian = half @ half.T
    basis = qp.empty(np.linalg.inv(np.linalg.cholesky(hessian + PROXIMITY * np.eye(8))).T)
    statuses = set()
    for programme, matrix in programmes(hessian, rng):
        best = least(programme, matrix, hessian)
        assert (
            solve_qp(programme._replace(cutoff=np.array(min(best - 1e-3, 1e5))), basis, True)[1] == qp.CUT_OFF
        )
        ended, status = solve_qp(programme, basis, True)
        statuses.add(int(status))
        assert status == (qp.SOLVED if best < np.inf else qp.CUT_OFF)
        if best < np.inf:
            basis, z = ended, np.asarray(ended.z)
            found = np.r_[z, matrix @ z]
            assert np.all((programme.low - 1e-7 <= found) & (found <= programme.high + 1e-7))
            assert programme.gradient @ z + z @ hessian @ z / 2 == pytest.approx(best, abs=1e-5)
    assert statuses == {qp.SOLVED, qp.CUT_OFF}


def test_a_tree_reaches_each_grid_point_once_however_it_swaps():
    space = Space(jnp.array([0, 1.0]), jnp.array([2, 2.0]), jnp.array([1, 0.5]), has_grid=True)
    costs, rng, leaves = tree.no_pseudocosts(space), np.random.default_rng(0), []
    branch, backtrack, box = map(jax.jit, (tree.branch, tree.backtrack, tree.box))
    state = tree.root(space.lower, space.upper, jnp.int32(0), jnp.zeros(2))
    while not leaves or state.depth > 0:
        lower, upper = map(np.asarray, box(state, space))
        if np.all(lower == upper):
            leaves.append(tuple(lower))
            state = backtrack(state, np.inf)
        else:
            bound = int(state.depth) + rng.uniform()
            state = branch(state, lower + 0.3 * (upper - lower), bound, 1.0, costs, space.lower, space)
    assert sorted(leaves) == list(itertools.product([0, 1, 2], [1, 1.5, 2]))


def planned(problem, method="auto"):
    job = prepare(problem, method)
    return job.method.local, job.plan.model


def chain(size, **options):
    return Problem(
        lambda x: jnp.sum(x),
        lower=np.zeros(size),
        upper=np.ones(size),
        ineq=lambda x: jnp.r_[x[1:] - x[:-1], jnp.abs(x[0] - x[1]) - 1],
        eq=lambda x: [x[2] * x[3] - x[4], x[5] - x[6]],
        **options,
    )


def test_only_a_larger_problem_with_a_grid_and_derivatives_gets_it():
    assert type(planned(chain(50, integer=True))[0]) is SQP
    assert type(planned(chain(60))[0]) is InteriorPoint
    assert type(planned(chain(60, integer=True), jaxal.methods.auto(derivatives="finite"))[0]) is SQP
    assert planned(chain(60, integer=True))[0] == BranchAndCut(inner=SQP())
    method = jaxal.methods.auto(max_dense=55, max_backtracks=7)
    assert planned(chain(60, integer=True), method)[0] == BranchAndCut(inner=InteriorPoint(max_backtracks=7))
    with jax.enable_x64(False):
        assert type(planned(chain(60, integer=True))[0]) is SQP


def test_a_kink_has_a_pool_of_cuts_and_a_nonlinear_equality_has_two():
    rows = schema(planned(chain(60, integer=True))[1], "auto")
    assert rows.source[rows.pools[:, 0]].tolist() == [60, 61, 61]
    assert rows.sign[rows.pools[:, 0]].tolist() == [1, 1, -1]
    assert rows.opposite.tolist() == [0, 2, 1]
    assert np.flatnonzero(rows.is_curved).tolist() == [0, 1, 2, 3]


def test_a_neighbourhood_frees_its_share_of_the_grid_or_of_what_is_chosen():
    rows = schema(planned(chain(60, integer=True))[1], "auto")
    space = Space(jnp.zeros(60), jnp.ones(60), jnp.arange(60.0).clip(0, 20) // 20, has_grid=True)
    centre, draws = np.arange(60) >= 52, np.random.default_rng(0).uniform(size=(2, 60))
    held = jax.jit(lambda kind: neighbourhoods.held(rows, kind, 0.25, centre + 0.0, draws[0], draws, space))
    for kind in range(neighbourhoods.KINDS):
        mask = np.asarray(held(kind))
        assert mask.sum() == (6 if kind % 2 else 30)
        assert not mask[: 52 if kind % 2 else 20].any()


def test_a_repair_frees_the_fractional_variables_and_their_neighbours():
    rows = schema(planned(chain(60, integer=True))[1], "auto")
    space = Space(jnp.zeros(60), jnp.ones(60), jnp.ones(60), has_grid=True)
    centre, draws = np.where(np.arange(60) == 30, 0.4, 1), np.zeros((2, 60))
    held = jax.jit(lambda kind: neighbourhoods.held(rows, kind, 0.06, centre, centre, draws + 0.5, space))
    assert not any(held(kind)[30] for kind in range(neighbourhoods.KINDS))
    assert np.flatnonzero(~np.asarray(held(2))).tolist() == [28, 29, 30, 31, 32]


@pytest.mark.parametrize(("turns", "need"), [(-20, exploration.SOLVE), (-1000, exploration.PLANT)])
def test_a_leaf_cannot_ask_for_continuous_solves_without_end(turns, need):
    rows = schema(planned(chain(60, integer=True))[1], "auto")
    space, x, zero = Space(jnp.zeros(60), jnp.ones(60), jnp.ones(60), has_grid=True), jnp.zeros(60), 0.0
    solved = jnp.int32(qp.SOLVED)
    leaf = exploration._Node(solved, x, np.True_, bound=zero, miss=zero, is_doubtful=np.False_, moved=zero)
    state = exploration.waiting(x, None, space)._replace(turns=jnp.int32(turns))
    moved = jax.jit(lambda: exploration._move(rows, state, leaf, relaxation.blank(rows), space))()
    assert moved.need == need


ASSETS = 28


def portfolio(x, data):
    """Weights and whether each is held. `bend` makes the budget nonconvex, and `gain` is the least return."""
    w, on = x[:ASSETS], x[ASSETS:]
    ineq = jnp.r_[w - on, on.sum() - 2, data["gain"] - data["returns"] @ jnp.log1p(w)]
    return w @ data["covariance"] @ w, ineq, w.sum() + data["bend"] * w @ w - 1


PORTFOLIO = Problem.from_model(
    portfolio, lower=np.zeros(2 * ASSETS), upper=np.ones(2 * ASSETS), integer=np.arange(2 * ASSETS) >= ASSETS
)


def market(gain, bend):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(ASSETS, 4))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.5, 1, ASSETS))
    return {"covariance": covariance, "returns": rng.uniform(0.5, 1.5, ASSETS), "gain": gain, "bend": bend}


def best_pair(data):
    """By enumeration of the pairs, each on a fine grid of its split."""
    share = np.linspace(0, 1, 20_001)
    w = np.stack([share, 1 - share])
    w *= 2 / (1 + np.sqrt(1 + 4 * data["bend"] * np.sum(w**2, axis=0)))
    best = np.inf
    for pair in map(list, itertools.combinations(range(ASSETS), 2)):
        risk = np.sum(w * (data["covariance"][pair][:, pair] @ w), axis=0)
        best = risk[data["returns"][pair] @ np.log1p(w) >= data["gain"]].min(initial=best)
    return best


@pytest.mark.slow
def test_a_convex_choice_of_two_is_proved_and_the_run_soon_ends():
    data = market(gain=1.0, bend=0.0)
    result = solve(PORTFOLIO, args=data, seeds=2)
    assert_all_reach(result, best_pair(data), 1e-4)
    assert np.all(result.runs.status == Status.CONVERGED)
    assert np.all(result.runs.nfev < 50_000)
    assert set(np.unique(result.x[ASSETS:])) == {0, 1}


def test_a_nonconvex_choice_of_two():
    data = market(gain=0.8, bend=0.5)
    best = best_pair(data)
    assert_all_reach(solve(PORTFOLIO, args=data, seeds=2, target=best + 1e-5), best, 1e-4)


def test_a_choice_that_only_fractions_allow_is_infeasible():
    result = solve(PORTFOLIO, args=market(gain=1.25, bend=0.0), seeds=1, max_evals=20_000)
    assert not result.feasible
    assert result.nfev <= 20_000


def rooms(count, spare):
    """Rooms of given areas on a floor with a `spare` share, near one another. Two binaries part each pair."""
    areas = np.random.default_rng(0).uniform(1, 4, count)
    side, (i, j) = np.sqrt(areas.sum() * (1 + spare)), np.triu_indices(count, 1)

    def model(z):
        (x, y, w, h), (p, q) = z[: 4 * count].reshape(4, -1), z[4 * count :].reshape(2, -1)
        apart = [
            x[i] + w[i] - x[j] - side * (p + q),
            x[j] + w[j] - x[i] - side * (1 + p - q),
            y[i] + h[i] - y[j] - side * (1 - p + q),
            y[j] + h[j] - y[i] - side * (2 - p - q),
        ]
        walks = jnp.sum(jnp.diff(x + w / 2) ** 2 + jnp.diff(y + h / 2) ** 2)
        return walks, jnp.concatenate([*apart, x + w - side, y + h - side, areas / w - h]), None

    lower = np.r_[np.zeros(2 * count), np.tile(np.sqrt(areas) / 2, 2), np.zeros(2 * len(i))]
    upper = np.r_[np.full(2 * count, side), np.tile(np.sqrt(areas) * 2, 2), np.ones(2 * len(i))]
    return Problem.from_model(model, lower=lower, upper=upper, integer=np.arange(len(lower)) >= 4 * count)


@pytest.mark.slow
def test_a_tight_layout_is_made_feasible():
    assert solve(rooms(10, spare=0.005), seeds=2, max_evals=60_000).runs.feasible.all()
