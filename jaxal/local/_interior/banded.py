"""Cholesky's method for a sparse matrix that, reordered, is banded but for a few dense rows and columns:

    K = [ T   E ]      T block tridiagonal, with diagonal blocks A_k and blocks B_k below them.
        [ Eᵀ  G ]

The order is reverse Cuthill-McKee (George and Liu, 1981). T is factorised by one scan over its blocks,

    C_k = B_k L_(k-1)⁻ᵀ,      L_k L_kᵀ = A_k - C_k C_kᵀ,

and the border through its Schur complement G - Eᵀ T⁻¹ E. A matrix that is not positive definite gives NaN.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxal._derivatives.sparsity import MOST_IN_ROW

_LEAST_BLOCK = 12  # below this, a turn of the scan costs more than its arithmetic
_BORDER_DEGREE = 10  # a variable joins the border if it has this many times the neighbours of most


@dataclasses.dataclass(frozen=True, eq=False)
class Banded:
    """Where the entries of a symmetric matrix go.

    Attributes:
        order: The variable at each position. Those of the border come last.
        blocks, block: The number of T's diagonal blocks, and their size. The last is padded.
        kept, targets: The entries that are stored, and their positions in the buffer of A, B, E and G.
    """

    order: np.ndarray
    blocks: int
    block: int
    border: int
    kept: np.ndarray
    targets: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, size: int) -> Self:
        """The layout of a matrix with these entries, which may repeat, and a full diagonal."""
        from scipy import sparse

        graph = sparse.csr_array((np.ones(rows.size), (rows, columns)), (size, size))
        graph = (graph + graph.T).tocsr()
        degrees = np.diff(graph.indptr)
        in_border = degrees > min(_BORDER_DEGREE * max(np.median(degrees), 1), max(MOST_IN_ROW, size / 2))
        inner = np.flatnonzero(~in_border) if not in_border.all() else np.arange(size)
        inner = inner[sparse.csgraph.reverse_cuthill_mckee(graph[inner][:, inner], symmetric_mode=True)]
        order = np.r_[inner, np.setdiff1d(np.arange(size), inner)]
        position, border = np.argsort(order), size - inner.size

        i, j = position[rows], position[columns]
        is_inner = (i < inner.size) & (j < inner.size)
        width = int(np.abs(i - j)[is_inner].max(initial=0))
        block = min(max(width, _LEAST_BLOCK), inner.size) if width else 1
        blocks = -(-inner.size // block)
        padded, lag = blocks * block, i // block - j // block
        targets = np.select(
            [is_inner & (lag >= 0), (i < inner.size) & ~is_inner, (i >= inner.size) & (j >= inner.size)],
            [
                (lag * padded + i) * block + j % block,
                2 * padded * block + i * border + j - inner.size,
                2 * padded * block + (padded + i - inner.size) * border + j - inner.size,
            ],
            -1,
        )
        kept = np.flatnonzero(targets >= 0)
        return cls(order=order, blocks=blocks, block=block, border=border, kept=kept, targets=targets[kept])

    @property
    def numbers(self) -> int:
        """The size of the buffer."""
        padded = self.blocks * self.block
        return 2 * padded * self.block + (padded + self.border) * self.border

    def multiplications(self, columns: int) -> float:
        """About how many it takes to solve for so many right-hand sides."""
        return self.numbers * (self.block + self.border + 2 * columns)

    def solve(self, entries: Array, diagonal: Array, right: Array) -> Array:
        """K⁻¹ `right`, where K is the sum of the `entries` and the `diagonal`."""
        blocks, block, border = self.blocks, self.block, self.border
        padded, inner = blocks * block, self.order.size - border
        buffer = jnp.zeros(self.numbers, diagonal.dtype).at[self.targets].add(entries[self.kept])
        band, edge, corner = jnp.split(buffer, np.cumsum([2 * padded * block, padded * border]))
        (on, below), edge = band.reshape(2, blocks, block, block), edge.reshape(padded, border)
        diagonal, right = diagonal[self.order], right[self.order]

        filled = jnp.pad(diagonal[:inner], (0, padded - inner), constant_values=1)
        on += filled.reshape(blocks, block, 1) * jnp.eye(block, dtype=on.dtype)[None]
        columns = jnp.concatenate([jnp.pad(right[:inner], ((0, padded - inner), (0, 0))), edge], axis=1)
        solved = _block_tridiagonal(on, below, columns.reshape(blocks, block, -1)).reshape(padded, -1)
        solved, coupling = jnp.split(solved, [right.shape[1]], axis=1)
        if border:
            schur = corner.reshape(border, border) + jnp.diag(diagonal[inner:]) - edge.T @ coupling
            last = cholesky_solve(schur, right[inner:] - edge.T @ solved)
            solved = jnp.concatenate([(solved - coupling @ last)[:inner], last])
        return solved[np.argsort(self.order)]


def cholesky_solve(matrix: Array, right: Array) -> Array:
    """`matrix`⁻¹ `right`; NaN unless the matrix is positive definite."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(factor, solve_triangular(factor, right, lower=True), lower=True, trans="T")


def _block_tridiagonal(on: Array, below: Array, right: Array) -> Array:
    if on.shape[1] == 1:  # blocks of one are for a diagonal matrix
        return right / jnp.where(on > 0, on, jnp.nan)
    block = on.shape[1]

    def forward(carry: Array, rows: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        # The carry is C_k [C_kᵀ, z_(k-1)], and one triangular solve gives the next [C_(k+1)ᵀ, z_k].
        a, next_below, b = rows
        factor = lax.linalg.cholesky(a - carry[:, :block], symmetrize_input=False)
        both = solve_triangular(factor, jnp.concatenate([next_below.T, b - carry[:, block:]], 1), lower=True)
        return both[:, :block].T @ both, (factor, both)

    def backward(later: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, both = rows
        x = solve_triangular(factor, both[:, block:] - both[:, :block] @ later, lower=True, trans="T")
        return x, x

    first = jnp.zeros((block, block + right.shape[2]), on.dtype)
    _, factors = lax.scan(forward, first, (on, jnp.roll(below, -1, axis=0), right))
    return lax.scan(backward, jnp.zeros_like(right[0]), factors, reverse=True)[1]
