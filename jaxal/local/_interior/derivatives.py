"""The derivatives at a point, in the forms that a `Structure` chose."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._derivatives import budget, jacobians
from jaxal._derivatives.compression import products
from jaxal._derivatives.jacobians import IN_MODE, finite, values
from jaxal._derivatives.lagrangian import lagrangian_gradient
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.search import Search
from jaxal.local._interior import lbfgs
from jaxal.local._interior.structure import Structure


class Jacobian(NamedTuple):
    """That of the constraints."""

    sparse: Array  # the entries that `Structure.jacobian` lists
    dense: Array  # the rows that `Structure.dense_rows` lists


class Derivatives(NamedTuple):
    """All are finite, and 0 for a variable that may not move."""

    gradient: Array  # of the objective
    jacobian: Jacobian
    hessian: Any  # of the Lagrangian: a matrix, the entries of `Structure.hessian`, or an L-BFGS memory
    # The derivatives of the Lagrangian's gradient, and of the values, in the log of the kinks' width.
    drift: tuple[Array, Array] | None


def zero_derivatives(structure: Structure) -> Derivatives:
    """Derivatives of the right shapes, for a search that has taken none."""
    size, zeros = structure.model.size, functools.partial(jnp.zeros, dtype=structure.model.dtype)
    hessian: Any = lbfgs.empty(zeros(size))
    if structure.exact:
        hessian = zeros((size, size) if structure.hessian is None else structure.hessian.rows.size)
    jacobian = Jacobian(
        sparse=zeros(structure.jacobian.rows.size), dense=zeros((structure.dense_rows.size, size))
    )
    drift = (zeros(size), zeros(1 + structure.model.count)) if structure.is_smoothed else None
    return Derivatives(gradient=zeros(size), jacobian=jacobian, hessian=hessian, drift=drift)


def differentiate(
    structure: Structure,
    point: Point,
    multipliers: Array,
    free: Array,
    args: list[Any],
    ledger: Ledger,
    search: Search,
) -> tuple[Ledger, Derivatives]:
    """The counted derivatives at `point`. A Hessian that is not exact is left as None."""
    model, x, hessian = structure.model, search.space._inside(point.x), None
    wanted, compressed = np.r_[0, 1 + structure.dense_rows], structure.jacobian
    everything = functools.partial(values, model, args=args)
    gradient = functools.partial(lagrangian_gradient, model, data=(multipliers, args))
    rows = None
    if structure.hessian is not None:
        found = products(lambda x: gradient(x)[0], x, structure.hessian.seeds)
        moving = free[structure.hessian.rows] & free[structure.hessian.columns]
        hessian = finite(found[structure.hessian.sources], moving)
    elif structure.exact:
        hessian, all_rows = jax.jacfwd(gradient)(x)  # the Jacobian comes with it
        hessian, rows = finite(hessian, free[:, None] & free[None]), _only(all_rows, wanted)

    if structure.mode == "finite":
        ledger, rows = jacobians.jacobian(search, ledger, point, "finite", free)
    else:
        ledger = budget.charge(search._task, ledger, *structure.passes)
    if rows is None:
        rows = IN_MODE[structure.mode](lambda x: _only(everything(x), wanted))(x)
    sparse = jnp.zeros(0, x.dtype)
    if compressed.rows.size:
        found = products(lambda x: everything(x)[1:], x, compressed.seeds)
        sparse = finite(found[compressed.sources], free[compressed.columns])
    rows = finite(rows, free[None])
    drift = None
    if structure.is_smoothed:
        *data, width = args
        _, (force, found) = jax.jvp(
            lambda w: lagrangian_gradient(model, x, (multipliers, [*data, w])), (width,), (width,)
        )
        drift = finite(force, free), finite(found)
    return ledger, Derivatives(
        gradient=rows[0], jacobian=Jacobian(sparse, rows[1:]), hessian=hessian, drift=drift
    )


def times(structure: Structure, jacobian: Jacobian, vector: Array) -> Array:
    """J `vector`."""
    compressed, product = structure.jacobian, jacobian.dense @ vector
    if structure.dense_rows.size == structure.model.count:
        return product
    product = jnp.zeros(structure.model.count, vector.dtype).at[structure.dense_rows].set(product)
    return product.at[compressed.rows].add(jacobian.sparse * vector[compressed.columns])


def transpose_times(structure: Structure, jacobian: Jacobian, vector: Array) -> Array:
    """Jᵀ `vector`."""
    compressed, product = structure.jacobian, _only(vector, structure.dense_rows) @ jacobian.dense
    if not compressed.rows.size:
        return product
    return product.at[compressed.columns].add(jacobian.sparse * vector[compressed.rows])


def hessian_diagonal(structure: Structure, hessian: Any) -> Array:
    """The Hessian's diagonal, or that of B0."""
    if not structure.exact:
        return hessian.diagonal
    if structure.hessian is None:
        return jnp.diagonal(hessian)
    on = np.flatnonzero(structure.hessian.rows == structure.hessian.columns)
    return jnp.zeros(structure.model.size, hessian.dtype).at[structure.hessian.rows[on]].set(hessian[on])


def _only(rows: Array, wanted: np.ndarray) -> Array:
    return rows if len(rows) == wanted.size else rows[wanted]
