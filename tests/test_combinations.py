"""Any outer rule runs with any population and any local search.

Every outer rule meets every local search, and the populations rotate so that each meets all of both.
"""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sweeps import slow_but

import jaxal

OUTERS, POPULATIONS, LOCALS = jaxal.outer.__all__, jaxal.population.__all__, jaxal.local.__all__
KEEPING = [name for name in POPULATIONS if name != "CMAES"]  # their members live on from round to round
CASES = [
    (outer, KEEPING[(i + j) % len(KEEPING)], local, "float32" if (i - j) % 3 == 0 else "float64")
    for i, outer in enumerate(OUTERS)
    for j, local in enumerate(LOCALS)
]
RESTARTING = [
    (OUTERS[j % len(OUTERS)], "CMAES", local, "float32" if j % 3 == 0 else "float64")
    for j, local in enumerate(LOCALS)
]
LOWER, UPPER, BUDGET = np.array([-2, -3, 1]), np.array([2, 4, 1]), 60_000


def model(x):
    """Least at (0.5, 2, 1), on the inequality. The equality rules out the better integer, 3."""
    return (x[0] - x[2]) ** 2 + (x[1] - 2.7) ** 2, x[0] + x[1] - 2.5, (x[1] - 2) * (x[1] + 1)


def test_every_pair_of_parts_meets_and_every_part_runs_in_float32():
    kinds = [OUTERS, POPULATIONS, LOCALS, ["float32", "float64"]]
    for a, b in itertools.combinations(range(4), 2):
        assert {(case[a], case[b]) for case in CASES + RESTARTING} == set(
            itertools.product(kinds[a], kinds[b])
        )


@pytest.mark.parametrize(
    ("outer", "population", "local", "dtype"), slow_but(CASES + RESTARTING, *CASES[::14])
)
def test_parts_solve_a_mixed_integer_problem_together(outer, population, local, dtype):
    method = jaxal.Method(
        outer=getattr(jaxal.outer, outer)(),
        population=getattr(jaxal.population, population)(size=12, max_generations=15),
        local=getattr(jaxal.local, local)(),
    )
    with jax.enable_x64(dtype == "float64"):
        problem = jaxal.Problem.from_model(model, lower=LOWER, upper=UPPER, integer=[False, True, False])
        runs = jax.device_get(jaxal.solve(problem, method, seeds=3, max_evals=BUDGET, ineq_tol=1e-4).runs)
    fun, g, h = model(runs.x.T.astype(float))
    assert runs.x.dtype == runs.fun.dtype == dtype
    assert ((runs.x >= LOWER) & (runs.x <= UPPER)).all()
    assert_array_equal(runs.x[:, 1], np.round(runs.x[:, 1]))
    assert_allclose(runs.fun, fun, rtol=1e-6)
    assert_allclose(runs.violation, np.maximum(g, np.abs(h)), atol=1e-6)
    assert (runs.nfev <= BUDGET).all()
    assert runs.feasible.all()
    assert_allclose(runs.x, [[0.5, 2, 1]] * 3, atol=0.02)
