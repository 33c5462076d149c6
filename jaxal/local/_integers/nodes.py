"""The tree of branch and bound, which is cut off after a number of backtracks.

When the solve of a node ends, `close` decides what comes next, and `enter_next` goes there:

    descend     if the node may beat the run's best point: split the range of a variable that is off its grid,
                enter one side and leave the other open. If none is off, fix them all and solve once more;
    backtrack   otherwise: enter an open node whose bound is below the `cutoff`;
    stop        if there is no such node, or the backtracks are spent.

No one rule suits all problems, and a run makes many searches, so each draws its own `Strategy`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import argmin, indices, take, uniform, with_row
from jaxal._problem.space import Space
from jaxal._run import kkt
from jaxal._run.evaluation import Point

_STAY, _DESCEND, _BACKTRACK = range(3)

_MOST_OPEN = 128  # nodes; the least promising is forgotten for a better one
_NEARLY_ON_GRID = 1e-4  # in grid steps: so near, one more solve with the variable fixed does the rest
_MOST_FRACTIONAL_CHANCE = 0.5  # that a search splits the variable farthest off its grid, and not the nearest
_MOST_FRACTIONAL_NOISE = 0.2  # the most that chance adds to a distance under that rule
_LOWER_BOUND_DELAY = 0.5  # rounding up from zero settles more than rounding down, as in a choice of one
_CONVEX_CHANCE = 0.5  # that a search prunes by the linear model
_DEPTH_FIRST_CHANCE = 0.75  # the deepest node soon gives a grid point; that of least bound undoes a mistake
# With no feasible point nothing is pruned, and a relaxation that misleads would starve the population.
_INFEASIBLE_EFFORT = 0.5
# Two variables of wide range can push each other along step by step. So below this many levels for each
# variable, a split also fixes its variable.
_DEEP = 2


class Node(NamedTuple):
    """A part of the box, or many along a leading axis."""

    lower: Array
    upper: Array
    depth: Array
    bound: Array  # the relaxed objective, as far as is known; infinite for an empty slot


class Strategy(NamedTuple):
    """A search's draws from [0, 1)."""

    randomness: Array  # how much of its choice of variable and side is chance
    effort: Array  # it may backtrack `max_backtracks ** effort` times
    variable_rule: Array  # if low it splits the most fractional variable, which raises bounds soonest
    pruning_rule: Array  # if high it prunes a node by the linear model, without evaluating it


class Tree(NamedTuple):
    """The node being solved, and the open ones."""

    node: Node
    open: Node
    strategy: Strategy
    move: Array  # _STAY while the node is being solved, or if it was the last; else the way to the next
    backtracks: Array
    least: Array  # the least bound that ended a branch: the best point's value, if the search met it


def root(lower: Array, upper: Array, strategy: Strategy) -> Tree:
    """The tree of this box."""
    inf, zero = jnp.array(jnp.inf, lower.dtype), jnp.int32(0)
    node = Node(lower=lower, upper=upper, depth=zero, bound=inf)
    empty = jax.tree.map(lambda field: jnp.broadcast_to(field, (_MOST_OPEN, *field.shape)), node)
    return Tree(node=node, open=empty, strategy=strategy, move=jnp.int32(_STAY), backtracks=zero, least=inf)


def has_next(tree: Tree) -> Array:
    """Whether the node is closed and another follows."""
    return tree.move != _STAY


def assumes_convexity(tree: Tree) -> Array:
    """Whether this search prunes a node on entry, by the linear model at the last node's solution."""
    return tree.strategy.pruning_rule >= 1 - _CONVEX_CHANCE


def off_grid(x: Array, space: Space) -> Array:
    """Each variable's distance from its grid in steps; 0 if that is negligible."""
    distance = jnp.abs(x - space.project(x)) / jnp.where(space.step > 0, space.step, 1)
    return jnp.where(distance > _NEARLY_ON_GRID, distance, 0)


def cutoff(best: Point) -> Array:
    """The objective that a node must beat: the best point's, by more than a solve can resolve."""
    return jnp.where(best.feasible, best.fun - kkt.resolution(jnp.abs(best.fun)), jnp.inf)


