"""A depth-first tree that branches by pseudocosts (Achterberg, 2007, chapter 5).

A variable's pseudocost in a direction is the mean rise of the bound for each grid step that it has been
pushed that way. The variable to split is that with the largest product of its two predicted rises.
Pseudocosts last from tree to tree, so each new one puts the splits that matter nearer to its root.

A short tree cannot undo an early mistake. So where a child's bound rises by more than its sibling's is
predicted to, the path tries the sibling too, and goes on from the better.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import argmin, indices, take, with_row
from jaxal._problem.space import Space

RULES = 4  # for the side that is entered first: the nearer, the upper, the cheaper, or the centre's

_EXACTLY_ON_GRID = 1e-8  # the distance, in grid steps, that is negligible even when a big M multiplies it
_DEPTH = 2  # levels for each variable; a deeper node is given up
_LEAST_RISE = 1e-3  # of the mean pseudocost, so that a side that costs nothing does not hide the other
_LEAST_DISTANCE = 0.05  # in grid steps: a rise over less says little of a whole one
_SLIGHT, _SLIGHT_OF_SIZE = 1e-4, 1e-6  # of the bound, and of the objective's size: no reason to try a sibling


class Split(NamedTuple):
    """A level of the path to the current node, or all of them along a leading axis."""

    variable: Array
    value: Array  # the parent's, which is off the grid
    bound: Array  # the parent's
    is_up: Array  # the side that the path takes
    other: Array  # the bound of the other side, as far as is known; infinite once that is closed
    swap_above: Array  # if the bound of this side is above this, the path turns to the other


class Tree(NamedTuple):
    """The root's box, the path from it, and how the tree chooses."""

    lower: Array
    upper: Array
    path: Split
    depth: Array
    rule: Array
    weights: Array  # which favour some variables at random


class Pseudocosts(NamedTuple):
    """A row for down, and one for up."""

    total: Array
    trials: Array


def no_pseudocosts(space: Space) -> Pseudocosts:
    """Those before any split."""
    zeros = jnp.zeros((2, space.size), space.dtype)
    return Pseudocosts(total=zeros, trials=zeros)


def root(lower: Array, upper: Array, rule: Array, draws: Array) -> Tree:
    """The tree of this box, with one of the `RULES` and a draw for each variable."""
    zeros = jnp.zeros(_DEPTH * lower.size, lower.dtype)
    path = Split(
        variable=zeros.astype(jnp.int32),
        value=zeros,
        bound=zeros,
        is_up=zeros > 0,
        other=zeros,
        swap_above=zeros,
    )
    return Tree(lower=lower, upper=upper, path=path, depth=jnp.int32(0), rule=rule, weights=jnp.exp(draws))


def last(tree: Tree) -> Split:
    """The split that made the current node. At the root it means nothing."""
    return jax.tree.map(lambda rows: take(rows, jnp.maximum(tree.depth - 1, 0)), tree.path)


def _fractions(x: Array, origin: Array, step: Array) -> Array:
    """How far `x` is above a grid point, in steps."""
    steps = (x - origin) / jnp.where(step > 0, step, 1)
    return jnp.where(step > 0, steps - jnp.floor(steps), 0)


def is_fractional(x: Array, space: Space) -> Array:
    """The mask of the variables that are off their grids."""
    return jnp.abs(_fractions(x, space._origin, space.step) - 0.5) < 0.5 - _EXACTLY_ON_GRID


def box(tree: Tree, space: Space) -> tuple[Array, Array]:
    """The bounds of the current node."""
    path = tree.path
    origin, step = (take(jnp.asarray(each), path.variable) for each in (space._origin, space.step))
    end = origin + step * (jnp.floor((path.value - origin) / jnp.where(step > 0, step, 1)) + path.is_up)
    is_used = indices(end.size) < tree.depth
    lower = tree.lower.at[path.variable].max(jnp.where(is_used & path.is_up, end, -jnp.inf))
    upper = tree.upper.at[path.variable].min(jnp.where(is_used & ~path.is_up, end, jnp.inf))
    return jnp.minimum(lower, upper), upper


