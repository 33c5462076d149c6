"""The sizes of objective and constraints, from a first sample."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._evaluation import Point
from jaxal._model import Values


def magnitudes(sample: Point) -> Values:
    """The geometric mean of |f| and of each constraint's violations; 1 where there is none to average.

    Unlike the mean it ignores a few huge values near a pole, and unlike the median it needs no sort.
    """

    def typical(rows: Array) -> Array:
        size = jnp.abs(rows)
        usable = (size > 0) & (size < jnp.inf)
        count = jnp.maximum(jnp.sum(usable, axis=0, dtype=rows.dtype), 1)
        return jnp.exp(jnp.sum(jnp.log(jnp.where(usable, size, 1)), axis=0) / count)

    return jax.tree.map(typical, sample.values._replace(ineq=jnp.maximum(sample.ineq, 0)))


def along(vector: Array, rows: Array) -> Array:
    """A number for each constraint, repeated for each point of `rows`."""
    return jnp.broadcast_to(vector, rows.shape)
