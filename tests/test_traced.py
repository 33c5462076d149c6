"""A solve under a transformation takes the form that suits the platform for which it is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxal
from jaxal._base import kernels
from jaxal._base.deferred import deferred

PROBLEM = jaxal.Problem(
    lambda x, centre: jnp.sum((x - centre) ** 2), lower=[-5, -5], upper=5, eq=lambda x, _: x @ x - 1
)
MARK = "xla_cpu_small_call"


def nearest(centre):
    return jaxal.solve(PROBLEM, args=centre, seeds=2).x


def test_a_cpu_makes_lone_runs_also_under_a_callers_vmap():
    centres = np.array([[3.0, 4], [0, -2]])
    lowered = jax.jit(jax.vmap(nearest)).lower(centres)
    assert MARK in lowered.as_text()
    assert_allclose(lowered.compile()(centres), [[0.6, 0.8], [0, -1]], atol=1e-7)


def test_an_accelerator_gets_one_batch_of_wide_runs():
    text = jax.jit(nearest).trace(np.zeros(2)).lower(lowering_platforms=("cuda",)).as_text()
    assert MARK not in text
    assert "tensor<2x2x2x32xf64>" in text  # a Hessian for each seed and place


def test_a_part_may_close_over_a_tracer():
    def end(rate):
        method = jaxal.methods.local(local=jaxal.local.Optax(optimizer=optax.sgd(rate), max_iterations=200))
        return jaxal.solve(jaxal.Problem(lambda x: (x[0] - 1) ** 2, x0=np.zeros(1)), method).x

    assert_allclose(jax.jit(end)(0.25), 1, atol=1e-4)


def test_a_deferred_call_is_traced_only_for_its_platform():
    traces = []

    def double(x):
        traces.append(x.shape)
        return {"twice": 2 * x}

    def call(x):
        shapes = {"twice": jax.ShapeDtypeStruct(x.shape, x.dtype)}
        return jax.lax.platform_dependent(
            tpu=lambda: deferred(double, shapes, x), default=lambda: {"twice": x + x}
        )

    assert jax.jit(call)(jnp.ones(()))["twice"] == 2
    assert traces == []
    rows = jax.vmap(lambda x: deferred(double, {"twice": jax.typeof(x)}, x), 1)(jnp.arange(6.0).reshape(2, 3))
    assert_array_equal(rows["twice"], [[0, 6], [2, 8], [4, 10]])


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (lambda a: a.sum(0) + a.max(0) + a.cumsum(1)[0] + (a @ a[0])[0], (63, 65)),
        (lambda a: a @ a.T, (30, 20)),
        (lambda a: jnp.einsum("kbil,jlbk->bij", a, a.transpose(2, 3, 1, 0)), (3, 9, 10, 4)),
    ],
)
def test_what_is_rewritten_for_any_program_compiles_without_options(function, shape):
    given = np.random.default_rng(0).normal(size=shape)
    closed = kernels.for_any_program(jax.make_jaxpr(lambda a: kernels.as_one_kernel(function, a))(given))
    lowered = jax.jit(jax.extend.core.jaxpr_as_fun(closed)).lower(given)
    assert MARK in lowered.as_text()
    assert_allclose(lowered.compile()(given)[0], function(given), atol=1e-12)


def test_a_kernel_sums_no_product_of_matrices_where_xla_would_refuse_it(monkeypatch):
    monkeypatch.setattr(kernels, "_REFUSES_PRODUCTS", True)
    given = np.random.default_rng(0).normal(size=(7, 5))
    traced = jax.jit(lambda a: kernels.as_one_kernel(lambda a: a @ a.T, a)).trace(given)
    dots = [each for each in kernels.equations(traced.jaxpr.jaxpr) if each.primitive.name == "dot_general"]
    assert [each.params["dimension_numbers"][0] for each in dots] == [((), ())]
    assert MARK in traced.lower().as_text()
    assert_allclose(traced.lower().compile(kernels.ONE_KERNEL_OPTIONS)(given), given @ given.T, atol=1e-12)


def test_a_large_reduction_is_left_to_the_library():
    assert kernels.for_any_program(jax.make_jaxpr(jnp.sum)(np.ones((64, 64)))) is None
