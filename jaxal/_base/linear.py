"""Small linear systems, on every platform."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxal._base.arrays import indices, take


def solve_square(matrix: Array, right: Array) -> Array:
    """`jnp.linalg.solve`, but on a TPU by QR, since its LU takes no float64."""
    if matrix.dtype != jnp.float64:
        return jnp.linalg.solve(matrix, right)
    return lax.platform_dependent(matrix, right, tpu=_by_reflections, default=jnp.linalg.solve)


def solve_by_elimination(matrix: Array, right: Array) -> Array:
    """`matrix`⁻¹ `right` in plain loops, for a symmetric matrix; NaN unless it is positive definite."""
    size = len(matrix)
    order, first, last = indices(size)[:, None], jnp.int32(0), jnp.int32(size)

    def pivot(row: Array, k: Array) -> Array:
        return jnp.where(take(row, k) > 0, take(row, k), jnp.nan)

    def eliminate(k: Array, both: Array) -> Array:
        row = take(both, k)  # what is left to eliminate is symmetric, so this also gives the pivot's column
        return jnp.where(order > k, both - (row[:size] / pivot(row, k))[:, None] * row[None], both)

    reduced = lax.fori_loop(first, last, eliminate, jnp.concatenate([matrix, right], axis=1))

    def substitute(turn: Array, x: Array) -> Array:
        row = take(reduced, k := size - 1 - turn)
        rest = row[size:] - jnp.sum(row[:size, None] * x, axis=0)
        return jnp.where(order == k, (rest / pivot(row, k))[None], x)

    return lax.fori_loop(first, last, substitute, jnp.zeros_like(right))


def _by_reflections(matrix: Array, right: Array) -> Array:
    # Unlike LU with pivoting, QR loses a row that is far smaller than the others.
    scales = jnp.max(jnp.abs(matrix), axis=1, initial=0)
    q, r = jnp.linalg.qr(matrix / scales[:, None])
    return solve_triangular(r, (q / scales[:, None]).T @ right)
