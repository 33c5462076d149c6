"""The phases of a run in which a local search is started, makes its steps, and ends.

A round's searches are numbered from 0. After the method's `starts` come the polish, and then the finisher.
Runs that stop together may do so in their first round, so there those two follow any search that needs them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import argmin, indices, with_row
from jaxal._base.pytree import select
from jaxal._run import flips, moves, starts, stretches, verification
from jaxal._run.context import Context
from jaxal._run.evaluation import Point
from jaxal._run.local import Local, Solution, stretch_of
from jaxal._run.protocols import Members
from jaxal._run.state import EVOLVE, REFINE, START, UPDATE, State

# Every step passes over the keys that a start would use, so a pause between two steps changes no later key.
_START_KEYS = 2


def repeat(run: Context, going: Callable[[State], Array], state: State) -> State:
    """Local searches, for as long as the run is `going` through them."""
    method, whole = run._method, functools.partial(_steps, run, going)
    if run._is_split:
        return lax.while_loop(going, whole, state)
    if run._is_batched and method.starts == 1 and not run.plan.outline.polish:
        return lax.cond(going(state), whole, lambda state: state, state)
    return lax.while_loop(
        going, whole if run.plan.outline.single_search else functools.partial(step, run), state
    )


def step(run: Context, state: State) -> State:
    """One step of a local search, which is started first if need be, and closed if it ends."""
    return _close(run, _refine(run, _open(run, state)))


def _steps(run: Context, going: Callable[[State], Array], state: State) -> State:
    """The same for as long as the search lasts and the run is `going`.

    In a batch no step then pays for a start and a close, but each search waits for the slowest.
    """
    # A run that is carried along in a batch must not hold up the loop, as it would once opened.
    is_due = going(state)
    state = stretches.repeat(
        lambda state: is_due & going(state) & ~_is_done(run, state),
        functools.partial(_refine, run._within_round(state)),
        _open(run, state),
        stretch_of(_local(run)) if run._is_batched else 1,
    )
    return _close(run, state)


def finisher_step(run: Context, state: State) -> State:
    """One step of the finisher."""
    finisher = run._finisher
    assert finisher is not None
    state, inner = _advance(run, finisher, *_started(run, finisher, state.finisher, state))
    state = state._replace(finisher=inner)
    ended = _verify(run, state, finisher, inner)
    index = jnp.int32(0) if run.plan.outline.in_step else state.searched % run._method.starts
    ended = ended._replace(searches=index, phase=jnp.where(index > 0, jnp.int32(START), jnp.int32(UPDATE)))
    return select(inner.done, ended, state)


def take_in(run: Context, state: State) -> State:
    """The run's state with the multipliers and the certificate of its local search."""
    solution = run._solution(state)
    assert solution is not None
    return _verify(run, _keep_multipliers(run, state, solution), _local(run), state.local)


def _local(run: Context) -> Local:
    local = run._method.local
    assert local is not None
    return local


def _open(run: Context, state: State) -> State:
    if (kinds := run.plan.outline.moves) is not None and (last := run._solution(state)) is not None:
        state, key = run._key(state)
        due = (state.phase == START) & (state.searches < run._method.starts) & ~run._is_from_x0(state)
        state = state._replace(ledger=moves.improve(kinds, state.ledger, last, key, run._search(state), due))
    state, inner = _started(run, _local(run), state.local, state)
    return state._replace(local=inner)


def _refine(run: Context, state: State) -> State:
    state, inner = _advance(run, _local(run), state, state.local)
    return state._replace(local=inner)


def _is_done(run: Context, state: State) -> Array:
    if run.plan.is_open and (solution := run._solution(state)) is not None:
        return state.local.done | run.inputs.space._has_diverged(solution.x)
    return state.local.done


def _close(run: Context, state: State) -> State:
    def close() -> State:
        return _end_search(run, _verify(run, state, _local(run), state.local), _reached(run, state))

    return lax.cond(_is_done(run, state), close, lambda: state)


def _reached(run: Context, state: State) -> Array:
    """The entry in `Report.outcomes` of a search that has ended."""
    if (solution := run._solution(state)) is None:
        # Of a search that only sees the merit, the end is known if it began at the leader.
        leader = state.ledger.leader
        return jnp.where(leader.feasible & (state.searches == 0), leader.fun, jnp.inf)
    if solution.least is not None:
        return solution.least
    if run._finisher is None:
        return solution.fun
    # A search can stall on a kink, short of any optimum.
    return jnp.where(verification.slopes_to(solution, state.ledger.best), jnp.nan, solution.fun)


