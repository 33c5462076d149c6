"""What is read from a trace: the kinks that may be smoothed, the linear rows, and generated programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from experiments.stress._program import Program
from experiments.stress._steps import STEPS
from jaxal import Problem
from jaxal._base.pytree import split
from jaxal._problem import closures
from jaxal._problem.kinks import is_smooth, smoothable
from jaxal._problem.smoothing import smoothed
from jaxal.local._integers.cutting.schema import schema


def model_of(function, size):
    """The model of a function of x and one number."""
    problem = Problem.from_model(function, x0=np.zeros(size))
    return closures.model_of(problem._functions, np.dtype(float), split(1.0, float)[1])[0]


def compared_next_turn(x, _):
    return lax.scan(lambda last, new: (jnp.maximum(new, 0), jnp.where(last > 0, 1.0, 0)), 0.0, x)[1].sum()


# Each with the number of its kinks that may be smoothed.
KINKED = {
    "index": (lambda x, p: jnp.arange(10.0)[jnp.clip(jnp.floor(x[0]), 0, 9).astype(int)], 0),
    "comparison": (lambda x, p: jnp.where(x[0] >= jnp.maximum(x[0], 1), x[0], 0), 0),
    "floor": (lambda x, p: jnp.floor(jnp.minimum(x[0], 2)), 0),
    "order": (lambda x, p: x[jnp.argsort(jnp.maximum(x, 0))[0]], 0),
    "branch": (lambda x, p: lax.cond(jax.nn.relu(x[0]) > 0, lambda: x[0], lambda: p), 0),
    "next turn": (compared_next_turn, 0),
    "while": (lambda x, p: lax.while_loop(lambda y: y > 1, lambda y: y / 2, jnp.maximum(x[0], 1)), 0),
    "angle": (lambda x, p: jnp.arccos(jnp.clip(x[0], -1, 1)), 0),
    "root": (lambda x, p: jnp.sqrt(lax.clamp(0.0, x[0], 1.0)), 0),
    "divisor": (lambda x, p: 1 / jnp.clip(x[0], 1e-9, 1), 0),
    "domain under a rule": (lambda x, p: jax.scipy.special.logit(jnp.clip(x[0], 1e-9, 0.5)), 0),
    "data in a scan": (lambda x, p: lax.scan(lambda y, _: (y + jnp.abs(p), None), x[0], length=2)[0], 0),
    "one call of two": (lambda x, p: jnp.clip(x[0], 0, 1) + jnp.sqrt(jnp.clip(x[1], 0, 1)), 2),
    "dividend": (lambda x, p: jnp.clip(x[0], 0, 1) / x[1], 2),
    "one way": (lambda x, p: jnp.log(p * jnp.abs(x).sum()) + 1 / (p - x.max()), 2),
    "largest few": (lambda x, p: jnp.sort(jnp.abs(x))[1] + lax.top_k(jnp.maximum(x, 0), 1)[0][0], 2),
    "network": (lambda x, p: jnp.log(jnp.exp(jax.nn.softplus(jnp.clip(x, 0, 1))).sum()), 2),
    "solve": (lambda x, p: jnp.linalg.solve(jnp.diag(1 + jnp.abs(x)), x)[0], 1),
}


@pytest.mark.parametrize("name", KINKED)
def test_a_kink_is_smoothed_unless_it_feeds_a_decision_or_may_leave_a_domain(name):
    function, count = KINKED[name]
    assert len(smoothable(model_of(lambda x, p: (function(x, p), None, None), 2))[1]) == count


def test_a_smoothed_model_keeps_its_values_at_the_edges():
    def edges(x, p):
        rows = [KINKED[name][0](x[index:], p) for index, name in enumerate(["index", "angle", "comparison"])]
        return jnp.clip(x[3], 0, 9), rows, None

    values = smoothed(model_of(edges, 4)).at(np.array([7.5, -4, 3, 0]), [1.0, 1.0, np.array(0.01)])
    assert_allclose(values.ineq, [7, np.pi, 3], rtol=1e-15)
    assert values.fun == pytest.approx(0.005, rel=1e-2)


def test_pooling_is_a_kink():
    assert not is_smooth(
        model_of(lambda x, p: (lax.reduce_window(x, -np.inf, lax.max, (2,), (1,), "VALID")[0], None, None), 2)
    )


def test_a_row_is_linear_only_if_its_values_are():
    def model(x, p):
        hidden = [
            jnp.where(x[0] > 0, x[1], 2 * x[1]),
            jnp.where(x[1] == 1, 1.0, 0),
            x[0] + jnp.floor(x[2]),
            jnp.arange(3.0)[x[3].astype(int)],
            jnp.sort(x[:2])[0],
            x[0] + lax.stop_gradient(x[3]),
            lax.while_loop(lambda y: y > 1, lambda y: y - 1, x[2]),
            lax.cond(x[3] > 0, lambda: x[0], lambda: -x[0]),
        ]
        rows = jnp.stack([x[0], jnp.abs(x[1])])
        linear = [jnp.where(p > 0, x[0], x[1]), jnp.floor(p) * x[2], jnp.convolve(x, np.ones(2))[0], rows[0]]
        return x.sum(), hidden + linear, None

    rows = schema(model_of(model, 5), "auto")
    assert rows.nonlinear.tolist() == list(range(1, 9))
    assert rows.is_curved.tolist() == [True] * 4 + [False]
    assert np.flatnonzero(rows.pattern[3, :5]).tolist() == [0, 2]


SEEDS = range(len(STEPS))


@pytest.mark.parametrize("seed", [pytest.param(s, marks=[pytest.mark.slow] * (s % 6 > 0)) for s in SEEDS])
def test_the_analyses_hold_on_a_generated_program(seed):
    Program.draw(seed).check(alarms=seed % 12 == 0)
