"""Sequential quadratic programming (Nocedal and Wright, 2006, chapter 18).

It minimises f(x) in a box, with each constraint in its band: c <= ineq_tol, or |c| <= eq_tol. The method is
a line-search SQP on the l1 penalty function, with an elastic subproblem and a damped BFGS Hessian.

A step makes one iteration: `iteration.advance`, then `termination.check`. The files, in order of reading:

    iterate        what one iteration hands to the next
    iteration      the steps of an iteration
    line_search    backtracking, with a second-order correction
    discontinuity  a jump of the model, turned into a bound
    hessian        the BFGS update
    subproblem     the quadratic model, its step and the penalty function
    qp             the active-set method that solves it
    termination    the tests for the end, and the update of the penalty
    reflection     a random start, brought inside the linear inequalities
    cpu            faster forms of two operations; no part of the method

Constants with no source were set by trial, as "auto" was developed on the suites of docs/performance.md.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import unfused
from jaxal._base.pytree import select
from jaxal._derivatives.jacobians import choose_mode, jacobian
from jaxal._problem.model import Model
from jaxal._run import kkt
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.local import Certificate, Solution, Start
from jaxal._run.protocols import Multipliers
from jaxal._run.search import Hint, Search
from jaxal.local._solver import Request, Solver, Standing
from jaxal.local._sqp import iteration, reflection, termination
from jaxal.local._sqp.iterate import Iterate, first_iterate, is_nearly_feasible, restart_in_box

# A weak first penalty follows the objective through infeasible ground, and a strong one goes to the nearest
# feasible point. They end in different optima, so each search draws its own, log-uniformly from 0.1 to 100.
_LEAST_FIRST_PENALTY = 0.1
_FIRST_PENALTY_RANGE = 1000
_WARM_PENALTY = 1e3  # strong enough to stay at a solution
# If so many rounds have found nothing feasible, this share of the searches turns to restoration.
_RESTORATION_ROUND = 4
_RESTORATION_CHANCE = 0.5


class _State(NamedTuple):
    iterate: Iterate
    is_polish: Array
    jacobian: Array | None  # in a tree: the iterate's, from which the next node sets out
    normals: Array | None  # elsewhere: those of the linear inequalities, if there are inequalities


@dataclasses.dataclass(frozen=True)
class SQPSolver(Solver):
    """The continuous solves of `jaxal.local.SQP`."""

    max_iterations: int
    derivatives: str

    draws: ClassVar[int] = 2

    def mode(self, model: Model) -> str:
        return choose_mode(model, self.derivatives)

    def start(
        self, previous: _State | None, start: Start, draws: Array, search: Search, *, in_tree: bool
    ) -> _State:
        space, x, normals, rows = search.space, start.x, None if previous is None else previous.normals, None
        if previous is not None and normals is not None:
            is_random = (start.merit == jnp.inf) & ~search._hint.is_warm & ~jnp.any(start.held)
            x = reflection.reflect(x, normals, previous.iterate.point, space, is_random)
        iterate = first_iterate(
            x,
            free=~start.held & (space.width > 0),
            penalty=_LEAST_FIRST_PENALTY * _FIRST_PENALTY_RANGE ** draws[0],
            may_restore=(search.round >= _RESTORATION_ROUND) & (draws[1] < _RESTORATION_CHANCE),
            search=search,
        )
        if in_tree:
            rows = jnp.zeros((1 + iterate.step.weights.size, space.size), space.dtype)
        elif previous is None and iterate.point.ineq.size:
            normals = reflection.unknown(iterate.point)
        return _State(_hinted(iterate, previous, search._hint), search._hint.is_polish, rows, normals)

    def restart(self, state: _State, lower: Array, upper: Array, search: Search) -> _State:
        return state._replace(iterate=restart_in_box(state.iterate, lower, upper))

    def step(
        self, state: _State, ledger: Ledger, search: Search, request: Request | None
    ) -> tuple[_State, Ledger, Standing]:
        """An iteration. The entry to a node evaluates nothing: it plans a step with the last Jacobian."""
        free, no = state.iterate.free, jnp.array(False)
        is_entry = no if request is None else request.is_entry

        def differentiate(ledger: Ledger, point: Point) -> tuple[Ledger, Array]:
            def anew() -> tuple[Ledger, Array]:
                counted, rows = jacobian(search, ledger, point, self.mode(search._task.model), free)
                return counted, _only_columns(rows, free)

            return anew() if request is None else lax.cond(is_entry, lambda: (ledger, state.jacobian), anew)

        evaluate = functools.partial(search.evaluate, relaxed=request is not None)
        planned, linear, ledger = iteration.advance(
            state.iterate, ledger, evaluate, differentiate, search, stay=is_entry
        )
        point, rough = planned.point, no if request is None else request.is_rough(planned.point.x)
        iterate, is_over = termination.check(
            planned, linear, ledger.best, self.max_iterations, rough=rough, polish=search._hint.is_polish
        )
        if request is not None:
            iterate, is_over = select(is_entry, (planned, no), (iterate, is_over))
            state = state._replace(jacobian=linear.jacobian)
        if state.normals is not None:
            state = state._replace(normals=reflection.learn(state.normals, linear.jacobian))
        forecast = jnp.where(planned.step.qp.elastic, jnp.inf, point.fun + linear.objective_change)
        standing = Standing(point, is_over, is_feasible=is_nearly_feasible(iterate), forecast=forecast)
        return state._replace(iterate=iterate), ledger, standing

    def solution(self, state: _State) -> Solution:
        iterate, point = state.iterate, state.iterate.point
        # Multipliers at their cap belong to the penalty, and those of widened bands to another problem.
        usable = is_nearly_feasible(iterate) & (iterate.restoration == 0) & ~iterate.step.qp.elastic
        size = kkt.objective_size(point.fun, iterate.first_slope)
        return Solution(
            x=point.x,
            fun=jnp.where(usable, point.fun, jnp.inf),
            multipliers=Multipliers(*jnp.split(iterate.step.multipliers, [point.ineq.size])),
            certificate=Certificate(point, size, iterate.progress.optimal, is_aimed=state.is_polish),
            gradient=iterate.step.lagrangian_gradient,
        )


def _hinted(iterate: Iterate, previous: _State | None, hint: Hint) -> Iterate:
    """Near a solution the penalty is strong, and the constraints that have a multiplier are tried first."""
    step, progress = iterate.step, iterate.progress
    qp = step.qp._replace(multipliers=jnp.pad(hint.multipliers, (0, iterate.free.size)))
    return iterate._replace(
        step=step._replace(qp=qp),
        progress=progress._replace(penalty=jnp.where(hint.is_warm, _WARM_PENALTY, progress.penalty)),
        # The slope at an optimum says nothing of the objective's units.
        first_slope=jnp.where(hint.is_polish, (previous.iterate if previous else iterate).first_slope, 0),
    )


@unfused
def _only_columns(matrix: Array, columns: Array) -> Array:
    return jnp.where(columns[None], matrix, 0)
