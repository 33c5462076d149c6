"""Derivatives called from Python, whose solve is a plain call's."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_sensitivity import CAPPED

import jaxal
from jaxal._backends import traced
from jaxal._driver import bar


def solve(p, problem=CAPPED):
    return jaxal.solve(problem, args=p, seeds=2)


@pytest.fixture(autouse=True)
def _no_traced_solver():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(traced, "outcomes", lambda *_, **__: pytest.fail("the solver was traced"))
        yield


def test_the_runs_are_a_plain_calls_and_the_value_has_its_slope():
    for p, slope in [(1.0, -3), (6.0, 0), (-20.0, np.nan)]:
        (_, x), found = jax.value_and_grad(lambda p: ((r := solve(p)).fun, r.runs.x), has_aux=True)(p)
        np.testing.assert_allclose(found, slope, atol=1e-6)
        np.testing.assert_array_equal(x, solve(p).runs.x)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_point_moves_with_data_bounds_and_closures(mode):
    def answer(p):
        def objective(x, centre):
            return jnp.sum((x - jnp.array([centre, p[1] ** 2, 9.0])) ** 2)

        return solve(p[0], jaxal.Problem(objective, lower=[-9, -9, -9], upper=5 + p[2])).x

    np.testing.assert_allclose(mode(answer)(jnp.array([1.0, 2, 3])), np.diag([1, 4, 1]), atol=1e-6)


def test_second_derivatives_are_refused_and_an_interrupt_is_passed_on():
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(lambda p: solve(p).fun)(1.0)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxal._driver.threads.Threads.lap", interrupt)
        with pytest.raises(KeyboardInterrupt):
            jax.grad(lambda p: solve(p).fun)(1.0)


def test_a_terminal_shows_the_wait_before_and_after_the_runs(capsys):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"TTY_COMPATIBLE": "1", "FORCE_COLOR": "1", "TERM": "xterm"}.items():
            patch.setenv(name, value)
        patch.setattr(sys.stderr, "isatty", lambda: True)
        patch.setattr(bar, "_LONG_SECONDS", 0)
        with bar.compiling(None) as outer:
            outer._timer.join()
            assert "compiling" in capsys.readouterr().err
            with bar.Bar(None, "title", 3):
                assert not outer.active
            capsys.readouterr()
            outer._timer.join()
            assert "compiling" in (shown := capsys.readouterr().err)
    assert "runs" not in shown
