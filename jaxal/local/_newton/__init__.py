"""Many Newton searches that go in step: the local search of "auto" on an accelerator.

There a small problem costs by the kernels that are launched and by the host's waits, and hardly by their
size. So a run makes many searches at once, each in a *place* of its own, and an iteration has no loop of
unknown length. The method is a primal-dual penalty-barrier method (Nocedal and Wright, 2006, chapter 19).

Every array of an iteration has the places along its last axis, so a number of each search is a row.

`WideNewton.step` makes a stretch of iterations in every place. The files, in order of reading:

    rows           constraints and bounds as rows, and the barrier on them
    kinks          convex kinks, smoothed
    problem        the model and its derivatives
    iterate        what one iteration hands to the next
    iteration      the steps of an iteration, and the tests for the end
    barrier        the derivatives, scales and caps at a point
    newton         the Newton step
    factor         its factorisation
    line_search    the trial points
    dive           the rounding of variables with a grid
    discontinuity  a jump of the model, turned into a bound

`_run/places.py` gives the places their starts.

Constants with no source were set by trial, as "auto" was developed on the suites of docs/performance.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import argmin, indices, take, uniform, with_row
from jaxal._base.fields import part, static, whole
from jaxal._base.pytree import select, zeros
from jaxal._problem.kinks import is_smooth
from jaxal._run import kkt
from jaxal._run.evaluation import Ledger, Point, Task
from jaxal._run.local import Certificate, Solution, Start
from jaxal._run.places import Starts, Wide
from jaxal._run.protocols import Multipliers
from jaxal._run.search import Search
from jaxal.local._newton import discontinuity, dive, iteration
from jaxal.local._newton.iterate import ENDED, OPTIMAL, STUCK, Iterate, first_barrier, first_iterate
from jaxal.local._newton.line_search import LENGTHS
from jaxal.local._newton.problem import Problem

_STRETCH = 10  # iterations. A search takes 15 to 70, and its place then idles for half a stretch
# A place is used only while the budget has so many iterations for it, which leaves the population its share.
_USUAL_ITERATIONS = 300
_DIVING_ITERATIONS = 100  # with grids a run needs many more searches, and gains less from its population
_DIVES_A_TREE = 32  # as evidence: runs soon agree on the plainest rounding, which need not be the best
# The draws for a warm start. Its barrier and penalty lie far enough out to stay at a solution.
_WARM_DRAWS = -1.5, 1.0, 0.0


class _State(NamedTuple):
    iterate: Iterate
    cutoff: Array
    is_polishing: Array
    has_ended: Array
    ends: Array
    point: Point  # the best end of the last stretch, a KKT point before any other
    multipliers: Multipliers
    size: Array
    optimal: Array
    ended: Array  # searches, in the whole run

    @property
    def searched(self) -> Array:
        return self.ended if self.iterate.dive is None else self.ended // _DIVES_A_TREE


@part
class WideNewton(Wide):
    """Searches on exact Hessians that go in step, for a small problem.

    Args:
        places: The searches that a run makes at once.
        searches_per_round: How many must end for a round to.
        max_iterations: For each search.
    """

    places: int = static(default=16, minimum=1)
    searches_per_round: int = static(default=5, minimum=1)
    max_iterations: int = whole(default=150)

    def start(self, previous: _State | None, start: Start, key: Array, search: Search) -> _State:
        point = search._task.blank(search.space.lower)
        x, multipliers = jnp.zeros((self.places, point.x.size), point.x.dtype), search._hint.multipliers
        no = jnp.array(False)
        starts = Starts(no, x, jnp.zeros(x.shape, bool), no, no, multipliers, point.fun)
        idle = zeros(jax.eval_shape(lambda: self._begin(starts, key, search)))
        return _State(
            iterate=idle._replace(stage=idle.stage + ENDED),
            cutoff=point.fun,
            is_polishing=jnp.array(False),
            has_ended=jnp.zeros(self.places, bool),
            ends=jnp.full(self.places, jnp.nan, point.x.dtype),
            point=point,
            multipliers=Multipliers(point.ineq, point.eq),
            size=jnp.zeros_like(point.fun),
            optimal=jnp.array(False),
            ended=jnp.int32(0),
        )

    def free(self, state: _State, ledger: Ledger, task: Task) -> Array:
        iterations = _DIVING_ITERATIONS if task.space.has_grid else _USUAL_ITERATIONS
        paid = (task.max_evals - ledger.nfev) // (iterations * _most_evaluations(task))
        return ~state.iterate.is_live[0] & (indices(self.places) <= paid)

    def refill(self, state: _State, starts: Starts, key: Array, search: Search) -> _State:
        return state._replace(
            iterate=select(starts.is_due[None], self._begin(starts, key, search), state.iterate),
            cutoff=starts.cutoff,
            is_polishing=jnp.where(starts.is_due[0], starts.is_polish, state.is_polishing),
        )

    def step(self, state: _State, ledger: Ledger, key: Array, search: Search) -> tuple[_State, Ledger]:
        task, problem, was_live = search._task, Problem.of(search._task), state.iterate.is_live[0]
        live = jnp.sum(was_live, dtype=jnp.int32)
        # Each live place also pays for the evaluation that closes the stretch.
        affordable = (task.max_evals - ledger.nfev - live) // (jnp.maximum(live, 1) * _most_evaluations(task))

        best = None if is_smooth(task.model) else ledger.best

        def advance(turn: Array, old: Iterate) -> Iterate:
            new = iteration.advance(problem, old, state.cutoff, best, self.max_iterations)
            return select(old.is_live & (turn < affordable), new, old)

        iterate = lax.fori_loop(jnp.int32(0), jnp.int32(_STRETCH), advance, state.iterate)
        made = jnp.sum(iterate.iteration - state.iterate.iteration, dtype=jnp.int32)
        trials = jnp.sum(iterate.trials - state.iterate.trials, dtype=jnp.int32)
        nfev = ledger.nfev + problem.derivative_evaluations * made + trials
        is_paid = task.max_evals - nfev >= self.places * (discontinuity.EVALUATIONS + 1)
        wanted = discontinuity.suspects(problem, iterate) & was_live[None] & is_paid
        wanted &= iterate.iteration < self.max_iterations
        iterate = discontinuity.bound(problem, iterate, wanted)
        iterate = iterate._replace(rejected=jnp.full_like(iterate.x, jnp.nan))
        nfev += discontinuity.EVALUATIONS * jnp.sum(wanted, dtype=jnp.int32)
        ledger = ledger._replace(nfev=nfev, njev=ledger.njev + made)
        ledger, points = search.evaluate(ledger, iterate.x[: task.space.size].T, was_live)
        ledger = ledger._replace(exhausted=ledger.exhausted | (affordable < 1))

        has_ended = was_live & ~iterate.is_live[0]
        ends = jnp.where(points.feasible, points.fun, jnp.inf)
        is_optimal = has_ended & points.feasible & (iterate.stage[0] == OPTIMAL)
        eligible = jnp.where(jnp.any(is_optimal), is_optimal, has_ended)
        has_diverged = has_ended & (points.fun < 0) & jax.vmap(task.space._has_diverged)(points.x)
        chosen = argmin(jnp.where(has_diverged, -jnp.inf, jnp.where(eligible, ends, jnp.inf)))
        point, multipliers, first_slope, optimal = jax.tree.map(
            lambda each: take(each, chosen),
            (
                points._replace(feasible=points.feasible & eligible),
                problem.rows.gather(iterate.duals)[0].T,
                iterate.first_slope[0],
                is_optimal,
            ),
        )
        return state._replace(
            iterate=iterate,
            has_ended=has_ended,
            ends=jnp.where(has_ended & (iterate.stage[0] != STUCK), ends, jnp.nan),
            point=point,
            multipliers=Multipliers(*jnp.split(multipliers, [problem.rows.ineq])),
            size=kkt.objective_size(point.fun, first_slope),
            optimal=optimal,
            ended=state.ended + jnp.sum(has_ended, dtype=jnp.int32),
        ), ledger

    def solution(self, state: _State) -> Solution:
        fun = jnp.where(state.optimal, state.point.fun, jnp.inf)
        certificate = Certificate(state.point, state.size, state.optimal, is_aimed=jnp.array(True))
        return Solution(x=state.point.x, fun=fun, multipliers=state.multipliers, certificate=certificate)

    def _begin(self, starts: Starts, key: Array, search: Search) -> Iterate:
        """New searches in all places."""
        problem, is_first = Problem.of(search._task), indices(self.places)[None] == 0
        x, held, space = starts.x.T, starts.held.T, problem.task.space
        draws = uniform(key, (len(_WARM_DRAWS), self.places)).astype(x.dtype)
        # The first place's start is the likeliest to be near an optimum, so it takes the least barrier.
        own = with_row(draws[:, 0], 0, jnp.zeros((), x.dtype))
        own = jnp.where(starts.is_warm, jnp.array(_WARM_DRAWS, x.dtype), own)
        draws = jnp.where(is_first, own[:, None], draws)
        if problem.is_smoothed:
            x, held = jnp.concatenate([x, first_barrier(draws)]), jnp.pad(held, ((0, 1), (0, 0)))
        far = jnp.full(space.size, jnp.inf, space.dtype)
        lower, upper = space.clip(-far)[:, None], space.clip(far)[:, None]
        if space.has_grid:
            lower, upper = (jnp.where(held, x, bound) for bound in (lower, upper))
        multipliers = jnp.where(is_first & starts.is_warm, starts.multipliers[:, None], 0)
        iterate = first_iterate(problem.rows, x, lower, upper, problem.scales(x), multipliers, draws)
        if problem.is_smoothed:
            iterate = iterate._replace(majorisation=jnp.ones_like(iterate.mu))
        return dive.begin(iterate, jax.random.fold_in(key, 1), space) if space.has_grid else iterate


def _most_evaluations(task: Task) -> int:
    """Those of an iteration: a Jacobian, a Hessian, the correction and the trials."""
    return Problem.of(task).derivative_evaluations + 1 + len(LENGTHS)
