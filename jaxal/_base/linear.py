"""Small linear systems, on every platform."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular


def solve_square(matrix: Array, right: Array) -> Array:
    """`jnp.linalg.solve`, but on a TPU by QR, since its LU takes no float64."""
    if matrix.dtype != jnp.float64:
        return jnp.linalg.solve(matrix, right)
    return lax.platform_dependent(matrix, right, tpu=_by_reflections, default=jnp.linalg.solve)


def _by_reflections(matrix: Array, right: Array) -> Array:
    # Unlike LU with pivoting, QR loses a row that is far smaller than the others.
    scales = jnp.max(jnp.abs(matrix), axis=1, initial=0)
    q, r = jnp.linalg.qr(matrix / scales[:, None])
    return solve_triangular(r, (q / scales[:, None]).T @ right)
