"""The steps of generated programs. Each makes a vector of `SIZE` numbers from two earlier ones and data.

All are finite everywhere, and most read few elements, so that a program's derivatives are sparse.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import Array, lax

Step = Callable[[Array, Array, Array], Array]

SIZE = 12
_RANDOM = np.random.default_rng(0)
_ORDER, _REPEATED = _RANDOM.permutation(SIZE), _RANDOM.integers(SIZE, size=SIZE)
_SPARSE = _RANDOM.normal(size=(SIZE, SIZE)) * (_RANDOM.random((SIZE, SIZE)) < 0.12) / 2
_TRIANGLE = 2 * np.eye(SIZE) + np.triu(_SPARSE, 1)
_TABLE = np.cos(2.0 * np.arange(10))


def _blocks(a: Array) -> Array:
    """Three regular matrices of order 2."""
    return 3 * np.eye(2)[None] + jnp.tanh(a).reshape(3, 2, 2)


def _triangular(matrix: Array | np.ndarray, b: Array, **options: bool) -> Array:
    *batch, _, order = matrix.shape
    right = b.reshape(*batch, *((order, -1) if options["left_side"] else (-1, order)))
    return lax.linalg.triangular_solve(matrix, right, **options).ravel()


def _scan(a: Array, b: Array, data: Array) -> Array:
    def turn(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0], last * row[1]

    return lax.scan(turn, b[0], (a, data), reverse=True)[1]


def _store(a: Array, b: Array, data: Array) -> Array:
    """The kink of one turn is compared in the next."""

    def turn(level: Array, flow: Array) -> tuple[Array, Array]:
        return jnp.maximum(flow, 0), jnp.where(level > 0, level, flow + 1)

    return lax.scan(turn, b[0], a)[1]


def _halving(a: Array, b: Array, data: Array) -> Array:
    return lax.while_loop(lambda y: y[0] > 0.5, lambda y: y / 2, a)


@jax.custom_jvp
def _straight_through(a: Array) -> Array:
    return jnp.round(a)


_straight_through.defjvps(lambda change, *_: change)

STEPS: dict[str, Step] = {
    "sum": lambda a, b, p: a - 0.5 * jnp.roll(b, 1),
    "weights": lambda a, b, p: p * a + _SPARSE[0] * b,
    "matrix": lambda a, b, p: _SPARSE @ a + b @ _SPARSE,
    "gather": lambda a, b, p: a[_REPEATED] + b.at[_ORDER + 3].get(mode="fill", fill_value=0),
    "scatter": lambda a, b, p: a.at[_REPEATED[:4]].add(b[:4]).at[_ORDER[:2]].set(b[-2:]),
    "pieces": lambda a, b, p: jnp.concatenate([a[:5][::-1], lax.pad(b[:3], a[9], [(1, 1, 1)])]),
    "window": lambda a, b, p: lax.dynamic_update_slice(a, lax.dynamic_slice(b, [11], [3]), [2]),
    "axes": lambda a, b, p: lax.broadcast_in_dim(a[:6].reshape(2, 3), (3, 2, 2), (1, 0)).ravel(),
    "totals": lambda a, b, p: jnp.cumsum(a.reshape(4, 3), 1).ravel() + jnp.tile(b.reshape(2, 6).sum(0), 2),
    "index from data": lambda a, b, p: a.reshape(3, 4)[(2 * abs(p[:3])).astype(int)].ravel(),
    "convolution": lambda a, b, p: jnp.convolve(a, p[:3], "same"),
    "scan": _scan,
    "counted loop": lambda a, b, p: lax.fori_loop(0, 3, lambda i, y: y.at[i].add(b[3 * i]), a),
    "one triangle": lambda a, b, p: jsl.solve(_TRIANGLE, a, assume_a="pos"),
    "solve": lambda a, b, p: jnp.linalg.solve(_TRIANGLE[_ORDER], a),
    "triangle": lambda a, b, p: _triangular(_SPARSE + np.eye(SIZE), a, left_side=False, lower=True),
    "transposed triangles": lambda a, b, p: _triangular(_blocks(p), a, left_side=True, transpose_a=True),
    "other solve": lambda a, b, p: lax.custom_linear_solve(
        lambda y: y, a, lambda _, y: y[::-1], symmetric=True
    ),
    "block solves": lambda a, b, p: jnp.linalg.solve(_blocks(a), b.reshape(3, 2, 2)).ravel(),
    "product": lambda a, b, p: jnp.tanh(a) * jnp.roll(b, 2),
    "quotient": lambda a, b, p: a / (2 + jnp.sin(b)),
    "mapped factor": lambda a, b, p: (a.reshape(6, 2) @ lax.map(jnp.sin, b[:4]).reshape(2, 2)).ravel(),
    "looped factor": lambda a, b, p: (
        a.reshape(6, 2) @ jnp.tanh(_halving(b, b, p)[:4]).reshape(2, 2)
    ).ravel(),
    "softmax": lambda a, b, p: jax.nn.softmax(a.reshape(6, 2)).ravel() + jax.nn.softplus(b),
    "checkpoint": lambda a, b, p: jax.checkpoint(jnp.sin)(a),
    "complex": lambda a, b, p: (jnp.exp(1j * a) * b).imag,
    "abs": lambda a, b, p: jnp.abs(a) - jax.nn.relu(b),
    "maximum": lambda a, b, p: jnp.repeat(a.reshape(4, 3).max(1), 3) + jnp.minimum(b, p),
    "clip": lambda a, b, p: jnp.clip(a, 0, 1) + lax.clamp(-0.5, b, 0.0),
    "sort": lambda a, b, p: jnp.sort(a.reshape(6, 2)).ravel(),
    "running maximum": lambda a, b, p: lax.cummax(a),
    "order": lambda a, b, p: b[jnp.argsort(jnp.maximum(a, 0))],
    "table": lambda a, b, p: b + jnp.asarray(_TABLE)[jnp.clip(jnp.floor(4 * a), 0, 9).astype(int)],
    "interpolation": lambda a, b, p: jnp.interp(a, np.linspace(-1, 1, 10), _TABLE),
    "angle": lambda a, b, p: jnp.arccos(jnp.clip(jnp.floor(2 * a) / 2, -1, 1)),
    "root": lambda a, b, p: jnp.sqrt(jnp.clip(jnp.round(a), 0, 1)) + jnp.log(jnp.maximum(b, 0.1)),
    "threshold": lambda a, b, p: jnp.where(a >= jnp.maximum(a, 0), b + 1, 0),
    "where": lambda a, b, p: jnp.where(a > 0, b, jnp.roll(b, 1)),
    "floor": lambda a, b, p: jnp.floor(a) + jnp.sign(b),
    "remainder": lambda a, b, p: a % 0.7,
    "branch": lambda a, b, p: lax.cond(a[0] > 0, lambda: jnp.abs(b), lambda: b[::-1]),
    "linear branches": lambda a, b, p: lax.cond(a[1] > 0, lambda: b, lambda: 1 - b),
    "store": _store,
    "while": _halving,
    "stopped": lambda a, b, p: a + lax.stop_gradient(b),
    "straight through": lambda a, b, p: _straight_through(a),
}
