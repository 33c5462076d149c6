"""Many Newton searches that go in step: the local search of "auto" on an accelerator.

There a small problem costs by the kernels that are launched and by the host's waits, and hardly by their
size. So a run makes many searches at once, each in a *place* of its own, and an iteration has no loop of
unknown length. The method is a primal-dual penalty-barrier method (Nocedal and Wright, 2006, chapter 19).

Every array of an iteration has the places along its last axis, so a number of each search is a row.

`WideNewton.step` makes a stretch of iterations in every place. The files, in order of reading:

    rows           constraints and bounds as rows, and the barrier on them
    problem        the model and its derivatives
    iterate        what one iteration hands to the next
    iteration      the steps of an iteration, and the tests for the end
    barrier        the derivatives, scales and caps at a point
    newton         the Newton step
    factor         its factorisation
    line_search    the trial points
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
from jaxal._run import kkt
from jaxal._run.evaluation import Ledger, Point, Task
from jaxal._run.local import Certificate, Solution, Start
from jaxal._run.places import Starts, Wide
from jaxal._run.protocols import Multipliers
from jaxal._run.search import Search
from jaxal.local._newton import discontinuity, iteration
from jaxal.local._newton.iterate import ENDED, OPTIMAL, Iterate, first_iterate
from jaxal.local._newton.line_search import LENGTHS
from jaxal.local._newton.problem import Problem

_STRETCH = 10  # iterations. A search takes 15 to 70, and its place then idles for half a stretch
# A place is used only while the budget has so many iterations for it, which leaves the population its share.
_USUAL_ITERATIONS = 300
# The draws for a warm start. Its barrier and penalty lie far enough out to stay at a solution.
_WARM_DRAWS = -1.5, 1.0, 0.0


class _State(NamedTuple):
    iterate: Iterate
    cutoff: Array
    is_polishing: Array
    ends: Array
    point: Point  # the best end of the last stretch, a KKT point before any other
    multipliers: Multipliers
    size: Array
    optimal: Array


@part
class WideNewton(Wide):
    """Searches on exact Hessians that go in step, for a small problem without grids.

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
        idle = zeros(jax.eval_shape(lambda: self._begin(x, multipliers, jnp.array(False), key, search)))
        return _State(
            iterate=idle._replace(stage=idle.stage + ENDED),
            cutoff=point.fun,
            is_polishing=jnp.array(False),
            ends=jnp.full(self.places, jnp.nan, point.x.dtype),
            point=point,
            multipliers=Multipliers(point.ineq, point.eq),
            size=jnp.zeros_like(point.fun),
            optimal=jnp.array(False),
        )

    def free(self, state: _State, ledger: Ledger, task: Task) -> Array:
        paid = (task.max_evals - ledger.nfev) // (_USUAL_ITERATIONS * _most_evaluations(task))
        return ~state.iterate.is_live[0] & (indices(self.places) <= paid)

    def refill(self, state: _State, starts: Starts, key: Array, search: Search) -> _State:
        new = self._begin(starts.x, starts.multipliers, starts.is_warm, key, search)
        return state._replace(
            iterate=select(starts.is_due[None], new, state.iterate),
            cutoff=starts.cutoff,
            is_polishing=jnp.where(starts.is_due[0], starts.is_polish, state.is_polishing),
        )

    def step(self, state: _State, ledger: Ledger, key: Array, search: Search) -> tuple[_State, Ledger]:
        task, problem, was_live = search._task, Problem(search._task), state.iterate.is_live[0]
        live = jnp.sum(was_live, dtype=jnp.int32)
        # Each live place also pays for the evaluation that closes the stretch.
        affordable = (task.max_evals - ledger.nfev - live) // (jnp.maximum(live, 1) * _most_evaluations(task))

        def advance(turn: Array, old: Iterate) -> Iterate:
            new = iteration.advance(problem, old, state.cutoff, self.max_iterations)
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
        ledger, points = search.evaluate(ledger, iterate.x.T, was_live)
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
            ends=jnp.where(has_ended, ends, jnp.nan),
            point=point,
            multipliers=Multipliers(*jnp.split(multipliers, [problem.rows.ineq])),
            size=kkt.objective_size(point.fun, first_slope),
            optimal=optimal,
        ), ledger

    def solution(self, state: _State) -> Solution:
        fun = jnp.where(state.optimal, state.point.fun, jnp.inf)
        certificate = Certificate(state.point, state.size, state.optimal, is_aimed=jnp.array(True))
        return Solution(x=state.point.x, fun=fun, multipliers=state.multipliers, certificate=certificate)

    def _begin(self, x: Array, multipliers: Array, is_warm: Array, key: Array, search: Search) -> Iterate:
        """New searches from rows of points. Only the first can be warm, and have `multipliers`."""
        problem, space, is_first = Problem(search._task), search.space, indices(self.places)[None] == 0
        far = jnp.full(space.size, jnp.inf, space.dtype)
        draws = uniform(key, (len(_WARM_DRAWS), self.places)).astype(x.dtype)
        # The first place's start is the likeliest to be near an optimum, so it takes the least barrier.
        own = jnp.where(
            is_warm, jnp.array(_WARM_DRAWS, x.dtype), with_row(draws[:, 0], 0, jnp.zeros((), x.dtype))
        )
        return first_iterate(
            problem.rows,
            x.T,
            space.clip(-far)[:, None],
            space.clip(far)[:, None],
            problem.scales(x.T),
            jnp.where(is_first & is_warm, multipliers[:, None], 0),
            jnp.where(is_first, own[:, None], draws),
        )


def _most_evaluations(task: Task) -> int:
    """Those of an iteration: a Jacobian, a Hessian, the correction and the trials."""
    return Problem(task).derivative_evaluations + 1 + len(LENGTHS)
