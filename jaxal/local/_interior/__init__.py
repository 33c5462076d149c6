"""A primal-dual interior-point method (Nocedal and Wright, 2006, chapter 19).

Each constraint gets an unknown w for its value, so that only bounds are inequalities. For a falling barrier
parameter μ, Newton's method then follows the solutions of

    minimise  f(x) - μ Σ log s   subject to  c(x) = w,

where the slacks s are the distances of x and w to their bounds. The files, in order of reading:

    iterate      what one step hands to the next
    iteration    the parts of a step
    starting     the first point, duals and scales
    newton       the Newton step
    schedule     the choice of μ, and of the width over which kinks are rounded
    line_search  the test of a trial point
    termination  the tests for the end
    structure    the choice of sparse or dense, and of an exact Hessian or L-BFGS
    derivatives  with `lbfgs`: the derivatives in those forms
    linear       with `band`: the Newton system's solution

Around all that, `_integers.branching` settles the variables with a grid.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import uniform
from jaxal._base.fields import part, static, whole
from jaxal._base.pytree import select
from jaxal._derivatives.jacobians import MODES, relaxes
from jaxal._problem.model import Model
from jaxal._run import kkt
from jaxal._run.evaluation import Ledger
from jaxal._run.local import Certificate, Local, Solution, Start
from jaxal._run.protocols import Multipliers
from jaxal._run.search import Search
from jaxal.local._integers import branching
from jaxal.local._integers.branching import Strategy, Tree
from jaxal.local._interior import iteration
from jaxal.local._interior.iterate import Iterate, Retry
from jaxal.local._interior.starting import first_iterate, has_stale_scales
from jaxal.local._interior.structure import HESSIANS, Structure, structure

_RETRIES = 2  # of one solve: enough for new scales, and then for a stricter aim
_NEAR_MISS = 100  # tolerances


class _State(NamedTuple):
    iterate: Iterate
    done: Array
    tree: Tree | None = None  # only where grids are relaxed


@part
class InteriorPoint(Local):
    """A primal-dual interior-point method on exact Hessians, which finds and uses the model's sparsity.

    It treats the constraints themselves, and returns multipliers. Kinks of `abs`, `max` and `min` are rounded
    off, less and less as it converges. Variables with a grid are relaxed, and settled by branch and bound;
    with finite differences they stay where they start.

    Args:
        max_iterations: For each continuous solve.
        max_backtracks: The most returns to an untried branch. Each search draws its own limit up to this.
        derivatives: "forward" or "reverse" mode, "finite" differences, or "auto" for the best that works.
        hessian: "exact", "lbfgs", or "auto" for the exact one unless it is too costly or does not exist.
    """

    max_iterations: int = whole(default=1000)
    max_backtracks: int = whole(default=300, minimum=0)
    derivatives: str = static(default="auto", choices=MODES)
    hessian: str = static(default="auto", choices=HESSIANS)

    def start(self, previous: _State | None, start: Start, key: Array, search: Search) -> _State:
        space, layout, hint = search.space, self._structure(search._task.model), search._hint
        relaxed, x = relaxes(search, layout.mode), space.clip(start.x)
        free = ~start.held & (relaxed | (space.step == 0))
        lower, upper = (jnp.where(free, bound, x) for bound in space._bounds)
        iterate = first_iterate(layout, x, lower, upper, hint.multipliers, hint.is_warm, search)
        if not relaxed:
            return _State(iterate=iterate, done=jnp.array(False))
        shape = (len(Strategy._fields),)
        draws = jnp.zeros(shape, space.dtype) if previous is None else uniform(key, shape).astype(space.dtype)
        tree = branching.root(space, Strategy._make(draws))
        tree = tree._replace(node=tree.node._replace(lower=lower, upper=upper))
        return _State(iterate=iterate, done=jnp.array(False), tree=tree)

    def step(self, state: _State, ledger: Ledger, key: Array, search: Search) -> tuple[_State, Ledger]:
        layout = self._structure(search._task.model)
        if state.tree is not None:
            state = lax.cond(
                branching.has_next(state.tree),
                lambda: _enter(layout, state, ledger, key, search),
                lambda: state,
            )
        iterate, ledger, over = iteration.advance(layout, state.iterate, ledger, self.max_iterations, search)
        if iterate.retry is not None:
            iterate, over = lax.cond(
                over, lambda: self._retry(layout, iterate, search), lambda: (iterate, over)
            )
        if state.tree is None:
            return _State(iterate=iterate, done=over), ledger
        tree = state.tree

        def close() -> Tree:
            point = iterate.point
            bound = jnp.where(point.feasible | iterate.progress.nearly_solved, point.fun, jnp.inf)
            promising, relaxed = bound < branching.cutoff(ledger.best), search.space.step > 0
            return branching.close(tree, bound, promising, relaxed, ledger.best, self.max_backtracks)

        tree = lax.cond(over, close, lambda: tree)
        return _State(iterate=iterate, done=over & ~branching.has_next(tree), tree=tree), ledger

    def solution(self, state: _State) -> Solution:
        iterate, point = state.iterate, state.iterate.point
        y, scales = iterate.multipliers + iterate.step.multipliers, iterate.scales
        # The barrier leaves each slack inequality a trace of a multiplier. Of the two, the larger is real.
        slack = iterate.barrier.slacks[1, point.x.size :] / scales.constraints
        y = jnp.where(iterate.is_equality | (y * scales.constraints / scales.objective > slack), y, 0)
        return Solution(
            x=point.x,
            fun=jnp.where(iterate.progress.nearly_solved, point.fun, jnp.inf),
            multipliers=Multipliers(*jnp.split(y, [point.ineq.size])),
            least=None if state.tree is None else state.tree.least,
        )

    def _certificate(self, state: _State, search: Search) -> Certificate:
        iterate = state.iterate
        return Certificate(
            point=iterate.point,
            size=kkt.objective_size(iterate.point.fun, iterate.scales.first),
            optimal=iterate.progress.optimal & (state.tree is None or search._hint.is_polish),
            is_aimed=jnp.array(True) if iterate.retry is None else ~iterate.retry.is_strict,
        )

    def _retry(self, layout: Structure, ended: Iterate, search: Search) -> tuple[Iterate, Array]:
        """Begin again where a solve has ended infeasible, if that may help. Also whether it is over.

        A solve from far away keeps scales that leave the constraints too soft. And at a degenerate optimum,
        one that aims at the edge of the tolerances may keep missing it.
        """
        assert ended.retry is not None
        point, progress, task = ended.point, ended.progress, search._task
        aim = jnp.maximum(task.eq_aim * (point.eq.size > 0), task.ineq_aim)
        is_near = (point.violation < _NEAR_MISS * aim) & ~ended.retry.is_strict
        again = ~point.feasible & (point.fun < jnp.inf) & (is_near | has_stale_scales(layout, ended))
        again &= (progress.iteration <= self.max_iterations) & (ended.retry.number < _RETRIES)
        y = jnp.zeros_like(ended.multipliers)
        anew = first_iterate(layout, point.x, ended.lower, ended.upper, y, jnp.array(False), search)
        anew = anew._replace(retry=Retry(number=ended.retry.number + 1, is_strict=is_near))
        return select(again, anew, ended), ~again

    def _structure(self, model: Model) -> Structure:
        return structure(model, self.derivatives, self.hessian)


def _enter(layout: Structure, state: _State, ledger: Ledger, key: Array, search: Search) -> _State:
    """Begin the solve of the next node, at the last one's point."""
    assert state.tree is not None
    x, y = state.iterate.point.x, jnp.zeros_like(state.iterate.multipliers)
    tree = branching.enter_next(state.tree, x, ledger.best, search.space, key)
    iterate = first_iterate(layout, x, tree.node.lower, tree.node.upper, y, jnp.array(False), search)
    return state._replace(iterate=iterate, tree=tree)
