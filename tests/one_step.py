"""What it takes to call one step of a part by itself, outside a run."""

import jax.numpy as jnp
import numpy as np

from jaxal._prepare import prepare
from jaxal._run.evaluation import Task
from jaxal.parts import Multipliers, Point, Report, Search

TOLERANCE = jnp.array(1e-6)


def search_of(problem, *, generation=0, incumbent=None, accuracy=1e-12):
    """The search for the least objective of `problem`, and an empty ledger."""
    job = prepare(problem, "hgpsal")
    space = job.inputs.space
    space = type(space)(*map(jnp.asarray, (space.lower, space.upper, space.step)), space.has_grid)
    task = Task(job.plan.model, [], space, TOLERANCE, TOLERANCE, jnp.int32(10**6))
    search = Search(
        merit=lambda values: values.fun,
        accuracy=jnp.array(accuracy),
        incumbent=space.lower if incumbent is None else jnp.array(incumbent, float),
        round=jnp.int32(0),
        generation=jnp.int32(generation),
        _task=task,
        _good_rounds=jnp.int32(0),
        _hint=None,
        _native=False,
    )
    return search, task.open_ledger(history=False)


def point(fun, ineq, eq, *, merit=0.0):
    """An evaluated point of two variables, at (3, 4), or rows of them."""
    fun, ineq, eq = (jnp.array(values, float) for values in (fun, ineq, eq))
    violation = jnp.concatenate([ineq, jnp.abs(eq)], axis=-1).max(axis=-1, initial=0)
    x = jnp.broadcast_to(jnp.array([3.0, 4.0]), (*fun.shape, 2))
    return Point(x, fun, ineq, eq, violation, violation <= TOLERANCE, jnp.full_like(fun, merit))


def first_state(outer, *, fun=1.0, ineq=(1.0, 1.0), eq=(1.0,)):
    """An outer rule's state after a sample of one point."""
    return outer.init(point([fun], [ineq], [eq]), TOLERANCE, TOLERANCE)


def report(leader, *, stalled=0):
    """The report of a round whose leader is also the run's best point."""
    return Report(
        leader=leader,
        best=leader,
        round=jnp.int32(1),
        stalled=jnp.int32(stalled),
        outcomes=jnp.full(1, np.inf),
        multipliers=Multipliers(0 * leader.ineq, 0 * leader.eq),
        eq_tol=TOLERANCE,
        ineq_tol=TOLERANCE,
    )
