"""The front door."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxal import methods
from jaxal._backends import placement, traced
from jaxal._base.names import with_cures
from jaxal._base.pytree import transformed
from jaxal._blackbox import host_callback
from jaxal._blackbox.opening.traced import Runner, after_opening
from jaxal._driver import eager, memory
from jaxal._driver.bar import compiling
from jaxal._driver.jobs import run_jobs
from jaxal._driver.progress import Progress
from jaxal._prepare import USUAL_SEEDS, as_method, prepare
from jaxal._problem.problem import Problem
from jaxal._result.job import Job, assemble
from jaxal._result.result import Result
from jaxal._run.method import Method
from jaxal._run.state import Inputs
from jaxal._sensitivity import rule


def _where_it_belongs(name: str) -> str | None:
    if name == "seed":
        return "give seeds=[7] for the one run of seed 7, or seeds=7 for seven runs"
    for recipe in ("auto", *methods.__all__):
        if name in as_method(recipe)._parameters():
            return f"it is a method's parameter, as in solve(problem, jaxal.methods.{recipe}({name}=...))"
    return None


@with_cures(_where_it_belongs)
@placement.without_mesh
def solve(
    problem: Problem,
    method: str | Method = "auto",
    *,
    seeds: Any = USUAL_SEEDS,
    key: Any = None,
    args: Any = None,
    x0: Any = None,
    max_evals: Any = None,
    eq_tol: Any = None,
    ineq_tol: Any = None,
    target: Any = None,
    history: bool = False,
    progress: bool | None = None,
    callback: Callable[[Progress], Any] | None = None,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    workers: Any = None,
    multipliers: Any = None,
    catch: Any = (),
) -> Result:
    """Search for the global optimum in several runs.

    It works inside `jit`, `vmap`, `scan` and `grad`, but there without `progress`, `callback`, `time_limit`,
    `checkpoint` and `workers`, which need the host. Called from Python, Ctrl-C returns the best so far.

    Args:
        problem: What to solve.
        method: The name of a recipe in `jaxal.methods`, or a `Method`.
        seeds: A count (30 means seeds 0 to 29) or a list of seeds. These runs are independent. Left
            out or None, there are 8 that stop together once they agree, or 1 for "local".
        key: A JAX key that changes every run's random stream.
        args: Data for the problem's functions, which are then called as `f(x, args)`. It is traced, so new
            values do not recompile. A black box gets it as it is.
        x0: A point to begin with, by default the problem's own. It is projected into the box.
        max_evals: The most evaluations a run may use, a Jacobian counting as n. By default the largest of
            500,000, 10,000 a variable and 1,000 a member.
        eq_tol, ineq_tol: The violation that still counts as feasible: 1e-6 in float64, 1e-4 in float32.
            With these defaults "auto" and "local" aim at no violation; a tolerance that is given is used up.
        target: An objective value at which a feasible run stops.
        history: Record how each run's best point improved.
        progress: Show a bar. By default only at a terminal or in a notebook, once a call takes a second.
        callback: Called now and then, and at least once, with an object that has the best `x`, `fun`,
            `violation` and `feasible` so far, and `nfev`, `finished`, `runs` and `elapsed`. It stops the
            runs by returning True or raising `StopIteration`.
        time_limit: The seconds that all runs together may take, after compiling.
        checkpoint: A file to save to while running. If it exists, the call goes on from there, also
            with a larger `max_evals`.
        devices: A list or a count of devices over which to shard the seeds, or one seed's population. By
            default all cores of a CPU, or all local accelerators. `jax.devices()` spans the hosts.
        workers: For a black box, the count of processes that evaluate it (-1: one a core), or a function
            like `map`. For a traced problem on CPU, the count of cores to use.
        multipliers: First multipliers, as in `result.multipliers`. With `x0` they make a warm start.
        catch: An exception type, or a tuple of them. A black box that raises one has a bad point there.

    Example:
        >>> problem = Problem(lambda x: x @ x, lower=[-5, -5], upper=[5, 5], eq=lambda x: x.sum() - 1)
        >>> result = solve(problem, seeds=4)
        >>> round(float(result.fun), 3), result.runs.fun.shape
        (0.5, (4,))
    """
    for_host: dict[str, Any] = {
        "progress": progress,
        "callback": callback,
        "time_limit": time_limit,
        "checkpoint": checkpoint,
        "workers": workers,
    }
    is_traced = transformed()
    if is_traced and (
        asked := [name for name, value in for_host.items() if value is not None and value is not False]
    ):
        raise ValueError(
            f"solve is under a JAX transformation such as jit, vmap or grad, where it cannot return to "
            f"the host for {' and '.join(asked)}; leave that out, or call solve from Python"
        )
    with compiling(progress):
        job = prepare(
            problem,
            method,
            seeds=seeds,
            key=key,
            args=args,
            x0=x0,
            multipliers=multipliers,
            max_evals=max_evals,
            eq_tol=eq_tol,
            ineq_tol=ineq_tol,
            target=target,
            history=history,
            devices=devices,
            workers=workers,
            catch=catch,
        )
        if not is_traced:
            return run_jobs([job], devices=devices, **for_host)[0]
        return _transformed(job, devices, progress)


def _transformed(job: Job, devices: Any, progress: bool | None) -> Result:
    job = job._replace(seeds=jnp.asarray(job.seeds))
    if not job.problem.traceable:
        (job, host), devices = host_callback.traced(job), None
    run: Runner = functools.partial(
        traced.outcomes,
        devices=placement.chosen(devices),
        at_once=memory.runs_at_once(job, devices),
        members=job.method._members(job.inputs.space.size),
        is_shared=bool(job.inputs.is_shared),
    )
    if job.opens:
        run = after_opening(job, host, run)
    if is_eager := eager.is_eager(job):
        run = functools.partial(eager.outcomes, job, progress)

    def result(inputs: Inputs, seeds: Any) -> Result:
        given = job._replace(inputs=inputs, seeds=seeds)
        return assemble(given, rule.traced_outcomes(given, run, is_eager=is_eager))

    return placement.on_automatic_axes(result, job.plan.model)(job.inputs, job.seeds)
