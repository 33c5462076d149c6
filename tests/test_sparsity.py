"""Patterns read from traces, compressed derivatives and banded solves, each against the dense form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxal._derivatives import compression, sparsity
from jaxal.local._interior import lbfgs
from jaxal.local._interior.banded import Banded

N = 12
RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.normal(size=(5, N)) * (RANDOM.random((5, N)) < 0.3)
INDEX = np.array([3, 3, 0, 11, 7])


@jax.custom_jvp
def rounded_with_a_slope(x):
    return jnp.round(x)


rounded_with_a_slope.defjvp(lambda x, dx: (jnp.round(x[0]), dx[0][::-1]))


def small_solves(x, _):
    matrices = 3 * jnp.eye(2)[None] + x[:6].reshape(3, 2, 1) * jnp.array([[[1.0, 2]]])
    return jnp.linalg.solve(matrices, x[6:].reshape(3, 2, 1))


EXACT = {
    "slices": lambda x, p: jnp.concatenate([x[1::3] * x[:4], jnp.roll(x, 2)[::-1], jnp.stack([x[0], x[5]])]),
    "axes": lambda x, p: jnp.tile(x.reshape(3, 2, 2).transpose(2, 0, 1).sum((0, 2)), 2),
    "padding": lambda x, p: lax.pad(x[:4], x[9], [(-1, 2, 1)]),
    "constant matrix": lambda x, p: jnp.concatenate([MATRIX @ jnp.sin(x), x @ MATRIX.T, MATRIX[0] * x]),
    "batched product": lambda x, p: jnp.einsum("bi,bij->bj", x[:4].reshape(2, 2), x[4:].reshape(2, 2, 2)),
    "data": lambda x, p: p[:3].reshape(1, 3) @ x.reshape(3, 4),
    "gather and scatter": lambda x, p: jnp.zeros(N).at[INDEX].add(x[INDEX[::-1]] * x[:5]),
    "fixed choice": lambda x, p: jnp.where(np.arange(N) < 4, x, x[0]),
    "cumulative": lambda x, p: (
        jnp.cumsum(x.reshape(4, 3), axis=1) + lax.cumsum(x.reshape(4, 3), 0, reverse=True)
    ),
    "scan": lambda x, p: lax.scan(lambda last, new: (new, last * new), x[0], x[1:], reverse=True)[1],
    "counted loop": lambda x, p: lax.fori_loop(0, 4, lambda i, y: y.at[i].add(x[2 * i]), jnp.zeros(4)),
    "no slope": lambda x, p: lax.stop_gradient(x[::-1]) * x + jnp.floor(x[0]),
    "custom rule": lambda x, p: rounded_with_a_slope(x),
    "small solves": small_solves,
    "mapped factor": lambda x, p: x[:2] @ lax.map(jnp.sin, x[2:4]),
    "one triangle": lambda x, p: jax.scipy.linalg.solve(
        np.eye(4) + np.eye(4, k=1) / 3, x[:4], assume_a="pos"
    ),
    "solve unlike its product": lambda x, p: lax.custom_linear_solve(lambda y: y, x, lambda _, y: y[::-1]),
    "known blocks": lambda x, p: jnp.linalg.solve(np.kron(np.eye(3), [[1.0, 2], [3, 4]]), x.reshape(6, 2)),
    **{
        f"triangle {options}": lambda x, p, options=options: lax.linalg.triangular_solve(
            1 + jnp.outer(p[:3], p[2:]), x[:9].reshape(3, 3), **options
        )
        for options in ({}, {"lower": True}, {"left_side": True}, {"left_side": True, "transpose_a": True})
    },
    "broadcast that transposes": lambda x, p: lax.broadcast_in_dim(x[:6].reshape(2, 3), (3, 2, 2), (1, 0)),
}
WIDER = {
    "sort": lambda x, p: jnp.sort(x),
    "index from data": lambda x, p: x[(N * p).astype(int)],
    "index from x": lambda x, p: lax.dynamic_slice(x, [jnp.argmax(x)], [2]),
    "choice": lambda x, p: jnp.where(x > 0, x[::-1], x) + lax.cond(x[0] > 0, lambda: x[1], lambda: x[2]),
    "while": lambda x, p: lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, jnp.roll(s[1], 1)), (0, x))[
        1
    ],
    "fft": lambda x, p: jnp.abs(jnp.fft.fft(x)),
    "set": lambda x, p: x.at[INDEX[1:]].set(x[:4]),
}


@pytest.mark.parametrize("name", EXACT | WIDER)
def test_a_pattern_holds_every_entry_and_mostly_no_more(name):
    def function(x, p):
        return (EXACT | WIDER)[name](x, p).ravel()

    points, data = RANDOM.normal(size=(6, N)), RANDOM.random((6, 5))
    seen = np.any(jax.jit(jax.vmap(jax.jacfwd(function)))(points, data) != 0, axis=0)
    found = sparsity.pattern(function, jax.ShapeDtypeStruct((N,), float), data[0] * 0).mask(seen.shape)
    assert_array_equal(found if name in EXACT else found & seen, seen)


def test_an_analysis_that_costs_too_much_gives_up():
    def long(x, _):
        return lax.scan(lambda y, _: (jnp.sin(y), None), x, length=10**6)[0]

    assert sparsity.pattern(long, jax.ShapeDtypeStruct((1000,), float), None) is None


def test_an_analysis_gives_up_on_a_mutable_array():
    def through_memory(x, _):
        cell = jax.new_ref(jnp.zeros(2))
        cell[...] = x
        return cell[...]

    assert sparsity.pattern(through_memory, jax.ShapeDtypeStruct((2,), float), None) is None


def test_an_arrow_hessian_comes_from_few_products_and_is_solved_as_a_band():
    order = RANDOM.permutation(150)

    def energy(x):
        chain, shared = x[order[2:]], x[order[:2]]
        return (
            jnp.sum(jnp.cos(chain[1:] - chain[:-1]) * shared[0] + shared[1] * chain[1:] ** 2) + shared.prod()
        )

    x = RANDOM.random(150)
    pattern = sparsity.pattern(lambda x, _: jax.grad(energy)(x), jax.ShapeDtypeStruct(x.shape, float), None)
    compressed, dense = compression.of_hessian(pattern, 150), np.asarray(jax.jit(jax.hessian(energy))(x))
    assert len(compressed.seeds) <= 7
    entries = (compressed.seeds @ dense).ravel()[compressed.sources]
    rebuilt = np.zeros_like(dense)
    np.add.at(rebuilt, (compressed.rows, compressed.columns), entries)
    assert_allclose(rebuilt, dense, atol=1e-13)

    band, right = Banded.of(compressed.rows, compressed.columns, 150), RANDOM.normal(size=(150, 2))
    assert (band.block, band.border) == (12, 2)
    solve, least = jax.jit(band.solve), np.linalg.eigvalsh(dense)[0]
    expected = np.linalg.solve(dense + (0.1 - least) * np.eye(150), right)
    assert_allclose(solve(entries, np.full(150, 0.1 - least), right), expected, rtol=1e-8)
    assert np.isnan(solve(entries, np.full(150, -0.1 - least), right)).any()


def test_the_compact_form_is_that_of_bfgs():
    memory, curvature = lbfgs.empty(jnp.ones(5)), np.diag([1.0, 2, 3, 4, 50])
    for step in (steps := RANDOM.normal(size=(3, 5))):
        memory = lbfgs.update(memory, step, curvature @ step, np.ones(5))
    expected = np.diag(memory.diagonal)
    for s, y in zip(steps, steps @ curvature, strict=True):
        expected = (
            expected - np.outer(expected @ s, expected @ s) / (s @ expected @ s) + np.outer(y, y) / (s @ y)
        )
    rows, middle = lbfgs.compact(memory)
    assert_allclose(np.diag(memory.diagonal) + rows.T @ np.linalg.solve(middle, rows), expected, atol=1e-10)
