"""Branch and bound over the variables with a grid (Dakin, 1965), around any continuous `Solver`.

A node is a part of the box, in which the solver minimises without the grids. When that solve is over, the
tree of `nodes` closes it, and the next step enters another. With no grid to relax, a search is one solve.

A node that will be split is solved only roughly, as in the early branching of Leyffer (2001). A bound comes
from a local solve, so it is a true bound only for a convex problem.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import uniform
from jaxal._derivatives.jacobians import relaxes
from jaxal._run.evaluation import Ledger
from jaxal._run.local import Local, Solution, Start
from jaxal._run.search import Search
from jaxal.local._integers import nodes
from jaxal.local._integers.nodes import Strategy, Tree
from jaxal.local._solver import Request, Solver, Standing


class State(NamedTuple):
    """That of a search."""

    solve: Any  # the solver's state
    tree: Tree | None  # None unless grids are relaxed
    is_polish: Array
    done: Array

    @property
    def is_between_nodes(self) -> Array:
        """Whether a solve has just ended, and another is to follow."""
        return jnp.array(False) if self.tree is None else nodes.has_next(self.tree)


class BranchAndBound(Local):
    """A search that relaxes the grids for its solver, and settles them by branching.

    Attributes:
        max_backtracks: The most returns to an untried branch.
        derivatives: The mode that the solver is asked for.
    """

    max_backtracks: int
    derivatives: str

    @abc.abstractmethod
    def _solver(self) -> Solver:
        """The continuous method."""

    def start(self, previous: State | None, start: Start, key: Array, search: Search) -> State:
        solver, space = self._solver(), search.space
        in_tree = relaxes(search, solver.mode(search._task.model))
        shape = (solver.draws + len(Strategy._fields),)
        draws = jnp.zeros(shape, space.dtype) if previous is None else uniform(key, shape).astype(space.dtype)
        own, strategy = jnp.split(draws, [solver.draws])
        tree = None
        if in_tree:
            lower, upper = (jnp.where(start.held, space.clip(start.x), bound) for bound in space._bounds)
            tree = nodes.root(lower, upper, Strategy._make(strategy))
        else:
            start = start._replace(held=start.held | (space.step > 0))
        solve = solver.start(
            None if previous is None else previous.solve, start, own, search, in_tree=in_tree
        )
        return State(solve=solve, tree=tree, is_polish=search._hint.is_polish, done=jnp.array(False))

    def step(self, state: State, ledger: Ledger, key: Array, search: Search) -> tuple[State, Ledger]:
        solver, space, closed = self._solver(), search.space, state.tree
        if closed is None:
            solve, ledger, standing = solver.step(state.solve, ledger, search, None)
            return state._replace(solve=solve, done=standing.is_over), ledger

        def enter() -> tuple[Any, Tree]:
            tree = nodes.enter_next(closed, solver.solution(state.solve).x, ledger.best, space, key)
            return solver.restart(state.solve, tree.node.lower, tree.node.upper, search), tree

        # The next node is entered only now, so that the run has seen the solution of the one before.
        is_entry = state.is_between_nodes
        solve, tree = lax.cond(is_entry, enter, lambda: (state.solve, closed))
        request = Request(is_entry=is_entry, is_rough=lambda x: jnp.any(nodes.off_grid(x, space) > 0))
        solve, ledger, standing = solver.step(solve, ledger, search, request)

        cutoff, is_over = nodes.cutoff(ledger.best), standing.is_over
        if standing.forecast is not None:
            is_hopeless = (standing.point.fun < jnp.inf) & (standing.forecast >= cutoff)
            is_over |= is_entry & nodes.assumes_convexity(tree) & is_hopeless

        def close() -> Tree:
            return nodes.close(tree, *_bound(standing, cutoff), ledger.best, self.max_backtracks, space)

        state = state._replace(solve=solve, tree=lax.cond(is_over, close, lambda: tree))
        return state._replace(done=is_over & ~state.is_between_nodes), ledger

    def solution(self, state: State) -> Solution:
        solution = self._solver().solution(state.solve)
        if state.tree is None:
            return solution
        assert solution.certificate is not None
        # At any other node, the bounds that branching has set hold the point too.
        optimal = solution.certificate.optimal & state.is_polish
        return solution._replace(
            least=state.tree.least, certificate=solution.certificate._replace(optimal=optimal)
        )


def _bound(standing: Standing, cutoff: Array) -> tuple[Array, Array]:
    """The least objective in a node whose solve is over, as far as is known, and whether it may yet win."""
    fun, forecast = standing.point.fun, jnp.inf if standing.forecast is None else standing.forecast
    is_promising = standing.is_feasible & (fun < cutoff)
    reached = jnp.where(is_promising, jnp.minimum(forecast, fun), fun)
    return jnp.where(standing.is_feasible, reached, forecast), is_promising
