"""The condensed Newton system: for diagonal Δ and D, to find d and u with

    (H + Δ) d + Jᵀ u = -a,      u = D (J d + b).

Eliminating u leaves K = H + Δ + Jᵀ D J, which is positive definite exactly when the full system has the
inertia of a minimum (Nocedal and Wright, 2006, chapter 19). So Cholesky's method both solves and tests it.

Terms of low rank, Uᵀ V⁻¹ U, stay out of the factorisation: the L-BFGS pairs, and dense rows if K is banded.
They enter by the Sherman-Morrison-Woodbury formula, through the small matrix V + U K⁻¹ Uᵀ.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxal._base.kernels import LARGEST_PRODUCT, as_one_kernel
from jaxal._base.linear import solve_by_elimination, solve_square
from jaxal.local._interior import lbfgs
from jaxal.local._interior.banded import cholesky_solve
from jaxal.local._interior.derivatives import Derivatives, transpose_times
from jaxal.local._interior.structure import Structure


def solve(
    structure: Structure,
    at: Derivatives,
    diagonal: Array,
    weights: Array,
    a: Array,
    b: Array,
    *,
    native: bool = False,
) -> Array:
    """d for each row of `a` and `b`, with Δ the `diagonal` and D the `weights`; NaN if K is not definite."""
    jacobian, dense_rows = at.jacobian, structure.dense_rows
    terms = []  # each is U, V, and what is added to U d
    if not structure.exact:
        diagonal += at.hessian.diagonal
        rows, middle = lbfgs.compact(at.hessian)
        terms.append((rows, middle, jnp.zeros((len(rows), len(a)), a.dtype)))
    if structure.banded is not None and dense_rows.size:
        terms.append((jacobian.dense, jnp.diag(1 / weights[dense_rows]), b[:, dense_rows].T))
        b = b.at[:, dense_rows].set(0)
    right = -(a + jax.vmap(lambda row: transpose_times(structure, jacobian, weights * row))(b)).T
    if not terms:
        return _solve_factorised(structure, at, diagonal, weights, right, native=native).T

    all_rows, middles, all_shifts = zip(*terms, strict=True)
    rows, shifts = jnp.concatenate(all_rows), jnp.concatenate(all_shifts)
    solved = _solve_factorised(structure, at, diagonal, weights, jnp.concatenate([right, rows.T], axis=1))
    plain, responses = jnp.split(solved, [len(a)], axis=1)
    small = block_diag(*middles) + rows @ responses
    return (plain - responses @ solve_square(small, rows @ plain + shifts)).T


def _solve_factorised(
    structure: Structure,
    at: Derivatives,
    diagonal: Array,
    weights: Array,
    right: Array,
    *,
    native: bool = False,
) -> Array:
    """K⁻¹ `right`, for the part of K that is factorised."""
    (first, second), (sparse, dense) = structure.pairs, at.jacobian
    entries = (sparse * weights[structure.jacobian.rows])[first] * sparse[second]
    if structure.hessian is not None:
        entries = jnp.concatenate([entries, at.hessian])
    if structure.banded is not None:
        return structure.banded.solve(entries, diagonal, right)
    matrix = jnp.diag(diagonal) + dense.T @ (weights[structure.dense_rows][:, None] * dense)
    if structure.exact and structure.hessian is None:
        matrix += at.hessian
    matrix = matrix.at[structure.entries].add(entries) if entries.size else matrix
    if native and len(matrix) ** 3 <= LARGEST_PRODUCT:  # without LAPACK, the whole run can be one kernel
        return as_one_kernel(solve_by_elimination, matrix, right)
    return cholesky_solve(matrix, right)
