"""A primal-dual interior-point method (Nocedal and Wright, 2006, chapter 19).

Each constraint gets an unknown w for its value, so that only bounds are inequalities. For a falling barrier
parameter μ, Newton's method then follows the solutions of

    minimise  f(x) - μ Σ log s   subject to  c(x) = w,

where the slacks s are the distances of x and w to their bounds. The files, in order of reading:

    iterate      what one step hands to the next
    iteration    the parts of a step
    starting     the first point, duals and scales
    newton       the Newton step
    schedule     the choice of μ, and of the width over which kinks are smoothed
    line_search  the test of a trial point
    safeguards   how a step that fares badly changes the next
    termination  the tests for the end
    structure    the choice of sparse or dense, and of an exact Hessian or L-BFGS
    derivatives  with `lbfgs`: the derivatives in those forms
    linear       with `banded`: the Newton system's solution

Constants with no source were set by trial, as "auto" was developed on the suites of docs/performance.md.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.pytree import select
from jaxal._problem.model import Model
from jaxal._run import kkt
from jaxal._run.evaluation import Ledger
from jaxal._run.local import Certificate, Solution, Start
from jaxal._run.protocols import Multipliers
from jaxal._run.search import Search
from jaxal.local._interior import iteration
from jaxal.local._interior.iterate import Iterate, Retry
from jaxal.local._interior.starting import first_iterate, has_stale_scales
from jaxal.local._interior.structure import Structure, structure
from jaxal.local._solver import Request, Solver, Standing

_RETRIES = 2  # of one solve: enough for new scales, and then for a stricter aim
_NEAR_MISS = 100  # tolerances


@dataclasses.dataclass(frozen=True)
class InteriorSolver(Solver):
    """The continuous solves of `jaxal.local.InteriorPoint`."""

    max_iterations: int
    derivatives: str
    hessian: str

    def structure(self, model: Model) -> Structure:
        """How it treats this model."""
        return structure(model, self.derivatives, self.hessian)

    def mode(self, model: Model) -> str:
        return self.structure(model).mode

    def start(
        self, previous: Iterate | None, start: Start, draws: Array, search: Search, *, in_tree: bool
    ) -> Iterate:
        x, hint = search.space.clip(start.x), search._hint
        lower, upper = (jnp.where(start.held, x, bound) for bound in search.space._bounds)
        chosen = self.structure(search._task.model)
        return first_iterate(chosen, x, lower, upper, hint.multipliers, hint.is_warm, search)

    def restart(self, state: Iterate, lower: Array, upper: Array, search: Search) -> Iterate:
        chosen, y = self.structure(search._task.model), jnp.zeros_like(state.multipliers)
        return first_iterate(chosen, state.point.x, lower, upper, y, jnp.array(False), search)

    def step(
        self, state: Iterate, ledger: Ledger, search: Search, request: Request | None
    ) -> tuple[Iterate, Ledger, Standing]:
        chosen = self.structure(search._task.model)
        iterate, ledger, over = iteration.advance(chosen, state, ledger, self.max_iterations, search)
        if iterate.retry is not None:
            iterate, over = lax.cond(over, lambda: self._retry(iterate, search), lambda: (iterate, over))
        is_feasible = iterate.point.feasible | iterate.progress.nearly_solved
        return iterate, ledger, Standing(iterate.point, over, is_feasible)

    def solution(self, state: Iterate) -> Solution:
        iterate, point = state, state.point
        y, scales = iterate.multipliers + iterate.step.multipliers, iterate.scales
        # The barrier leaves each slack inequality a trace of a multiplier. Of the two, the larger is real.
        slack = iterate.barrier.slacks[1, point.x.size :] / scales.constraints
        y = jnp.where(iterate.is_equality | (y * scales.constraints / scales.objective > slack), y, 0)
        return Solution(
            x=point.x,
            fun=jnp.where(iterate.progress.nearly_solved, point.fun, jnp.inf),
            multipliers=Multipliers(*jnp.split(y, [point.ineq.size])),
            certificate=Certificate(
                point=point,
                size=kkt.objective_size(point.fun, scales.first),
                optimal=iterate.progress.optimal,
                is_aimed=jnp.array(True) if iterate.retry is None else ~iterate.retry.is_strict,
            ),
        )

    def _retry(self, ended: Iterate, search: Search) -> tuple[Iterate, Array]:
        """Begin again where a solve has ended infeasible, if that may help. Also whether it is over.

        A solve from far away keeps scales that leave the constraints too soft. And at a degenerate optimum,
        one that aims at the edge of the tolerances may keep missing it.
        """
        assert ended.retry is not None
        point, progress, task = ended.point, ended.progress, search._task
        aim = jnp.maximum(task.eq_aim * (point.eq.size > 0), task.ineq_aim)
        is_near = (point.violation < _NEAR_MISS * aim) & ~ended.retry.is_strict
        is_stale = has_stale_scales(self.structure(task.model), ended)
        again = ~point.feasible & (point.fun < jnp.inf) & (is_near | is_stale)
        again &= (progress.iteration <= self.max_iterations) & (ended.retry.number < _RETRIES)
        anew = self.restart(ended, ended.lower, ended.upper, search)
        anew = anew._replace(retry=Retry(number=ended.retry.number + 1, is_strict=is_near))
        return select(again, anew, ended), ~again
