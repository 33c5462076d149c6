"""The local phase of a run that makes many searches at once, each in a place of its own.

A `turn` gives every free place a new start, and makes a stretch of iterations in all. Searches go on from one
round into the next, so none waits for the slowest. A round ends once enough searches have, and a surplus is
credited to the next rounds. An outer rule's patience so stands for as many searches as in a run that makes
one at a time.

Places take their starts as the searches of a round do, so the first takes the leader. It takes the best point
instead if that is yet to be polished, and the run does not stop before that is done. If the polish
fails, the method's finisher has a try.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import indices, with_row
from jaxal._run import searching, starts, verification
from jaxal._run.context import Context
from jaxal._run.evaluation import Ledger, Task
from jaxal._run.local import Local
from jaxal._run.search import Search
from jaxal._run.state import REFINE, START, UPDATE, State
from jaxal._run.status import Status


class Starts(NamedTuple):
    """Where the places that are due begin anew."""

    is_due: Array
    x: Array
    is_polish: Array  # whether the first place begins at the run's best point
    is_warm: Array  # whether it begins near a solution
    multipliers: Array  # those of that solution
    rival: Array  # the objective at a known optimum, which a search must be able to beat to go on


class Wide(Local):
    """Searches that go in step, in as many places as the method has `starts`.

    `start` leaves all places free, and `step` makes a stretch of iterations. Its solution and certificate
    are those of the best search that ended in that stretch. Beside its own fields its state has

        ends          each place's entry for `Report.outcomes`, or NaN if no search has just ended there;
        is_polishing  whether the first place's latest search is a polish.

    Attributes:
        searches_per_round: How many must end for a round to.
    """

    searches_per_round: int

    @abc.abstractmethod
    def free(self, state: Any, ledger: Ledger, task: Task) -> Array:
        """The places that have no search, as far as the budget would pay for new ones."""

    @abc.abstractmethod
    def refill(self, state: Any, starts: Starts, key: Array, search: Search) -> Any:
        """The state with new searches in the places that are due."""


def turn(run: Context, state: State) -> State:
    """A stretch of iterations. `State.searches` holds the credit, or says that the finisher is due."""
    wide, task, places = run._method.local, run._task(state.anchor), run._method.starts
    assert isinstance(wide, Wide)
    assert state.verified is not None
    state, start_key = run._key(state)
    state, key = run._key(state)
    search = run._search(state)
    inner = wide.refill(state.local, _starts(run, wide, state, start_key), key, search)
    inner, ledger = wide.step(inner, state.ledger, key, search)
    state = searching.take_in(run, state._replace(local=inner, ledger=ledger))

    assert state.verified is not None
    has_ended = ~jnp.isnan(inner.ends)
    polished = jnp.where(inner.is_polishing & has_ended[0], ledger.best.fun, state.verified.polished)
    verified = state.verified._replace(polished=polished)
    credit = jnp.minimum(state.searches + jnp.sum(has_ended, dtype=jnp.int32), places)
    outcomes = jnp.where(has_ended | (state.phase == START), inner.ends, state.outcomes)
    phase = jnp.where(credit >= wide.searches_per_round, jnp.int32(UPDATE), jnp.int32(REFINE))
    if run._finisher is not None:
        has_failed = (
            inner.is_polishing & has_ended[0] & ~verification.is_verified(verified, ledger.best, task)
        )
        credit, phase = jnp.where(has_failed, places + 1, credit), jnp.where(has_failed, START, phase)
    return state._replace(phase=phase, searches=credit, outcomes=outcomes, verified=verified)


def end_round(run: Context, update: Callable[[State], State], state: State) -> State:
    """The round's `update`, which uses up some credit, and may not stop a run that needs a polish."""
    wide, updated = run._method.local, update(state)
    assert isinstance(wide, Wide)
    assert state.verified is not None
    waits = verification.needs_polish(state.verified, state.ledger.best, run._task(state.anchor))
    return updated._replace(
        searches=jnp.maximum(state.searches - wide.searches_per_round, 0),
        status=jnp.where(waits & (updated.status == Status.CONVERGED), state.status, updated.status),
    )


def _starts(run: Context, wide: Wide, state: State, key: Array) -> Starts:
    assert state.verified is not None
    search, places, best = run._search(state), run._method.starts, state.ledger.best
    is_first = (state.round == 0) & (state.phase == START)
    x = jax.vmap(
        lambda index, key: (
            starts.choose(
                index, places, state.members, state.ledger, key, search, is_first & run._has_x0(state)
            ).x
        )
    )(indices(places), jax.random.split(key, places))
    is_polish = ~is_first & verification.needs_polish(state.verified, best, search._task)
    certificate, hint = state.verified.certificate, search._hint
    is_given = is_first & hint.is_warm
    return Starts(
        is_due=wide.free(state.local, state.ledger, search._task),
        x=with_row(x, 0, jnp.where(is_polish, best.x, x[0])),
        is_polish=is_polish,
        is_warm=is_polish | is_given,
        multipliers=jnp.where(is_given, hint.multipliers, 0),
        rival=jnp.where(certificate.optimal, certificate.point.fun, jnp.inf),
    )
