"""Which grid variables a tree may change, while the others keep the centre's values.

This is adaptive large neighbourhood search (Hendel, 2022). Variables are freed in one of three orders:

    at random;
    by their nearness to a few random ones, along the constraints that they share;
    by their distance from the continuous relaxation's solution, as in RINS (Danna and others, 2005).

Each order comes in two kinds. One holds all the other variables. The other holds only those above their lower
bound: it takes out a few of the things that are chosen, and lets any others replace them.

A centre that is not yet on the grid has its fractional variables freed, and the walk begins at those.

A kind frees a larger share after a tree that it finished, and a smaller one after a tree that was cut off.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._problem.space import Space
from jaxal.local._integers.cutting.schema import ADDED, Schema
from jaxal.local._integers.cutting.tree import is_fractional

KINDS = 6

FIRST_SHARE = 0.3
_GROWTH = 1.25
_LEAST_SHARE = 0.02
_SEEDS = 2  # the mean number of variables at which a walk begins
_WALK = 4  # its steps
_NOISE = 0.3  # in grid steps, which is added to the distances from the relaxation


def held(
    schema: Schema, kind: Array, share: Array, centre: Array, relaxed: Array, draws: Array, space: Space
) -> Array:
    """The mask of the variables to hold. There are two `draws` for each."""
    lower, upper = space._bounds
    is_off = is_fractional(centre, space)
    grid = (space.step > 0) & (lower < upper) & ~is_off
    chosen = grid & (centre > lower)
    eligible = jnp.where((kind % 2 == 1) & jnp.any(chosen), chosen, grid)
    count = jnp.sum(eligible)
    keys = jnp.where(eligible, draws[0], 2)
    seeds = eligible & (keys <= jnp.maximum(jnp.min(keys), _SEEDS / count))
    seeds = jnp.where(jnp.any(is_off), is_off, seeds)
    orders = [
        draws[1],
        _nearness(schema, seeds.astype(space.dtype)) * (1 + draws[1]) + jnp.finfo(space.dtype).eps * draws[1],
        jnp.abs(centre - relaxed) / jnp.where(grid, space.step, 1) * draws[0] + _NOISE * draws[1],
    ]
    urgency = jnp.where(eligible, jnp.stack(orders)[kind // 2], -1)
    freed = jnp.clip(jnp.ceil(share * count).astype(jnp.int32), 1, space.size)
    return eligible & (urgency < jnp.sort(urgency)[space.size - freed])


def adapted(share: Array, *, finished: Array) -> Array:
    """The share of a kind's next neighbourhood."""
    return jnp.clip(jnp.where(finished, share * _GROWTH, share / _GROWTH), _LEAST_SHARE, 1)


def _nearness(schema: Schema, mass: Array) -> Array:
    """How often a random walk from variable to constraint to variable visits each, for its degree."""
    pattern = schema.pattern[1:, :-ADDED]
    rows, columns = np.nonzero(pattern)
    widths, degrees = (jnp.asarray(np.maximum(pattern.sum(axis), 1), mass.dtype) for axis in (1, 0))
    visits = density = mass / degrees
    for _ in range(_WALK if rows.size else 0):
        of_rows = jnp.zeros_like(widths).at[rows].add(density[columns]) / widths
        density = jnp.zeros_like(degrees).at[columns].add(of_rows[rows]) / degrees
        visits += density
    return visits
