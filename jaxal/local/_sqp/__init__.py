"""Sequential quadratic programming (Nocedal and Wright, 2006, chapter 18).

It minimises f(x) in a box, with each constraint in its band: c <= ineq_tol, or |c| <= eq_tol. The method is
a line-search SQP on the l1 penalty function, with an elastic subproblem and a damped BFGS Hessian.

`SQP.step` makes one iteration: `iteration.advance`, then `termination.check`. The files, in order of reading:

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

Around all that, `_integers.branching` settles the variables with a grid.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import unfused, uniform
from jaxal._base.fields import part, static, whole
from jaxal._base.pytree import select
from jaxal._derivatives.jacobians import MODES, choose_mode, jacobian, relaxes
from jaxal._run import kkt
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.local import Certificate, Local, Solution, Start
from jaxal._run.protocols import Multipliers
from jaxal._run.search import Hint, Search
from jaxal.local._integers import branching
from jaxal.local._integers.branching import Strategy, Tree
from jaxal.local._sqp import iteration, reflection, termination
from jaxal.local._sqp.iterate import Iterate, first_iterate, is_nearly_feasible, restart_in_box
from jaxal.local._sqp.subproblem import constraints

# A weak first penalty follows the objective through infeasible ground, and a strong one goes to the nearest
# feasible point. They end in different optima, so each search draws its own, log-uniformly from 0.1 to 100.
_LEAST_FIRST_PENALTY = 0.1
_FIRST_PENALTY_RANGE = 1000
_WARM_PENALTY = 1e3  # strong enough to stay at a solution
# If so many rounds have found nothing feasible, this share of the searches turns to restoration. Tuned.
_RESTORATION_ROUND = 4
_RESTORATION_CHANCE = 0.5
_APART = 1e-5  # of the objective: a search that ends nearer to the best value has reached it
_SLOPE = 0.9  # of the gap, that a tangent must fall: on a linear piece it falls by all, but for rounding


class _State(NamedTuple):
    iterate: Iterate
    done: Array
    tree: Tree | None = None  # only where grids are relaxed
    jacobian: Array | None = None  # likewise: the iterate's, from which the next node sets out
    normals: Array | None = None  # elsewhere: those of the linear inequalities, if there are inequalities


@part
class SQP(Local):
    """Quasi-Newton SQP on the constraints themselves, with an elastic subproblem and an l1 line search.

    It optimises over the whole feasible set, tolerances included, and returns multipliers. Variables with a
    grid are relaxed, and settled by branch and bound; with finite differences they stay where they start. A
    search ends early once it is converging to a point that cannot beat the run's best.

    Args:
        max_iterations: For each continuous solve.
        max_backtracks: The most returns to an untried branch. Each search draws its own limit up to this.
        derivatives: "forward" or "reverse" mode, "finite" differences, or "auto" for the best that works.
    """

    max_iterations: int = whole(default=150)
    max_backtracks: int = whole(default=300, minimum=0)
    derivatives: str = static(default="auto", choices=MODES)

    def start(self, previous: _State | None, start: Start, key: Array, search: Search) -> _State:
        space, relaxed = search.space, relaxes(search, self._mode(search))
        shape = (2 + len(Strategy._fields),)
        draws = jnp.zeros(shape, space.dtype) if previous is None else uniform(key, shape).astype(space.dtype)
        x, normals = start.x, None if previous is None else previous.normals
        if previous is not None and normals is not None:
            is_random = (start.merit == jnp.inf) & ~search._hint.is_warm
            x = reflection.reflect(x, normals, previous.iterate.point, space, is_random)
        iterate = first_iterate(
            x,
            free=~start.held & (space.width > 0) & (relaxed | (space.step == 0)),
            penalty=_LEAST_FIRST_PENALTY * _FIRST_PENALTY_RANGE ** draws[0],
            may_restore=(search.round >= _RESTORATION_ROUND) & (draws[1] < _RESTORATION_CHANCE),
            search=search,
        )
        iterate = _hinted(iterate, previous, search._hint)
        if not relaxed:
            if previous is None and iterate.point.ineq.size:
                normals = reflection.unknown(iterate.point)
            return _State(iterate=iterate, done=jnp.array(False), normals=normals)
        return _State(
            iterate=iterate,
            done=jnp.array(False),
            tree=branching.root(space, Strategy._make(draws[2:])),
            jacobian=jnp.zeros((1 + iterate.step.weights.size, space.size), space.dtype),
        )

    def step(self, state: _State, ledger: Ledger, key: Array, search: Search) -> tuple[_State, Ledger]:
        if state.tree is not None:
            return self._step_in_tree(state, state.tree, ledger, key, search)
        no, differentiate = jnp.array(False), self._differentiator(state, search)
        iterate, linear, ledger = iteration.advance(
            state.iterate, ledger, search.evaluate, differentiate, search, stay=no
        )
        iterate, done = termination.check(
            iterate,
            linear,
            _rival(ledger, search),
            self.max_iterations,
            rough=no,
            polish=search._hint.is_polish,
        )
        normals = None if state.normals is None else reflection.learn(state.normals, linear.jacobian)
        return _State(iterate=iterate, done=done, normals=normals), ledger

    def solution(self, state: _State) -> Solution:
        iterate, point = state.iterate, state.iterate.point
        ineq, eq = jnp.split(iterate.step.multipliers, [point.ineq.size])
        # Multipliers at their cap belong to the penalty, and those of widened bands to another problem.
        usable = is_nearly_feasible(iterate) & (iterate.restoration == 0) & ~iterate.step.qp.elastic
        return Solution(
            x=point.x,
            fun=jnp.where(usable, point.fun, jnp.inf),
            multipliers=Multipliers(ineq=ineq, eq=eq),
            least=None if state.tree is None else state.tree.least,
        )

    def _certificate(self, state: _State, search: Search) -> Certificate:
        iterate, is_polish = state.iterate, search._hint.is_polish
        return Certificate(
            point=iterate.point,
            size=kkt.objective_size(iterate.point.fun, iterate.first_slope),
            optimal=iterate.progress.optimal & (state.tree is None or is_polish),
            is_aimed=is_polish,
        )

    def _slopes_to(self, state: _State, best: Point) -> Array:
        iterate, point = state.iterate, state.iterate.point
        # On a convex problem the Lagrangian's tangent passes below every feasible point.
        fall, gap = iterate.step.lagrangian_gradient @ (point.x - best.x), point.fun - best.fun
        slack = iterate.step.multipliers @ constraints(point)
        is_short = (gap > _APART * jnp.abs(best.fun)) & (fall >= _SLOPE * gap + slack)
        # If it is the best point itself, the finisher is yet to find where its slope leads.
        return best.feasible & ~iterate.progress.optimal & (is_short | (gap == 0))

    def _step_in_tree(
        self, state: _State, tree: Tree, ledger: Ledger, key: Array, search: Search
    ) -> tuple[_State, Ledger]:
        """An iteration on the current node or, if that is closed, the entry to the next.

        An entry evaluates nothing: it solves the subproblem in the new box with the last node's Jacobian.
        """
        space, entering = search.space, branching.has_next(tree)

        def enter() -> tuple[Iterate, Tree]:
            entered = branching.enter_next(tree, state.iterate.point.x, ledger.best, space, key)
            return restart_in_box(state.iterate, entered.node.lower, entered.node.upper), entered

        def differentiate(ledger: Ledger, point: Point) -> tuple[Ledger, Array]:
            anew = self._differentiator(state, search)
            return lax.cond(entering, lambda: (ledger, state.jacobian), lambda: anew(ledger, point))

        # The next node is entered only now, so that the run has seen the solution of the one before.
        advanced, tree = lax.cond(entering, enter, lambda: (state.iterate, tree))
        evaluate = functools.partial(search.evaluate, relaxed=True)
        advanced, linear, ledger = iteration.advance(
            advanced, ledger, evaluate, differentiate, search, stay=entering
        )
        point, cutoff = advanced.point, branching.cutoff(ledger.best)
        # A node that can win and is off the grid will be split, for which a rough solution serves.
        rough = jnp.any(branching.off_grid(point.x, space) > 0)
        checked = termination.check(
            advanced,
            linear,
            _rival(ledger, search),
            self.max_iterations,
            rough=rough,
            polish=search._hint.is_polish,
        )
        # If the problem is convex, its linear model estimates what a node can reach.
        bound = jnp.where(advanced.step.qp.elastic, jnp.inf, point.fun + linear.objective_change)
        pruned = branching.assumes_convexity(tree) & (point.fun < jnp.inf) & (bound >= cutoff)
        iterate, solved = select(entering, (advanced, pruned), checked)

        def close() -> Tree:
            is_solved = is_nearly_feasible(iterate)
            promising = is_solved & (point.fun < cutoff)
            known = jnp.where(
                promising, jnp.minimum(bound, point.fun), jnp.where(is_solved, point.fun, bound)
            )
            relaxed = iterate.free & (space.step > 0)
            return branching.close(tree, known, promising, relaxed, ledger.best, self.max_backtracks)

        tree = lax.cond(solved, close, lambda: tree)
        done = solved & ~branching.has_next(tree)
        return _State(iterate=iterate, done=done, tree=tree, jacobian=linear.jacobian), ledger

    def _mode(self, search: Search) -> str:
        return choose_mode(search._task.model, self.derivatives)

    def _differentiator(self, state: _State, search: Search) -> iteration.Differentiate:
        """The function that gives the Jacobian at a point, with zeros for variables that may not move."""
        free = state.iterate.free

        def differentiate(ledger: Ledger, point: Point) -> tuple[Ledger, Array]:
            ledger, rows = jacobian(search, ledger, point, self._mode(search), free)
            return ledger, _only_columns(rows, free)

        return differentiate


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


def _rival(ledger: Ledger, search: Search) -> Point:
    """The point that a search must beat to go on. A polish has none."""
    return ledger.best._replace(feasible=ledger.best.feasible & ~search._hint.is_polish)


@unfused
def _only_columns(matrix: Array, columns: Array) -> Array:
    return jnp.where(columns[None], matrix, 0)
