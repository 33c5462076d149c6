"""A random start, reflected into the region that the linear inequalities leave of the box.

That region may be a minute part of the box: one n!-th, if the variables must be in order. A first step would
project a random point onto it, and so onto one of its edges, where many variables tie and the local optima
are poor. A reflection in the most violated constraint keeps the point's distance from it instead. Repeated,
it ends inside any region that has an interior (Motzkin and Schoenberg, 1954). For an order it is a sort.

An inequality counts as linear for as long as its row has been the same in every Jacobian of the run.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import argmin, indices, take
from jaxal._problem.space import Space
from jaxal._run.evaluation import Point

# A sort takes n² / 4 reflections on average. A region with no interior takes all that it is allowed.
_MOST_REFLECTIONS = 1000


def unknown(point: Point) -> Array:
    """The normals of the inequalities before any Jacobian."""
    return jnp.full((point.ineq.size, point.x.size), jnp.inf, point.x.dtype)


def learn(normals: Array, jacobian: Array) -> Array:
    """The normals after one more `jacobian`. That of a nonlinear inequality is 0."""
    rows = jacobian[1 : 1 + len(normals)]
    return jnp.where(jnp.all((rows == normals) | (normals == jnp.inf), axis=1, keepdims=True), rows, 0)


def reflect(x: Array, normals: Array, known: Point, space: Space, wanted: Array) -> Array:
    """The image of `x` inside, or `x` itself if none is found. The constraints are `known` at some point."""
    (lower, upper), count = space._bounds, len(normals)
    rows = normals * space.width[None]
    norms = jnp.linalg.norm(rows, axis=1)
    rows, heights = rows / jnp.where(norms > 0, norms, 1)[:, None], known.ineq + normals @ (x - known.x)
    units = jnp.where(space.width > 0, space.width, 1)
    low, high = (lower - x) / units, (upper - x) / units

    def slacks(z: Array) -> Array:
        return jnp.concatenate([jnp.where(norms > 0, -heights / norms - rows @ z, 0), z - low, high - z])

    def is_outside(carry: tuple[Array, Array, Array]) -> Array:
        return wanted & jnp.any(carry[1] < 0) & (carry[2] < min(x.size**2, _MOST_REFLECTIONS))

    def once(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, slack, done = carry
        worst, axes = argmin(slack), indices(x.size) + count
        normal = jnp.where(worst < count, take(rows, jnp.minimum(worst, count - 1)), 0)
        normal += (worst == axes + x.size).astype(z.dtype) - (worst == axes).astype(z.dtype)
        z += 2 * take(slack, worst) * normal
        return z, slacks(z), done + 1

    zeros = jnp.zeros_like(x)
    z, slack, _ = lax.while_loop(is_outside, once, (zeros, slacks(zeros), jnp.int32(0)))
    return jnp.where(jnp.all(slack >= 0), x + z * space.width, x)
