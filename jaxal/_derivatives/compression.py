"""Sparse derivatives from a few directional ones (Curtis, Powell and Reid, 1974).

Columns that share no row get one colour, and one product with the sum of their unit vectors gives them all.
The dense rows of a Jacobian are left out, to be taken in reverse mode. Those of a Hessian are also its dense
columns, which each get a colour of their own and are then mirrored.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxal._derivatives.sparsity import Pattern


class Compression(NamedTuple):
    """How to get the entries of a sparse matrix."""

    rows: np.ndarray
    columns: np.ndarray
    seeds: np.ndarray  # a row for each colour: the mask of its columns
    sources: np.ndarray  # where each entry lies in the flattened products with the seeds
    dense: np.ndarray  # the rows that those products do not give


def of_jacobian(pattern: Pattern, count: int, size: int) -> Compression:
    """For the sparse rows of a Jacobian of shape (count, size)."""
    rows, columns, dense = pattern
    colours = _colours(rows, columns, size)
    return Compression(rows, columns, _seeds(colours), colours[columns] * count + rows, dense)


def of_hessian(pattern: Pattern, size: int) -> Compression:
    """For all of a symmetric matrix."""
    rows, columns, dense = pattern
    mirrored = np.isin(columns, dense)
    colours = _colours(rows[~mirrored], columns[~mirrored], size)
    colours[dense] = colours.max() + 1 + np.arange(dense.size)
    rows, columns = np.r_[rows, np.repeat(dense, dense.size)], np.r_[columns, np.tile(dense, dense.size)]
    sources, again = colours[columns] * size + rows, np.flatnonzero(mirrored)
    return Compression(
        rows=np.r_[rows, columns[again]],
        columns=np.r_[columns, rows[again]],
        seeds=_seeds(colours),
        sources=np.r_[sources, sources[again]],
        dense=dense,
    )


def products(function: Callable[[Array], Array], x: Array, seeds: np.ndarray) -> Array:
    """The derivatives of `function` along all the seeds, flattened."""
    # Without the barrier, XLA takes seconds to fold their product with a large constant matrix.
    directions = lax.optimization_barrier(jnp.asarray(seeds, x.dtype))
    return jax.vmap(lambda seed: jax.jvp(function, (x,), (seed,))[1])(directions).ravel()


def pairs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All ordered pairs of entries in one row, by their positions in `rows`, which is sorted."""
    starts, ends = np.searchsorted(rows, rows), np.searchsorted(rows, rows, "right")
    first = np.repeat(np.arange(rows.size), ends - starts)
    return first, starts[first] + np.arange(first.size) - np.searchsorted(first, first)


def _colours(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Greedily, the least colour that no column in the same row has; -1 for an empty column."""
    from scipy import sparse

    matrix = sparse.csr_array((np.ones(rows.size), (rows, columns)), (rows.max(initial=0) + 1, size))
    conflicts = (matrix.T @ matrix).tocsr()
    colours = np.full(size, -1)
    for column in np.unique(columns):
        taken = set(colours[conflicts.indices[slice(*conflicts.indptr[column : column + 2])]].tolist())
        colours[column] = min(set(range(len(taken) + 1)) - taken)
    return colours


def _seeds(colours: np.ndarray) -> np.ndarray:
    return colours[None] == np.arange(colours.max() + 1)[:, None]
