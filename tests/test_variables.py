"""Variables as users have them: inside a module, or between bounds that span many decades."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import jaxal
from jaxal import Problem

SAMPLING = jaxal.methods.hgpsal(local=None)


class Line(eqx.Module):
    slope: jax.Array
    order: jax.Array
    offset: float
    shape: tuple[int, int]
    activation: object

    def __call__(self, t):
        return self.activation(self.slope[self.order] @ t + self.offset)


class Network(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.layer = nnx.Linear(2, 1, rngs=rngs)
        self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)

    def __call__(self, t):
        return self.dropout(self.layer(t))[0]


def line():
    return Line(jnp.zeros(2), jnp.array([1, 0]), 0.5, (2, 1), jnp.negative)


def misfit(module):
    return (module(np.array([1, 0], np.float32)) - 1) ** 2 + (module(np.array([0, 1], np.float32)) + 2) ** 2


def test_a_module_is_solved_as_it_is_and_saved(tmp_path):
    given = line()
    result = jaxal.solve(Problem(misfit, x0=given, lower=-4, upper=4), SAMPLING, seeds=2, max_evals=5000)
    assert type(result.x) is Line
    assert_allclose(result.x.slope, [1.5, -1.5], atol=0.01)
    assert (result.x.order, result.x.offset, result.x.shape) == (given.order, 0.5, (2, 1))
    assert result.runs.x.slope.shape == (2, 2)
    assert "slope[1]" in str(result)
    result.save(tmp_path / "result")
    assert_array_equal(jaxal.load(tmp_path / "result").x["slope"], result.x.slope)


def test_a_flax_modules_variables_are_its_floating_arrays():
    given = Network()
    problem = Problem(misfit, x0=given)
    assert (repr(problem), problem._space().dtype) == ("Problem(name=None, variables=3)", np.float32)
    assert type(problem.x0) is Network
    assert problem.evaluate(given).fun == pytest.approx(misfit(given))


def test_numbers_beside_a_module_are_variables():
    problem = Problem(lambda x: misfit(x["net"]) + x["t"], x0={"net": line(), "t": 1}, lower={"t": 0})
    assert problem._functions.layout.names == ("net.slope[0]", "net.slope[1]", "t")
    assert problem._space().lower.tolist() == [-np.inf, -np.inf, 0]


@pytest.mark.parametrize("x0", [line(), np.zeros(3)])
def test_single_bounds_with_a_larger_x0_point_to_the_problem(x0):
    with pytest.raises(ValueError, match=r"Problem\(\.\.\., x0=x0\)"):
        jaxal.solve(Problem(misfit, lower=-1, upper=1), x0=x0)


def test_a_rate_over_ten_decades_is_fitted_in_every_run():
    t = np.linspace(0, 0.9, 8)
    data = 5200 + 2200 * np.exp(-2.5 * t)

    def squares(p):
        return jnp.sum((p[2] + p[1] * jnp.exp(-t * p[0] / 1.6e-16) - data) ** 2)

    runs = jaxal.solve(Problem(squares, lower=[1e-20, 0, 0], upper=[1e-10, 1e5, 1e5]), seeds=8).runs
    assert_allclose(runs.x, [[4e-16, 2200, 5200]] * 8, rtol=1e-5)


def distance(x):
    return (jnp.log10(x["rate"]) + 7) ** 2 + jnp.log(x["least"]) - jnp.log(x["most"])


DECADES = Problem(
    distance,
    lower={"rate": 1e-9, "least": 0.1, "most": 0.3},
    upper={"rate": 1e9, "least": 7, "most": 1e3},
    log=True,
)


@pytest.mark.slow
@pytest.mark.parametrize("method", jaxal.methods.__all__)
def test_log_serves_any_method(method):
    x = jaxal.solve(DECADES, method, seeds=2, max_evals=20_000).x
    assert x == pytest.approx({"rate": 1e-7, "least": 0.1, "most": 1e3}, rel=0.01)


def test_log_reaches_the_bounds_exactly_under_jit():
    x = jax.jit(lambda: jaxal.solve(DECADES, SAMPLING, seeds=1, max_evals=5000).x)()
    assert x["rate"] == pytest.approx(1e-7, rel=0.05)
    assert (x["least"], x["most"]) == (0.1, 1e3)
    assert DECADES.log == {"rate": True, "least": True, "most": True}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log": True}, r"x\[0\], whose lower bound is 0"),
        ({"log": [0, 1], "integer": True}, r"x\[1\], which has a grid"),
        ({"log": [0, 2]}, "not indices"),
    ],
)
def test_log_is_only_for_positive_continuous_variables(options, message):
    with pytest.raises(ValueError, match=message):
        Problem(jnp.sum, lower=[0, 1], upper=9, **options)


@pytest.mark.parametrize("method", ["sqp", "L-BFGS-B", "interior_point", jaxal.local.SQP(), jaxal.local.SQP])
def test_a_local_search_as_the_method_points_to_local(method):
    with pytest.raises((TypeError, ValueError), match='use "local"'):
        jaxal.solve(Problem(jnp.sum, lower=[0], upper=1), method)
