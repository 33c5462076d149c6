"""float32 stays float32, with tolerances and bounds to match."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sweeps import slow_but

import jaxal
from jaxal import Problem, methods
from jaxal._prepare import prepare
from jaxal._run.loop import Run


def model(x):
    return x[0] - x[1] - x[2] + x[3] ** 2, x[0] - 5, x[3] - x[4]


# float32 rounds 0.7 down, and 0.1 and 0.3 up: all out of this box.
LOWER, UPPER, STEP = np.array([0.7, 0, 0, -1, -1]), np.array([1, 0.1, 0.3, 1, 1]), [0, 0, 0.1, 0, 0]
PROBLEM = Problem.from_model(model, lower=LOWER, upper=UPPER, step=STEP)
SINGLE = Problem.from_model(model, lower=LOWER.astype("f4"), upper=UPPER.astype("f4"), step=STEP)


def dtypes(tree):
    return {leaf.dtype.name for leaf in jax.tree.leaves(tree)}


@pytest.mark.parametrize("name", methods.__all__)
def test_float32_bounds_make_a_float32_run_though_float64_is_on(name):
    job = prepare(SINGLE, name, history=True)

    def whole_run(inputs, seed):
        run = Run(job.plan, inputs)
        state = run.advance(run.init(seed))
        return state, run.outcome(state)

    found = dtypes(jax.eval_shape(whole_run, job.inputs, jnp.uint32(0)))
    assert "float32" in found
    assert not found & {"float64", "int64"}


@pytest.mark.parametrize("name", slow_but(methods.__all__, "auto", "hgpsal"))
def test_every_method_solves_in_float32_inside_the_users_box(name):
    with jax.enable_x64(False):
        result = jax.device_get(jaxal.solve(PROBLEM, name, seeds=4, max_evals=30_000))
    assert dtypes(result) == {"float32", "int32", "uint32", "uint8", "bool"}
    assert result.feasible
    assert result.fun == pytest.approx(0.3, abs=1e-2)
    assert np.all((result.runs.x >= LOWER) & (result.runs.x <= UPPER))


def test_bounds_round_inwards_unless_nothing_lies_between():
    with jax.enable_x64(False):
        space = prepare(PROBLEM).inputs.space
        fixed = prepare(Problem(jnp.sum, lower=[0.1], upper=[0.1])).inputs.space
    assert np.all((space.lower >= LOWER) & (space.upper <= UPPER))
    np.testing.assert_allclose([space.lower, space.upper], [LOWER, UPPER], rtol=2e-7)
    assert fixed.lower == fixed.upper == np.float32(0.1)


def test_a_box_beyond_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"x\[1\] are too large for float32"):
        jaxal.solve(Problem(jnp.sum, lower=0, upper=[1, 1e300]))


def test_default_tolerances_follow_the_precision():
    for problem, tolerance in ((PROBLEM, np.float64(1e-6)), (SINGLE, np.float32(1e-4))):
        inputs = prepare(problem).inputs
        assert inputs.eq_tol == inputs.ineq_tol == tolerance


@pytest.mark.parametrize("name", ["eq_tol", "ineq_tol"])
def test_a_tolerance_beyond_float32_warns_with_the_cure(name):
    with jax.enable_x64(False), pytest.warns(UserWarning, match=f'^{name}=1e-08.*"jax_enable_x64", True'):
        prepare(PROBLEM, **{name: 1e-8})
    with pytest.warns(UserWarning, match="give float64 bounds"):
        prepare(SINGLE, **{name: 1e-8})


def test_the_warning_points_at_the_caller():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32") as caught:
        jaxal.solve(PROBLEM, "hgpsal", seeds=4, max_evals=20, eq_tol=1e-9)
    assert caught[0].filename == __file__


def test_tolerances_that_can_be_met_do_not_warn(recwarn):
    prepare(PROBLEM, eq_tol=1e-12)
    prepare(SINGLE, eq_tol=1e-5, ineq_tol=0)
    prepare(Problem(jnp.sum, lower=0, upper=np.ones(2, "f4")), eq_tol=1e-12)
    assert not recwarn
