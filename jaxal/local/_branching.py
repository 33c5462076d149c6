"""A depth-first dive through the grid variables of a relaxed problem, with backtracking."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._base._arrays import argmin, indices, take
from jaxal._statement._space import Space


class Tree(NamedTuple):
    """The path from the relaxation to the current node."""

    depth: Array  # of each variable: when it was fixed; 0 if from the start, -1 if it is free
    other: Array  # of each variable: the value on its untried branch; infinite if there is none
    backtracks: Array


def root(held: Array, space: Space) -> Tree:
    """The node at which only the `held` variables are fixed."""
    depth = jnp.where(held | (space.width == 0), jnp.int32(0), jnp.int32(-1))
    return Tree(depth, jnp.full(space.size, jnp.inf, space.dtype), jnp.int32(0))


def unfixed(tree: Tree, space: Space) -> Array:
    """The variables with a grid that are still relaxed."""
    return (space.step > 0) & (tree.depth < 0)


def descend(tree: Tree, x: Array, space: Space, draws: Array, daring: Array) -> tuple[Tree, Array]:
    """Fix one variable that is off its grid, or all of them if none is.

    It rounds to the nearer value, but with chance `daring` in proportion to the distances.
    """
    free, nearest = unfixed(tree, space), space.project(x)
    distance = jnp.abs(x - nearest) / jnp.where(free, space.step, 1)
    off = free & (distance > 1e-4)
    # Rounding up from zero settles more than rounding down to it, as in a choice of one among many.
    eager = jnp.where(nearest > space.lower, 0, 0.5) + distance + draws[2:] * daring
    chosen = jnp.where(jnp.any(off), indices(space.size) == argmin(jnp.where(off, eager, jnp.inf)), free)
    farther = space.project(nearest + jnp.sign(x - nearest) * space.step)
    swap = off & (draws[0] < distance) & (draws[1] < daring)
    return tree._replace(
        depth=jnp.where(chosen, jnp.maximum(jnp.max(tree.depth), 0) + 1, tree.depth),
        other=jnp.where(chosen & off, jnp.where(swap, nearest, farther), tree.other),
    ), jnp.where(chosen, jnp.where(swap, farther, nearest), x)


def backtrack(tree: Tree, x: Array) -> tuple[Tree, Array]:
    """Take the deepest untried branch, and free the variables below it."""
    variable = argmin(jnp.where(tree.other < jnp.inf, -tree.depth, 1))
    chosen = indices(x.shape[0]) == variable
    depth = jnp.where(tree.depth > take(tree.depth, variable), -1, tree.depth)
    return Tree(depth, jnp.where(chosen, jnp.inf, tree.other), tree.backtracks + 1), jnp.where(
        chosen, tree.other, x
    )
