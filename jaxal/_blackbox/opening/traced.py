"""The opening search under `jit`: one callback, after which the compiled runs may go on."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from jaxal._base.pytree import namespace, select
from jaxal._blackbox import host_callback
from jaxal._blackbox.opening.run import handed_over, may_hand_over
from jaxal._blackbox.opening.runs import Runs
from jaxal._result.job import Job
from jaxal._run.outcome import blank_outcome
from jaxal._run.state import Inputs, Outcome, Plan
from jaxal._run.status import Status
from jaxal.methods._choice import HOST, choose

Runner = Callable[[Plan, Inputs, Array], Outcome]


def after_opening(job: Job, host: host_callback.Host, run: Runner) -> Runner:
    """`run`, preceded by each seed's opening. `host` calls the black box."""
    model, given = job.plan.model, job.inputs

    def blank(inputs: Inputs) -> Outcome:
        return jax.vmap(lambda: blank_outcome(job.plan, inputs), axis_size=len(job.seeds))()

    shapes = jax.eval_shape(blank, given)
    # Traced limits may be invalid, which the compiled run reports.
    is_checked = namespace(given.space, given.eq_tol, given.ineq_tol, given.max_evals) is np

    def open_runs(inputs: Inputs, seeds: np.ndarray) -> Outcome:
        if not inputs.is_valid:
            return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        # Traced bounds are known only now, and decide on logarithms.
        choice = choose(job.asked, job.facts._replace(space=inputs.space), HOST)
        choice = job.choice._replace(opening_log=choice.opening_log)
        known = job._replace(inputs=inputs, choice=choice, seeds=seeds)
        openings = Runs(known, lambda: (model.ineq_names, model.eq_names))
        due = list(range(len(seeds)))
        while due:
            for run in due:
                while points := openings.wanted(run):
                    rows = host(np.array(points), np.ones(len(points), bool), inputs.args)
                    for x, values in zip(points, rows, strict=True):
                        openings.runs[run].record.add(x, values)
            due = openings.due()
        return openings.so_far()

    def both(plan: Plan, inputs: Inputs, seeds: Array) -> Outcome:
        first = select(
            inputs.is_valid, host_callback.on_host(open_runs, shapes, inputs, seeds), blank(inputs)
        )
        if is_checked and not may_hand_over(job):
            return first

        def later(first: Outcome, seed: Array) -> Inputs:
            """A run that has ended has no budget left."""
            given = handed_over(job._replace(inputs=inputs), first, seed)
            assert given.ledger is not None
            return given._replace(ledger=given.ledger._replace(exhausted=first.status != Status.RUNNING))

        def alone(each: tuple[Outcome, Array]) -> Outcome:
            return jax.tree.map(lambda rows: rows[0], run(plan, later(*each), each[1][None]))

        if job.inputs.is_shared:
            last = run(plan, inputs._replace(ledger=jax.vmap(later)(first, seeds).ledger), seeds)
        else:
            last = lax.map(alone, (first, seeds))
        return jax.vmap(select)(first.status == Status.RUNNING, last, first)

    return both
