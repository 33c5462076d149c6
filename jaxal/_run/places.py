"""The local phase of a run that makes many searches at once, each in a place of its own.

A `turn` gives every free place a new start, and makes a stretch of iterations in all. Searches go on from one
round into the next, so none waits for the slowest. A round ends once enough searches have, and a surplus is
counted by the next rounds. An outer rule's patience so stands for as many searches as in a run that makes
one at a time.

Places take their starts as the searches of a round do, so the first takes the leader. It takes the best point
instead if that is yet to be polished, and the run does not stop before that is done. If the polish
fails, the method's finisher has a try.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import indices, with_row
from jaxal._base.pytree import select
from jaxal._run import searching, starts, verification
from jaxal._run.context import Context
from jaxal._run.evaluation import Ledger, Task
from jaxal._run.local import Local, Start
from jaxal._run.search import Search
from jaxal._run.state import REFINE, START, UPDATE, State
from jaxal._run.status import Status


class Starts(NamedTuple):
    """Where the places that are due begin anew."""

    is_due: Array
    x: Array
    held: Array  # the variables that stay as they are in `x`
    is_polish: Array  # whether the first place begins at the run's best point
    is_warm: Array  # whether it begins near a solution
    multipliers: Array  # those of that solution
    cutoff: Array  # the objective at a known optimum, which a search must be able to beat to go on


class Wide(Local):
    """Searches that go in step, in as many places as the method has `starts`.

    `start` leaves all places free, and `step` makes a stretch of iterations. Its solution and certificate
    are those of the best search that ended in that stretch. Beside its own fields its state has

        has_ended     whether a search has just ended in each place;
        ends          their entries for `Report.outcomes`; NaN for the others, and for one that got stuck;
        searched      how many whole searches the run has made;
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
    """New starts in the free places, and a stretch of iterations in all."""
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
    assert state.ended is not None
    has_ended = inner.has_ended
    polished = jnp.where(inner.is_polishing & has_ended[0], ledger.best.fun, state.verified.polished)
    verified = state.verified._replace(polished=polished)
    count = jnp.sum(has_ended, dtype=jnp.int32)
    ended = jnp.minimum(state.ended + count, places)
    state = state._replace(
        phase=jnp.where(ended >= wide.searches_per_round, jnp.int32(UPDATE), jnp.int32(REFINE)),
        searched=inner.searched,
        ended=ended,
        outcomes=jnp.where(has_ended | (state.phase == START), inner.ends, state.outcomes),
        verified=verified,
    )
    if run._finisher is None:
        return state
    has_failed = inner.is_polishing & has_ended[0] & ~verification.is_verified(verified, ledger.best, task)
    finishing = state._replace(phase=jnp.int32(START), searches=jnp.int32(places + 1), ended=jnp.int32(0))
    return select(has_failed, finishing, state)


def end_round(run: Context, state: State, status: Array) -> tuple[State, Array]:
    """The state with a round's searches counted, and its new `status`, unless it must wait for a polish."""
    wide = run._method.local
    assert isinstance(wide, Wide)
    assert state.verified is not None
    assert state.ended is not None
    waits = verification.needs_polish(state.verified, state.ledger.best, run._task(state.anchor))
    counted = state._replace(ended=jnp.maximum(state.ended - wide.searches_per_round, 0))
    return counted, jnp.where(waits & (status == Status.CONVERGED), state.status, status)


def _starts(run: Context, wide: Wide, state: State, key: Array) -> Starts:
    assert state.verified is not None
    search, places, best = run._search(state), run._method.starts, state.ledger.best
    is_first = (state.round == 0) & (state.phase == START)
    x0_first = is_first & run._has_x0(state.seed)

    def start(index: Array, key: Array) -> Start:
        given = state.members, state.ledger, key, search, x0_first, run.inputs.extent
        return starts.choose(index, places, *given)

    chosen = jax.vmap(start)(indices(places), jax.random.split(key, places))
    is_polish = ~is_first & verification.needs_polish(state.verified, best, search._task)
    first = select(is_polish, starts.polish(best, search.space), jax.tree.map(lambda rows: rows[0], chosen))
    certificate, hint = state.verified.certificate, search._hint
    is_given = is_first & hint.is_warm
    return Starts(
        is_due=wide.free(state.local, state.ledger, search._task),
        x=with_row(chosen.x, 0, first.x),
        held=with_row(chosen.held, 0, first.held),
        is_polish=is_polish,
        is_warm=is_polish | is_given,
        multipliers=jnp.where(is_given, hint.multipliers, 0),
        cutoff=jnp.where(certificate.optimal, certificate.point.fun, jnp.inf),
    )
