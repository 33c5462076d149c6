"""Random draws, indexing and hints for parts, in the forms that are fast on every backend."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.kernels import once

P = ParamSpec("P")
T = TypeVar("T")

_MOST_PAIRWISE = 128  # up to so many values, comparing all pairs vectorises and beats the CPU's sort


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """`function` with its matrix products at their arrays' own precision, unless they name another.

    By default a GPU rounds float32 factors to 11 bits and a TPU to 8, which is far coarser than a tolerance.
    """

    @functools.wraps(function)
    def call(*given: P.args, **named: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*given, **named)

    return call


def unfused(function: Callable[P, T]) -> Callable[P, T]:
    """`function` with its result computed once, not again inside each CPU kernel that reads it.

    This is a hint for speed: read the function as if it were not there.
    """

    @functools.wraps(function)
    def call(*given: P.args, **named: P.kwargs) -> T:
        return once(lambda: function(*given, **named))

    return call


@unfused
def in_memory(value: T) -> T:
    """`value` itself, with the hint of `unfused`."""
    return value


@unfused
def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draws from [0, 1) in float32, which take half the bits of float64. Draw once a step, and slice."""
    return jax.random.uniform(key, shape, jnp.float32)


def index_below(draw: Array, count: int | Array) -> Array:
    """Turn uniform draws into indices below `count`."""
    return jnp.minimum((draw * jnp.asarray(count, draw.dtype)).astype(jnp.int32), count - 1)


def argmin(values: Array) -> Array:
    """The index of the least value along the first axis, as int32 at either precision."""

    # `jnp.argmin` spends as long again on NaNs, which no part sees.
    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])

    if not jnp.issubdtype(values.dtype, jnp.floating):
        return lax.argmin(values, 0, jnp.int32)
    start = (jnp.array(jnp.inf, values.dtype), jnp.int32(values.shape[0] - 1))
    return lax.reduce((values, lax.broadcasted_iota(jnp.int32, values.shape, 0)), start, lesser, (0,))[1]


def indices(count: int) -> Array:
    """0 to `count - 1`, as int32 at either precision."""
    return lax.iota(jnp.int32, count)


def take(rows: Array, index: Array) -> Array:
    """`rows[index]` for indices known to be in range."""
    if index.ndim == 0:
        return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def with_row(rows: Array, index: Array | int, row: Array) -> Array:
    """`rows.at[index].set(row)` for one index; a negative one sets none.

    Its mask reads all rows, but fuses with its neighbours. A scatter cannot be in a single kernel.
    """
    chosen = lax.broadcasted_iota(jnp.int32, rows.shape, 0) == index
    return jnp.where(chosen, jnp.broadcast_to(jnp.asarray(row, rows.dtype), rows.shape), rows)


def order(values: Array) -> Array:
    """The indices that sort `values`, ties in their own order."""
    count = values.shape[0]
    if count > _MOST_PAIRWISE:
        return lax.sort_key_val(values, indices(count))[1]
    mine, theirs = indices(count)[None, :], indices(count)[:, None]
    ahead = (values[:, None] < values[None, :]) | ((values[:, None] == values[None, :]) & (theirs < mine))
    rank = once(lambda: jnp.sum(ahead, axis=0, dtype=jnp.int32))
    return once(lambda: jnp.sum(jnp.where(rank[:, None] == mine, theirs, 0), axis=0, dtype=jnp.int32))