def _started(run: Context, local: Local, previous: Any, state: State) -> tuple[State, Any]:
    """The run's state and the search's: a new one if it is due, and else the `previous`."""
    count, search = run._method.starts, run._search(state)
    ahead, point_key = run._key(state)
    _, start_key = run._key(ahead)

    def start() -> Any:
        given = state.members, state.ledger, point_key, search, run._is_from_x0(state), run.inputs.extent
        point = starts.choose(state.searches, count, *given)
        if state.verified is not None:
            point = select(search._hint.is_polish, starts.polish(state.ledger.best, search.space), point)
        return local.start(previous, point, start_key, search)

    inner = lax.cond(state.phase == START, start, lambda: previous)
    return state._replace(phase=jnp.int32(REFINE)), inner


def _advance(run: Context, local: Local, state: State, inner: Any) -> tuple[State, Any]:
    """Both states after a step."""
    state, key = run._key(state._replace(draws=state.draws + _START_KEYS))
    inner, ledger = local.step(inner, state.ledger, key, run._search(state))
    state = state._replace(ledger=ledger)
    if (solution := local.solution(inner)) is not None:
        state = _keep_multipliers(run, state, solution)
    return state, inner


def _verify(run: Context, state: State, local: Local, inner: Any) -> State:
    """Take in the certificate of a search that has ended."""
    search, solution = run._search(state), local.solution(inner)
    if state.verified is None or solution is None or (new := solution.certificate) is None:
        return state
    best = state.ledger.best
    # A search that the budget cut has seen derivatives that were not paid for.
    new = new._replace(optimal=new.optimal & ~state.ledger.exhausted)
    verified = verification.record(
        state.verified, new, solution.multipliers, run._multipliers(state), best, search._task
    )
    polished = jnp.where(search._hint.is_polish, best.fun, verified.polished)
    return state._replace(verified=verified._replace(polished=polished))


def _keep_multipliers(run: Context, state: State, solution: Solution) -> State:
    """Take the local search's multipliers if it stands at the run's best point."""
    # A smooth minimum is located only to the square root of the precision.
    near = jnp.finfo(solution.x.dtype).eps ** 0.5 * run.inputs.space._scales(solution.x)
    at_best = (solution.fun < jnp.inf) & ~state.ledger.exhausted
    at_best &= jnp.all(jnp.abs(solution.x - state.ledger.best.x) <= near)
    return state._replace(
        multipliers=select(at_best, solution.multipliers, state.multipliers),
        multipliers_x=jnp.where(at_best, solution.x, state.multipliers_x),
        multipliers_fun=jnp.where(at_best, solution.fun, state.multipliers_fun),
    )


def _end_search(run: Context, state: State, reached: Array) -> State:
    """Note the objective that a local search `reached`, and choose the next phase."""
    count, after = run._method.starts, jnp.int32(UPDATE)
    outcomes = jnp.where(indices(count) == state.searches, reached, state.outcomes)
    is_counted = state.searches < count
    if run.inputs.space._off is not None:
        state, key = run._key(state)
        is_counted &= ~flips.is_repeated(run.inputs.space, state.searches, key)
    searched = state.searched + is_counted
    index = searched % count  # 0 if the round has had all its searches
    if state.verified is not None and run._solution(state) is not None:
        given = state.verified, state.ledger.best, run._task(state.anchor)
        may_polish = (state.searches < count) & ((index == 0) | (run.inputs.is_shared & (state.round == 0)))
        index = jnp.where(may_polish & verification.needs_polish(*given), count, index)
        if run._finisher is not None:
            index = jnp.where((state.searches == count) & ~verification.is_verified(*given), count + 1, index)
    if run._method.interleave:
        state = state._replace(members=_adopt(state.members, state.ledger.leader))
        after = jnp.where(run._population_done(state), after, jnp.int32(EVOLVE))
    phase = jnp.where(index > 0, jnp.int32(START), after)
    return state._replace(outcomes=outcomes, searched=searched, searches=index, phase=phase)


def _adopt(members: Members, point: Point) -> Members:
    """The members with `point` in place of the best, if its merit is finite."""
    slot = argmin(members.merit)
    adopted = Members(x=with_row(members.x, slot, point.x), merit=with_row(members.merit, slot, point.merit))
    return select(point.merit < jnp.inf, adopted, members)
