"""Pareto fronts: jaxal beside pymoo's NSGA-II, by hypervolume, evaluations and CPU time."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxal

POINTS = 100
EVALUATIONS = 200_000  # NSGA-II's, which are 2,000 generations
RULE = (
    f"Each solver returns at most {POINTS} points, of which those with ineq <= 1e-6 count. The objectives "
    "are scaled to run from 0 to 1 on the true front, and the hypervolume is that below 1.1 in each. Times "
    "are CPU seconds of one front, without compiling. NSGA-II gets a vectorised, compiled model."
)

Rows = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def rows_of(name: str) -> Rows:
    """From points to their objectives and inequalities."""
    values = jax.jit(jax.vmap(jaxal.problems.get(name).evaluate))

    def rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fun, ineq, _ = values(np.resize(x, (max(POINTS, len(x)), x.shape[1])))  # one shape, one compilation
        return np.array(fun)[: len(x)], np.array(ineq)[: len(x)]

    return rows


def hypervolume(name: str, rows: Rows, x: np.ndarray) -> float:
    """That of the feasible points, from the model's own values."""
    from pymoo.indicators.hv import HV

    info, (fun, ineq) = jaxal.problems.info(name), rows(x)
    scaled = (fun[(ineq <= 1e-6).all(axis=1)] - info.ideal) / np.subtract(info.nadir, info.ideal)
    return float(HV(ref_point=np.full(len(info.ideal), 1.1))(scaled)) if len(scaled) else 0.0


def _pareto(name: str, budget: int | None, seed: int) -> tuple[np.ndarray, int]:
    problem = jaxal.problems.get(name)
    front = jaxal.pareto(problem, POINTS, key=jax.random.key(seed), max_evals=budget, progress=False)
    return front.x, front.nfev


def _nsga2(rows: Rows, name: str, budget: int, seed: int) -> tuple[np.ndarray, int]:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Vectorised(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"], out["G"] = rows(x)

    lower, upper = (problem := jaxal.problems.get(name)).lower, problem.upper
    fun, ineq = rows(upper[None])
    posed = Vectorised(n_var=lower.size, n_obj=fun.size, n_ieq_constr=ineq.size, xl=lower, xu=upper)
    found = minimize(posed, NSGA2(pop_size=POINTS), ("n_eval", budget), seed=seed)
    return found.pop.get("X"), found.algorithm.evaluator.n_eval


def measure(solver: str, problem: str, budgets: list[int | None], seeds: int) -> dict[str, Any]:
    """For each budget the means over the seeds, and the CPU time of a first call with the first budget."""
    rows = rows_of(problem)
    run: Any = _pareto if solver == "jaxal" else functools.partial(_nsga2, rows)

    def timed(budget: int | None, seed: int) -> tuple[float, float, float]:
        began = time.process_time()
        x, evaluations = run(problem, budget, seed)
        seconds = time.process_time() - began
        return hypervolume(problem, rows, x), evaluations, seconds

    first = timed(budgets[0] if solver == "jaxal" else 2 * POINTS, 0)[-1]
    means = [np.mean([timed(budget, seed) for seed in range(seeds)], axis=0).tolist() for budget in budgets]
    return {"first": first, "means": means}
