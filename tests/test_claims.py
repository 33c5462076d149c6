"""A wrong rule of an analysis is caught by the model's own values, and the answer is still right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxal
from jaxal import Problem, Status
from jaxal._derivatives import sparsity
from jaxal._derivatives.jacobians import values
from jaxal._prepare import plan_call, prepare
from jaxal._problem import kinks, probes
from jaxal.local._integers.cutting import BranchAndCut
from jaxal.local._interior.structure import structure

N = 60


def distrusted(problem, method="local", **options):
    return prepare(problem, method, **options).plan.model.distrusted


def distrusted_under_jit(problem_of, *traced):
    found = []
    jax.eval_shape(lambda upper, args: found.append(distrusted(problem_of(upper), args=args)), *traced)
    return found[0]


@pytest.fixture
def wrong_flip(monkeypatch):
    monkeypatch.setitem(sparsity._REARRANGEMENTS, "rev", lambda arrays, _: arrays[0])


def mirrored(upper=3.0, objective=lambda x: jnp.sum((x - 2) ** 2)):
    """With weight 1 the first half of x, and the second read backwards, must sum to at most 2."""
    return Problem.from_model(
        lambda x, weight: (objective(x), (x + weight * x[::-1])[: N // 2] - 2, None),
        lower=np.zeros(N),
        upper=upper,
    )


def test_right_rules_are_trusted_and_tried_once(monkeypatch):
    problem = mirrored()
    model = prepare(problem, "local", args=1.0).plan.model
    assert not model.distrusted
    assert [claim.has_stood for claim in structure(model, "auto", "auto").claims] == [{True}] * 2
    monkeypatch.setattr(probes.Probes, "__init__", lambda *_: pytest.fail("tried again"))
    assert prepare(problem, "local", args=2.0).plan.model is model


def test_a_small_smooth_problem_is_not_tried_and_explain_tries_none(monkeypatch):
    monkeypatch.setattr(probes.Probes, "__init__", lambda *_: pytest.fail("tried"))
    for method in ("auto", "local"):
        assert not distrusted(jaxal.problems.get("g07"), method)
    assert "sparse Jacobians" in jaxal.explain(mirrored(), args=1.0).derivatives.choice


@pytest.mark.slow
def test_a_wrong_jacobian_pattern_still_gives_the_answer(wrong_flip):
    problem = mirrored()
    assert distrusted(problem, args=0.0) == ("sparsity",)  # although these data hide the fault
    assert prepare(problem, "local", args=0.0).plan == prepare(problem, "local", args=1.0).plan
    result = jaxal.solve(problem, "local", args=1.0)
    assert result.status == Status.CONVERGED
    assert_allclose(result.x, 1, atol=1e-6)
    assert "no use of sparsity" in str(result)
    assert "refuted" in jaxal.explain(problem, "local", args=1.0).derivatives.reason


def test_a_wrong_hessian_pattern_is_caught(wrong_flip):
    problem = Problem(lambda x: jnp.sum(jnp.cos(x[: N // 2] + jnp.sin(x)[::-1][: N // 2])), x0=np.zeros(N))
    assert distrusted(problem) == ("sparsity",)


def test_a_wrong_pattern_is_caught_with_a_traced_box_and_traced_data(wrong_flip):
    assert distrusted_under_jit(mirrored, 3.0, 1.0) == ("sparsity",)


def test_a_wrong_pattern_is_caught_in_a_function_that_closes_over_a_tracer(wrong_flip):
    def plan(weight):
        found.append(distrusted(Problem(jnp.sum, x0=np.ones(N), ineq=lambda x: (weight * x[::-1])[:9] ** 2)))
        return weight

    found = []
    jax.grad(plan)(1.0)
    assert found == [("sparsity",)]


def test_a_row_that_is_not_finite_neither_refutes_nor_hides(monkeypatch):
    def problem():
        return Problem(jnp.sum, x0=np.ones(N), ineq=lambda x: [jnp.sqrt(-1 - x[:9] ** 2), x[::-1][:9]])

    assert not distrusted(problem(), jaxal.methods.local(hessian="lbfgs"))
    monkeypatch.setitem(sparsity._REARRANGEMENTS, "rev", lambda arrays, _: arrays[0])
    assert distrusted(problem(), jaxal.methods.local(hessian="lbfgs")) == ("sparsity",)


def test_rows_in_which_all_cancels_raise_no_alarm():
    def shares(x):
        return jax.nn.softmax(1e3 * x.reshape(-1, 3)).sum(1) - 1

    assert not distrusted(Problem(lambda x: x @ x, lower=np.zeros(N), upper=1e-3, eq=shares))


def test_a_loop_that_never_ends_is_cut_off():
    def model(x, decay):
        settle = jax.vmap(lambda y: lax.while_loop(lambda z: z > 1, lambda z: jnp.minimum(decay * z, 9), y))
        return settle(x).sum(), None, None

    job = plan_call(Problem.from_model(model, x0=np.zeros(2)), "local", args=0.5)
    tried = probes.Probes(job.plan.model, job.inputs.space, job.inputs.x0, job.inputs.args)
    assert tried.compiled(values, job.plan.model)(np.array([0.5, 2]), [np.array(1.1)]) == 9.5


def test_a_callback_sees_only_the_users_data():
    seen = set()

    def model(x, level):
        same = jax.pure_callback(lambda a: seen.add(float(a)) or a, level, level, vmap_method="sequential")
        return jnp.abs(x - same).sum(), None, None

    assert not distrusted_under_jit(
        lambda upper: Problem.from_model(model, lower=[0, 0], upper=upper), 3.0, 0.5
    )
    assert not distrusted(Problem.from_model(model, lower=[0, 0], upper=3), args=0.5)
    assert seen == {0.5}


@pytest.mark.parametrize(
    ("rule", "term"),
    [
        ("_decides", lambda y: jnp.where(y > jnp.minimum(y, 9), 5.0, 0)),
        ("_is_partial", lambda y: jnp.arccos(jnp.clip(y - 9, -1, 1))),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_harmful_smoothing_is_caught(monkeypatch, rule, term, dtype):
    def problem():
        return Problem(
            lambda x: jnp.abs(x[0]) + term(x[1]), lower=np.zeros(2, dtype), upper=np.ones(2, dtype)
        )

    assert not distrusted(problem())
    monkeypatch.setattr(kinks, rule, lambda _: False)
    model = prepare(problem(), "local").plan.model
    assert model.distrusted == ("smoothing",)
    assert not structure(model, "auto", "auto").is_smoothed


def test_a_row_wrongly_taken_for_linear_rules_out_the_cuts(monkeypatch):
    def search():
        problem = Problem(
            jnp.sum, lower=np.zeros(N), upper=5, integer=True, ineq=lambda x: 3 - jnp.floor(x[0] / 2) - x[1]
        )
        job = prepare(problem)
        return type(job.choice.method.local), job.plan.model.distrusted

    assert search() == (BranchAndCut, ())
    monkeypatch.setattr(sparsity, "hides_curvature", lambda _: False)
    assert search() == (jaxal.local.SQP, ("linearity",))
