"""The data of the quadratic programme that `qp` solves, and their products."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import take, unfused

PROXIMITY = 1e-7  # ε: its term must be negligible, and 1 / ε must leave digits for the rest


class Rows(NamedTuple):
    """A, as a `Schema` stores it."""

    columns: Array
    narrow: Array
    wide: Array

    @unfused
    def at(self, z: Array) -> Array:
        """(z, A z)."""
        return jnp.concatenate([z, jnp.sum(self.narrow * take(z, self.columns), axis=1), self.wide @ z])

    def times(self, index: Array, matrix: Array) -> Array:
        """The product of one row of (I, A) with a `matrix`."""
        size, narrow = len(matrix), len(self.narrow)

        def of_narrow() -> Array:
            rows = take(matrix, take(self.columns, index - size))
            return jnp.sum(take(self.narrow, index - size)[:, None] * rows, axis=0)

        kinds = [lambda: take(matrix, index)] + [of_narrow] * (narrow > 0)
        kinds += [lambda: take(self.wide, index - size - narrow) @ matrix] * (len(self.wide) > 0)
        return lax.switch((index >= size).astype(jnp.int32) + (narrow > 0) * (index >= size + narrow), kinds)


class Curvature(NamedTuple):
    """Q."""

    diagonal: Array
    rest: Array | None  # None for a linear objective
    has_rest: Array  # whether that is not 0

    def times(self, z: Array) -> Array:
        """Q z."""
        if (rest := self.rest) is None:
            return self.diagonal * z
        return self.diagonal * z + lax.cond(self.has_rest, lambda: rest @ z, lambda: jnp.zeros_like(z))


class Programme(NamedTuple):
    """The objective is gradient·z + z·Q z / 2 + ε |z - centre|² / 2."""

    curvature: Curvature
    gradient: Array
    centre: Array
    rows: Rows
    low: Array
    high: Array
    cutoff: Array

    def objective(self, z: Array) -> Array:
        """Its value at `z`, without the term in ε."""
        return z @ (self.gradient + self.curvature.times(z) / 2)
