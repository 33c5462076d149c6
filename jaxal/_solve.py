"""The front door."""

from typing import Any

import jax
import jax.extend.core as jex

from jaxal import _lanes
from jaxal._batch import batched
from jaxal._job import assemble, prepare
from jaxal._method import Method
from jaxal._problem import Problem
from jaxal._result import Result


def transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like, even with no traced argument."""
    here = jex.get_opaque_trace_state()
    with jax.core.eval_context():
        return here != jex.get_opaque_trace_state()


def solve(
    problem: Problem,
    method: str | Method = "auto",
    *,
    seeds: Any = 8,
    key: Any = None,
    args: Any = None,
    x0: Any = None,
    max_evals: Any = None,
    eq_tol: Any = None,
    ineq_tol: Any = None,
    target: Any = None,
    history: bool = False,
    progress: bool | None = None,
) -> Result:
    """Search for the global optimum in independent runs, one a seed.

    Args:
        problem: What to solve.
        method: The name of a recipe in `jaxal.methods`, or a `Method`.
        seeds: A count (30 means seeds 0 to 29) or a list of seeds.
        key: A JAX key that changes every run's random stream.
        args: Data for the problem's functions, which are then called as `f(x, args)`. It is traced.
        x0: A point for every run to begin with, in the structure of the bounds. It is projected into the box.
        max_evals: The most evaluations a run may use, a Jacobian counting as n. By default the largest of
            500,000, 10,000 a variable and 1,000 a member.
        eq_tol, ineq_tol: The violation that still counts as feasible: 1e-6 in float64, 1e-4 in float32.
        target: An objective value at which a feasible run stops.
        history: Record how each run's best point improved.
    """
    job = prepare(
        problem,
        method,
        seeds=seeds,
        key=key,
        args=args,
        x0=x0,
        max_evals=max_evals,
        eq_tol=eq_tol,
        ineq_tol=ineq_tol,
        target=target,
        history=history,
    )
    if transformed() or jax.default_backend() != "cpu":
        return assemble(job, batched(job.plan)(job.inputs, job.seeds))
    return assemble(job, _lanes.run_all(job.plan, [(job.inputs, seed) for seed in job.seeds]))
