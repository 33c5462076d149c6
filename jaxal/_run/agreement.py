"""The one stop of a call whose runs share their evidence.

All runs pause at common *marks*, counts of evaluations that grow geometrically. There the call ends if

    1. the best value belongs to a run that has settled it: polished, and checked where there is a check;
    2. half of the runs have reached that value, each by itself;
    3. it has stood for half of the evaluations so far;
    4. the runs have ended some local searches and, unless those all ended alike, made a thorough effort.

Otherwise they go on, and each still ends by its own rule. Nothing here reads a clock, and a pause does not
change a run, so the answer is the same on any number of cores.

Given `x0`, the first run goes ahead until its search from there has ended. The others `inherit` its point.

The functions take NumPy's arrays or traced ones. The last axis is that of a call's runs, and any before it
are those of a sweep's settings.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxal._base.pytree import namespace, select
from jaxal._run.ranking import better, score
from jaxal._run.state import Evidence, Outcome, State
from jaxal._run.status import Status

# These were set by replaying runs on CEC 2006, small MINLPLib instances and some functions of many minima.
# Asking for 3 to 6 runs of 8, or 1 to 3 searches a run, changed the suites' solved calls by 0.2% at most.
_FIRST_MARK = 25  # for each variable and one more: about one local search
_GROWTH = 2**0.25  # so a call goes on for a tenth longer than it must, on average
_STANDING = 2  # times the count at which the best value was found
_FEWEST_SEARCHES = 1.5  # a run. Twelve that end alike would all miss a third of the box once in 130 calls
_THOROUGH = 100  # for each variable and one more. Without it a quarter of the calls missed a narrow well
_MANY_SEARCHES = 8  # a run: about what that pays for. A black box's opening makes them in half the calls
_SAME_VALUE = 1e-5  # of the objective's size, or √eps if that is more
_LAST_MARK = 2.0**31 - 256  # the largest float32 that is an int32


class Tally(NamedTuple):
    """What a call remembers from one mark to the next."""

    mark: Array  # the count at which the runs pause next
    value: Array  # the best objective when it last improved
    since: Array  # the count at that time
    is_led: Array  # whether the first run is still alone, in its search from `x0`


def first_tally(x0: Any, is_led: Any) -> Tally:
    """The tally of runs that have not begun."""
    xp = namespace(x0, is_led)
    zero = xp.zeros(x0.shape[:-1], np.int32)
    mark, value = zero + _FIRST_MARK * (x0.shape[-1] + 1), xp.full(zero.shape, np.inf, x0.dtype)
    return Tally(mark=mark, value=value, since=zero, is_led=xp.asarray(is_led))


def pauses(tally: Tally, runs: int) -> Any:
    """The count at which each run must pause."""
    waits = tally.is_led[..., None] & (np.arange(runs) > 0)
    return namespace(tally).where(waits, np.int32(0), tally.mark[..., None])


def weigh(tally: Tally, outcomes: Outcome) -> tuple[Tally, Any]:
    """The next tally, and each run's status, once all have reached their pause or their end."""
    xp, status, evidence = namespace(tally, outcomes), outcomes.status, outcomes.evidence
    is_running = status == Status.RUNNING.value
    fun = xp.where(outcomes.best.feasible, outcomes.best.fun, np.inf)
    has_ended = (status == Status.CONVERGED.value) | (status == Status.MAX_ROUNDS.value)
    settled = xp.where(has_ended | (is_running & evidence.is_settled), fun, np.inf)
    best, least = settled.min(-1), fun.min(-1)
    margin = _margin(fun, least, evidence)

    count = xp.where(is_running, outcomes.nfev, np.iinfo(np.int32).max).min(-1)
    count = xp.where(is_running.any(-1), xp.maximum(count, tally.mark), tally.mark)
    has_improved = least + margin < tally.value
    since = xp.where(has_improved, count, tally.since)
    holds = fun <= (best + margin)[..., None]
    holders = (holds & ~outcomes.is_copy).sum(-1) + (holds & outcomes.is_copy).any(-1)
    runs = status.shape[-1]
    is_agreed = (margin > 0) & (best <= least + margin) & (2 * holders >= runs)
    is_agreed &= count // _STANDING >= since
    searches, variables = evidence.searches.sum(-1) / runs, outcomes.best.x.shape[-1]
    is_thorough = (count >= _THOROUGH * (variables + 1)) | (searches >= _MANY_SEARCHES)
    is_agreed &= has_ended.any(-1) | (
        (is_thorough | evidence.is_unanimous.all(-1)) & (searches >= _FEWEST_SEARCHES)
    )
    is_final = (status == Status.TARGET_REACHED.value) | (status == Status.UNBOUNDED.value)
    is_over = (is_agreed | is_final.any(-1))[..., None] & is_running
    has_converged = is_agreed[..., None] & holds & evidence.is_settled
    ending = xp.where(has_converged, np.int32(Status.CONVERGED), np.int32(Status.CALLED_OFF))

    mark = xp.minimum(xp.ceil(_GROWTH * count.astype(np.float32)), _LAST_MARK).astype(np.int32)
    later = Tally(mark, xp.where(has_improved, least, tally.value), since, tally.is_led)
    # The others' evaluations count from 0, and so do their marks.
    leads_on = is_running[..., 0] & (evidence.searches[..., 0] == 0)
    again = first_tally(outcomes.best.x[..., 0, :], xp.zeros_like(leads_on))
    later = select(tally.is_led & ~leads_on, again, later)
    return later, xp.where(is_over, ending, status)


def _margin(fun: Array, least: Array, evidence: Evidence) -> Any:
    """Within which values are the same as the `least`; 0 if agreement on it would show nothing.

    The objective's size counts for no more than its depth below random points. So a large constant hides
    no local optima, and a plateau, on which all searches end alike, is taken for none.
    """
    xp, least = namespace(fun, evidence), least[..., None]
    size = xp.where((fun == least) & (fun < np.inf), evidence.size, 0).max(-1)
    depths = xp.sort(abs(evidence.typical - xp.where(least < np.inf, least, 0)), -1)
    share = max(_SAME_VALUE, float(np.finfo(fun.dtype).eps) ** 0.5)
    return share * xp.minimum(size, depths[..., fun.shape[-1] // 2])


def is_handed_on(before: Tally, after: Tally, status: Any) -> Any:
    """Whether `weigh` has just ended the first run's lead, so that the others `inherit` from it."""
    return before.is_led & ~after.is_led & (status[..., 0] == Status.RUNNING.value)


def inherit(state: State, first: State) -> State:
    """A run's state with the `first` run's best point, and all that is known there, if that is better."""
    xp, ledger, best = namespace(state, first), state.ledger, first.ledger.best
    if (history := ledger.history) is not None:
        now = history._replace(fun=best.fun, violation=best.violation)
        history = select(history.nfev >= ledger.nfev, now, history)
    names = "multipliers", "multipliers_x", "multipliers_fun", "anchor", "verified"
    heir = state._replace(
        ledger=ledger._replace(best=best, history=history),
        reference=score(best),
        is_copy=xp.asarray(True),
        **{name: getattr(first, name) for name in names},
    )
    return select(better(best, ledger.best), heir, state)
