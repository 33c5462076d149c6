"""`solve` inside jit, vmap and scan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sweeps import slow_but

import jaxal


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def below(x, centre):
    return x[0] + x[1] - 1


def solve(method, centre, upper, x0=None, key=None, **options):
    problem = jaxal.Problem(distance, lower=[-2, -2], upper=upper, ineq=below)
    return jaxal.solve(problem, method, args=centre, x0=x0, key=key, **options)


@pytest.mark.parametrize("method", slow_but(jaxal.methods.__all__, "auto", "hgpsal"))
def test_a_scan_of_batches_over_args_bounds_x0_and_key(method):
    traces = []

    def one(*inputs):
        traces.append(None)
        return solve(method, *inputs, seeds=1, max_evals=20_000, target=1e-4)

    @jax.jit
    def program(*inputs):
        return jax.lax.scan(lambda _, batch: (None, jax.vmap(one)(*batch)), None, inputs)[1]

    keys = jax.random.split(jax.random.key(0), 4).reshape(2, 2)
    upper = np.array([[[2, 2], [-1, 2]], [[2, 2], [2, -3.0]]])
    for centre in ([0.3, 0.2], [-0.5, 1.0]):
        centres, x0 = np.tile(centre, (2, 2, 1)), np.full((2, 2, 2), -2.0)
        x0[1, 0] = centre
        result = program(centres, upper, x0, keys)
        assert_allclose(result.x[0], [centre, [-1, centre[1]]], atol=0.05)
        assert_array_equal(result.x[1, 0], centre)
        assert result.status[1, 1] == jaxal.Status.INVALID_INPUT
    assert len(traces) == 1


@pytest.mark.slow
def test_a_thousand_instances_each_with_its_own_status():
    problem = jaxal.Problem(lambda x, p: x @ x, lower=[0, 0], upper=[1, 1], ineq=lambda x, p: p - x.sum())
    demands = np.linspace(0.1, 2.2, 1000)
    results = jax.vmap(lambda p: jaxal.solve(problem, args=p, seeds=1, max_evals=1000))(demands)
    possible = demands <= 2
    assert_array_equal(results.status == jaxal.Status.INFEASIBLE, ~possible)
    assert_allclose(results.fun[possible], demands[possible] ** 2 / 2, atol=1e-5)


def test_a_closed_over_value_leaks_no_tracer():
    def best(centre):
        return jaxal.solve(jaxal.Problem(lambda x: (x - centre) ** 2, lower=0, upper=1), "lude", seeds=1).fun

    with jax.checking_leaks():
        assert jax.eval_shape(best, jnp.zeros(())).shape == ()


def test_args_bounds_and_keys_leak_no_tracer():
    def best(centre, upper, key):
        return solve("hgpsal", centre, upper, centre, key, seeds=1).fun

    with jax.checking_leaks():
        assert jax.eval_shape(best, jnp.zeros(2), jnp.ones(2), jax.random.key(0)).shape == ()
