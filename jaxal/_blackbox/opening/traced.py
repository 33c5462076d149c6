"""The opening search under `jit`: one callback for each run, after which the compiled run may go on."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxal._base.pytree import namespace, select
from jaxal._blackbox import host_callback
from jaxal._blackbox.opening.run import Opening, handed_over, may_hand_over
from jaxal._result.job import Job
from jaxal._run.outcome import blank_outcome
from jaxal._run.state import Inputs, Outcome, Plan
from jaxal._run.status import Status
from jaxal.methods._choice import HOST, choose

Runner = Callable[[Plan, Inputs, Array], Outcome]


def after_opening(job: Job, host: host_callback.Host, run: Runner) -> Runner:
    """`run`, preceded by each seed's opening. `host` calls the black box."""
    model, given = job.plan.model, job.inputs
    shapes = jax.eval_shape(lambda inputs: blank_outcome(job.plan, inputs), given)
    # Traced limits may be invalid, which the compiled run reports.
    is_checked = namespace(given.space, given.eq_tol, given.ineq_tol, given.max_evals) is np

    def open_run(inputs: Inputs, seed: np.ndarray) -> Outcome:
        if not inputs.is_valid:
            return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        # Traced bounds are known only now, and decide on logarithms.
        choice = choose(job.asked, job.facts._replace(space=inputs.space), HOST)
        known = job._replace(inputs=inputs, choice=job.choice._replace(opening_log=choice.opening_log))
        opening = Opening(known, int(seed), lambda: (model.ineq_names, model.eq_names))
        while points := opening.wanted():
            rows = host(np.array(points), np.ones(len(points), bool), inputs.args)
            for x, values in zip(points, rows, strict=True):
                opening.record.add(x, values)
        return opening.outcome()

    def both(plan: Plan, inputs: Inputs, seeds: Array) -> Outcome:
        def one(seed: Array) -> Outcome:
            first = host_callback.on_host(open_run, shapes, inputs, seed)
            first = select(inputs.is_valid, first, blank_outcome(plan, inputs))
            if is_checked and not may_hand_over(job):
                return first
            goes_on = first.status == Status.RUNNING
            later = handed_over(job._replace(inputs=inputs), first, seed)
            later = later._replace(max_evals=jnp.where(goes_on, later.max_evals, first.nfev))
            return select(goes_on, jax.tree.map(lambda rows: rows[0], run(plan, later, seed[None])), first)

        return lax.map(one, seeds)

    return both