def close(tree: Tree, bound: Array, promising: Array, best: Point, max_backtracks: int, space: Space) -> Tree:
    """End the solve of a node, and decide the move."""
    descends = promising & jnp.any((space.step > 0) & (tree.node.lower < tree.node.upper))
    effort = jnp.where(best.feasible, 1, _INFEASIBLE_EFFORT) * tree.strategy.effort
    allowed = max_backtracks * jnp.maximum(max_backtracks, 1) ** (effort - 1)  # its power, but 0 for 0
    exhausted = jnp.all(tree.open.bound >= cutoff(best))
    backtracks = ~exhausted & (tree.backtracks < allowed)
    # A branch that ends with a bound that could win has ended in a failed solve.
    ends = ~descends & (bound >= cutoff(best))
    return tree._replace(
        node=tree.node._replace(bound=bound),
        move=jnp.where(descends, jnp.int32(_DESCEND), jnp.where(backtracks, jnp.int32(_BACKTRACK), _STAY)),
        least=jnp.where(ends, jnp.minimum(tree.least, bound), tree.least),
    )


def enter_next(tree: Tree, x: Array, best: Point, space: Space, key: Array) -> Tree:
    """Go from a closed node whose solution is `x` to the next."""
    draws = uniform(key, (space.size + 2,)).astype(space.dtype)
    tree = lax.cond(
        tree.move == _DESCEND,
        lambda: descend(tree, x, space, draws),
        lambda: backtrack(tree, cutoff(best), deepest=~best.feasible | (draws[0] < _DEPTH_FIRST_CHANCE)),
    )
    return tree._replace(move=jnp.int32(_STAY))


def descend(tree: Tree, x: Array, space: Space, draws: Array) -> Tree:
    """Split the range of one variable that is off its grid, and enter the nearer side; or fix all if none is.

    It enters the farther side with a chance of the variable's distance times the strategy's randomness.
    """
    node = tree.node._replace(depth=tree.node.depth + 1)
    nearest, distance = space.project(x), off_grid(x, space)
    chosen = _branching_variable(tree.strategy, distance, nearest > space._bounds[0], draws[2:])
    splits = jnp.any(distance > 0)
    farther = space.project(nearest + jnp.sign(x - nearest) * space.step)
    swaps = chosen & (draws[0] < distance) & (draws[1] < tree.strategy.randomness)

    def child(value: Array) -> Node:
        return node._replace(
            lower=jnp.where(chosen & (value > x), value, node.lower),
            upper=jnp.where(chosen & (value < x), value, node.upper),
        )

    value = jnp.where(swaps, farther, nearest)
    entered, other = child(value), child(jnp.where(swaps, nearest, farther))
    fixed = jnp.where(splits, chosen & (node.depth > _DEEP * space.size), space.step > 0)
    return tree._replace(
        node=entered._replace(
            lower=jnp.where(fixed, value, entered.lower), upper=jnp.where(fixed, value, entered.upper)
        ),
        open=_leave_open(tree.open, other, splits),
    )


def _branching_variable(
    strategy: Strategy, distance: Array, rounds_above_lower: Array, draws: Array
) -> Array:
    """A mask of the variable to split: the nearest to its grid or the farthest, perturbed by the `draws`."""
    nearest_first = (
        jnp.where(rounds_above_lower, 0, _LOWER_BOUND_DELAY) + distance + draws * strategy.randomness
    )
    farthest_first = _MOST_FRACTIONAL_NOISE * draws * strategy.randomness - distance
    score = jnp.where(strategy.variable_rule < _MOST_FRACTIONAL_CHANCE, farthest_first, nearest_first)
    return indices(distance.size) == argmin(jnp.where(distance > 0, score, jnp.inf))


def _leave_open(nodes: Node, node: Node, wanted: Array) -> Node:
    """Put `node` in an empty slot, or in that of the worst node if it is better."""
    slot = argmin(-nodes.bound)
    fits = wanted & (node.bound < take(nodes.bound, slot))
    return jax.tree.map(lambda rows, row: with_row(rows, jnp.where(fits, slot, -1), row), nodes, node)


def backtrack(tree: Tree, below: Array, *, deepest: Array) -> Tree:
    """Of the open nodes with a bound `below` this, enter the `deepest`, or else that of least bound."""
    nodes = tree.open
    rank = jnp.where(deepest, -nodes.depth.astype(below.dtype), nodes.bound)
    slot = argmin(jnp.where(nodes.bound < below, rank, jnp.inf))
    return tree._replace(
        node=jax.tree.map(lambda rows: take(rows, slot), nodes),
        open=nodes._replace(bound=with_row(nodes.bound, slot, jnp.array(jnp.inf))),
        backtracks=tree.backtracks + 1,
    )
