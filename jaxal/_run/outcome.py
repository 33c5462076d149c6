"""A run's answer, from its state."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import indices
from jaxal._base.pytree import select
from jaxal._run import hidden_kinks, logarithms, verification
from jaxal._run.context import Context
from jaxal._run.evaluation import Ledger
from jaxal._run.protocols import Multipliers
from jaxal._run.starts import SAME_OPTIMUM
from jaxal._run.state import Evidence, Inputs, Outcome, Plan, State
from jaxal._run.status import Status

# Discrete choices lead many runs to one point that is nearly the best, and the way on takes long to find.
_DISCRETE_ROUNDS = 2  # without improvement, before such a point counts as settled


def from_ledger(
    ledger: Ledger,
    status: Any,
    multipliers: Multipliers,
    nit: Any,
    is_copy: Any,
    evidence: Evidence,
    xp: Any = jnp,
) -> Outcome:
    """The outcome for this `status`. A run that has ended with no feasible point says that instead."""
    failure = xp.where(ledger.best.fun < xp.inf, xp.int32(Status.INFEASIBLE), xp.int32(Status.NOT_FINITE))
    ended = (status != Status.RUNNING) & (status != Status.INVALID_INPUT)
    return Outcome(
        best=ledger.best,
        status=xp.where(ended & ~ledger.best.feasible, failure, status),
        multipliers=multipliers,
        nfev=ledger.nfev,
        njev=ledger.njev,
        nit=nit,
        history=ledger.history,
        failed=ledger.failed,
        is_copy=is_copy & ((status == Status.RUNNING) | (status == Status.MAX_EVALS)),
        evidence=evidence,
    )


def outcome_of(run: Context, state: State) -> Outcome:
    """The answer so far."""
    ledger, status = state.ledger, run._status(state)
    if (asked := run._method.outer.answers_with_leader()) is not False:
        is_answer = asked & (ledger.leader.merit < jnp.inf) & (status != Status.TARGET_REACHED)
        ledger = ledger._replace(best=select(is_answer, ledger.leader, ledger.best))
        state = state._replace(ledger=ledger)
    no = jnp.array(False)
    evidence = Evidence(state.searched, no, no, size=jnp.abs(ledger.best.fun), typical=state.typical)
    outcome = from_ledger(ledger, status, run._multipliers(state), state.round, run._is_copy(state), evidence)
    if state.verified is not None:
        outcome = _verified(run, outcome, state)
    if run.plan.log:
        x, bad = (
            logarithms.points(z, run.plan.log, run.inputs.args) for z in (outcome.best.x, ledger.failed.x)
        )
        outcome = outcome._replace(best=outcome.best._replace(x=x), failed=ledger.failed._replace(x=bad))
    return outcome


def blank_outcome(plan: Plan, inputs: Inputs) -> Outcome:
    """An outcome of the right shapes, which takes no run to trace."""
    ledger = Context(plan, inputs)._task(None).open_ledger(history=plan.history)
    best, zero = ledger.best, ledger.nfev
    no, multipliers = ledger.exhausted, Multipliers(best.ineq, best.eq)
    return from_ledger(ledger, zero, multipliers, zero, no, Evidence(zero, no, no, best.fun, best.fun))


def _is_discrete(run: Context) -> Array:
    """Whether the run seeks an order, entries of a table, or which switches to turn off."""
    outline, space = run.plan.outline, run.inputs.space
    is_order = outline.moves is not None and not outline.moves.blocks
    is_table = space.has_grid and not outline.check  # with jumps, which mislead a tree's relaxations
    return jnp.array(is_order or is_table) | (space._off is not None and jnp.isfinite(space._off).any())


def _verified(run: Context, outcome: Outcome, state: State) -> Outcome:
    """The outcome with the exact point in place of the best, and STALLED if it lacks its KKT check."""
    assert state.verified is not None
    task, best, history = run._task(state.anchor), outcome.best, outcome.history
    answer = verification.answer(state.verified, best, task)
    answer = select((best.fun <= run.inputs.target) & (answer.fun > run.inputs.target), best, answer)
    holds, status = verification.is_verified(state.verified, best, task), outcome.status
    is_polishing = state.searches >= run._method.starts
    is_settled = run.inputs.is_shared & best.feasible & ~is_polishing
    is_settled &= ~verification.needs_polish(state.verified, best, task)
    is_settled &= (state.stalled >= _DISCRETE_ROUNDS) | ~_is_discrete(run)
    if run.plan.outline.check:
        is_false = ((status == Status.CONVERGED) | is_settled) & ~holds & jnp.any(task.space.width > 0)
        if not run.plan.outline.single_search:
            is_false &= ~hidden_kinks.is_on_kink(best.x, task, is_false)
        status = jnp.where(is_false & (status == Status.CONVERGED), jnp.int32(Status.STALLED), status)
        is_settled &= ~is_false
    if history is not None:
        # What a point gained by breaking the constraints was no progress.
        broke = (history.fun <= answer.fun) & (history.violation <= jnp.maximum(task.eq_tol, task.ineq_tol))
        last = history._replace(fun=answer.fun, violation=answer.violation)
        history = select(broke & (answer.fun > best.fun), last, history)
    multipliers = select(holds, state.verified.multipliers, outcome.multipliers)
    size = jnp.where(holds, state.verified.certificate.size, outcome.evidence.size)
    evidence = Evidence(
        state.searched - is_polishing, _is_unanimous(run, state, size), is_settled, size, state.typical
    )
    return outcome._replace(
        best=answer, status=status, multipliers=multipliers, history=history, evidence=evidence
    )


def _is_unanimous(run: Context, state: State, size: Array) -> Array:
    """It is known only in the first round, and of searches that go one at a time."""
    ends = state.outcomes
    is_worse = (indices(ends.size) < state.searched) & (ends > state.ledger.best.fun + SAME_OPTIMUM * size)
    return (state.round == 0) & ~jnp.any(is_worse) & (not run.plan.outline.in_step)