def learn(costs: Pseudocosts, tree: Tree, bound: Array, space: Space) -> Pseudocosts:
    """Take in the `bound` of the current node."""
    split = last(tree)
    fraction = _fractions(split.value, take(space._origin, split.variable), take(space.step, split.variable))
    distance = jnp.maximum(jnp.where(split.is_up, 1 - fraction, fraction), _LEAST_DISTANCE)
    rise = jnp.maximum(bound - split.bound, 0) / distance
    here = (indices(2)[:, None] == split.is_up) & (indices(space.size)[None] == split.variable)
    here &= (tree.depth > 0) & jnp.isfinite(rise)
    return Pseudocosts(total=costs.total + jnp.where(here, rise, 0), trials=costs.trials + here)


def can_branch(tree: Tree) -> Array:
    """Whether the path has room for another level."""
    return tree.depth < tree.path.bound.size


def branch(
    tree: Tree, x: Array, bound: Array, size: Array, costs: Pseudocosts, centre: Array, space: Space
) -> Tree:
    """Go on from a node whose solution `x` is off the grid: to a child, or to a more promising sibling."""
    slight = _SLIGHT * jnp.abs(bound) + _SLIGHT_OF_SIZE * size
    return lax.cond(
        (tree.depth > 0) & (bound > last(tree).swap_above),
        lambda: _swap(tree, bound),
        lambda: _descend(tree, x, bound, slight, costs, centre, space),
    )


def _descend(
    tree: Tree, x: Array, bound: Array, slight: Array, costs: Pseudocosts, centre: Array, space: Space
) -> Tree:
    fractions = _fractions(x, space._origin, space.step)
    distances, known = jnp.stack([fractions, 1 - fractions]), costs.total / jnp.maximum(costs.trials, 1)
    mean = jnp.sum(costs.total) / jnp.maximum(jnp.sum(costs.trials), 1)
    down, up = (
        jnp.where(costs.trials > 0, known / jnp.where(mean > 0, mean, 1), 1) + _LEAST_RISE
    ) * distances
    variable = argmin(jnp.where(is_fractional(x, space), -down * up * tree.weights, jnp.inf))
    sides = jnp.stack([fractions > 0.5, fractions > 0, up < down, centre > x])
    is_up = take(take(sides, tree.rule), variable)
    split = Split(
        variable=variable,
        value=take(x, variable),
        bound=bound,
        is_up=is_up,
        other=bound,
        swap_above=bound + slight + take(take(known * distances, (~is_up).astype(jnp.int32)), variable),
    )
    path = jax.tree.map(lambda rows, row: with_row(rows, tree.depth, row), tree.path, split)
    return tree._replace(path=path, depth=tree.depth + 1)


def _swap(tree: Tree, bound: Array) -> Tree:
    """Leave the current node open with this `bound`, and enter its sibling. That may swap back, once."""
    path, here = tree.path, indices(tree.path.bound.size) == tree.depth - 1
    path = path._replace(
        is_up=path.is_up ^ here,
        other=jnp.where(here, bound, path.other),
        swap_above=jnp.where(here, jnp.where(path.other == path.bound, bound, jnp.inf), path.swap_above),
    )
    return tree._replace(path=path)


def backtrack(tree: Tree, cutoff: Array) -> Tree:
    """Enter the deepest open node whose bound is below the `cutoff`. If there is none, the depth is 0."""
    path, levels = tree.path, indices(tree.path.bound.size)
    level = jnp.max(jnp.where((levels < tree.depth) & (path.other < cutoff), levels, -1))
    here = levels == level
    path = path._replace(
        is_up=path.is_up ^ here,
        other=jnp.where(here, jnp.inf, path.other),
        swap_above=jnp.where(here, jnp.inf, path.swap_above),
    )
    return tree._replace(path=path, depth=level + 1)
