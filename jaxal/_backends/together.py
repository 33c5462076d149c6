"""Runs that stop together, as one loop under a JAX transformation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.pytree import select, zeros
from jaxal._run import agreement
from jaxal._run.agreement import Tally
from jaxal._run.outcome import blank_outcome
from jaxal._run.state import Inputs, Outcome, Plan, State
from jaxal._run.status import Status

Step = Callable[[Inputs, State, Array], tuple[State, Outcome]]


def outcomes(plan: Plan, inputs: Inputs, states: State, step: Step, count: int) -> Outcome:
    """The outcomes of the first `count` of these new runs. `step` takes each to its pause.

    Any others only fill the devices evenly, and never begin.
    """
    width, passes_on = len(states.seed), plan.outline.passes_on_x0

    def turn(carry: tuple[Tally, State, Outcome]) -> tuple[Tally, State, Outcome]:
        tally, states, _ = carry
        states, now = step(inputs, states, jnp.pad(agreement.pauses(tally, count), (0, width - count)))
        now = jax.tree.map(lambda rows: rows[:count], now)
        later, status = agreement.weigh(tally, now)
        if passes_on:
            heirs = jax.vmap(agreement.inherit, (0, None))(states, jax.tree.map(lambda rows: rows[0], states))
            states = select(agreement.is_handed_on(tally, later, status), heirs, states)
        return later, states, now._replace(status=status)

    blank = zeros(jax.eval_shape(jax.vmap(lambda: blank_outcome(plan, inputs), axis_size=count)))
    first = agreement.first_tally(jnp.asarray(inputs.x0), inputs.has_x0 & passes_on), states, blank
    return lax.while_loop(lambda carry: jnp.any(carry[2].status == Status.RUNNING), turn, first)[2]
