"""Models that differ in their numbers share a program. One that kept any of the first's would be stale."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxal
from jaxal._backends import program_key
from jaxal._backends.general import general
from jaxal._derivatives.jacobians import exact_jacobian, values
from jaxal._prepare import plan_call
from jaxal._problem.analysis import is_polynomial
from jaxal._problem.guard import guarded
from jaxal.local._interior.structure import structure

X, T = np.array([0.7, 1.3]), np.linspace(0.1, 1, 5000)
SLOW = pytest.mark.slow


@contextlib.contextmanager
def nothing_compiles():
    events = []

    def listen(event, *_, fun_name=None, **__):
        events.append((event, fun_name))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [name for event, name in events if "backend_compile" in event]


def plan_of(objective, method="auto", size=2, **more):
    return plan_call(jaxal.Problem(objective, lower=np.zeros(size), upper=2, **more), method).plan


def key(plan):
    return program_key.of_model(general(plan))


def pushed(c, x):
    square = jax.custom_jvp(lambda x: c * x @ x)
    square.defjvps(lambda change, _, x: (c + 7) * x @ change)
    return square(x)


def pulled(c, x):
    square = jax.custom_vjp(lambda x: c * x @ x)
    square.defvjp(lambda x: (c * x @ x, x / c), lambda kept, change: (kept * change * (c + np.ones(2)),))
    return square(x)


def repeated(c, x):
    step = jax.jit(lambda y: jnp.sin(c * y) + np.array([c, 1]))
    return step(step(step(x))).sum()


def halved(c, x):
    return lax.while_loop(lambda y: y > 0.1 * abs(c), lambda y: y / (1 + abs(c)), x)


def rooted(c, x):
    optimistix = pytest.importorskip("optimistix")

    def balance(y, x):
        return y**3 + abs(c) * y - x * np.array([c, 2])

    return optimistix.root_find(balance, optimistix.Newton(1e-12, 1e-12), jnp.ones(2), x).value.sum()


def integrated(c, x):
    diffrax = pytest.importorskip("diffrax")

    term, start = diffrax.ODETerm(lambda t, y, x: c * jnp.cos(t) - x * y), jnp.array([c, 1.0])
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0.0, abs(c), 0.05, start, args=x).ys.sum()


MODELS = {
    "literals": lambda c, x: c * x[0] + x[1] / c + (c - x[0]) ** 2 + jnp.where(x[0] > c, c, x[1]),
    "exponents": lambda c, x: (x ** (c + 0.123)).sum() + x[0] ** 2.0 + 2 ** (c * x[1]),
    "constant": lambda c, x: c,
    "small arrays": lambda c, x: x @ np.array([[c, 0], [1, c * c]]) @ (x / jnp.array([c, 3.0])),
    "large arrays": lambda c, x: jnp.sum((x[0] * jnp.exp(c * T) - x[1] / (T + 3 * c)) ** 2),
    "mixed dtypes": lambda c, x: jnp.abs((c + 1j) * x).sum() + (x.astype("f4") * np.float32(c)).sum(),
    "jit": repeated,
    "scan": lambda c, x: lax.scan(lambda y, t: (c * y + t, y), x, c * T[:3], reverse=True)[1].sum(),
    "while": lambda c, x: halved(c, x[0] + x[1]),
    "batched while": lambda c, x: jax.vmap(functools.partial(halved, c))(x * np.array([1, 99])).sum(),
    "cond": lambda c, x: lax.cond(x[0] > c, lambda: c * x[1], lambda: x[0] - c),
    "checkpoint": lambda c, x: jax.checkpoint(lambda y: jnp.sin(c * y).sum())(x),
    "custom_jvp": pushed,
    "custom_vjp": pulled,
    "lapack": lambda c, x: jnp.linalg.solve(np.array([[4, c], [c, 5]]) + jnp.diag(x), x).sum(),
    "cg": lambda c, x: jax.scipy.sparse.linalg.cg(lambda y: (c * c + x) * y, x, tol=1e-12)[0].sum(),
    "optimistix": rooted,
    "diffrax": integrated,
}
COSTLY = ("mixed dtypes", "checkpoint", "lapack", "cg", "optimistix", "diffrax")


@pytest.mark.parametrize("name", [pytest.param(n, marks=[SLOW] * (n in COSTLY)) for n in MODELS])
def test_one_models_program_gives_anothers_values_and_derivatives_from_its_numbers(name):
    first, second = (plan_of(functools.partial(MODELS[name], c)) for c in (1.0, -1.7))
    kept, own = general(first), general(second)
    assert program_key.of_model(kept) == program_key.of_model(own) is not None
    (mode,) = own.modes

    def both(model, args):
        return model.over(np.stack([X, 2 * X]), args, None).fun, exact_jacobian(model, mode)(X, args)

    found = jax.jit(guarded(lambda numbers: both(kept.plan.model, kept.prepare(numbers))))(own.numbers)
    for ours, true in zip(found, jax.jit(guarded(lambda: both(second.model, [])))(), strict=True):
        np.testing.assert_allclose(ours, true, rtol=1e-6 if name == "mixed dtypes" else 1e-10)


def test_work_on_the_numbers_alone_is_done_before_the_model_is_called():
    matrix = np.random.default_rng(0).random((40, 2))
    form = general(plan_of(lambda x: x @ jnp.linalg.inv(jnp.dot(matrix.T, matrix)) @ jnp.sin(matrix[0] * x)))
    assert sorted(shape.shape for shape in form.shapes)[-1] == (2, 2)


def test_rules_that_are_differentiated_twice_keep_their_numbers_in_the_key():
    assert len({key(plan_of(functools.partial(pushed, c), "local")) for c in (2.0, 3.0)} - {None}) == 2
    assert len({key(plan_of(lambda x, c=c: c * pushed(2.0, x), "local")) for c in (2.0, 3.0)}) == 1


@pytest.mark.parametrize("integer", [False, pytest.param(True, marks=SLOW)])
def test_a_large_models_zeros_are_in_the_key_and_its_other_numbers_are_not(integer):
    def plan(scale, corner):
        matrix = scale * (np.eye(60) + np.eye(60, k=1))
        matrix[0, -1] = corner
        rows = {"ineq": lambda x: 1 - 0.5 * jnp.asarray(matrix) @ x, "integer": integer}
        return plan_of(lambda x: scale * x @ x, "auto", 60, **rows)

    sparse, scaled, fuller = plan(1.0, 0), plan(-3.0, 0), plan(1.0, 1e-300)
    assert key(sparse) == key(scaled) != key(fuller)
    if not integer:
        assert structure(general(sparse).plan.model, "auto", "auto").jacobian.rows.size == 119


def test_a_sign_that_decides_a_choice_leads_to_another_program():
    def plan(c):
        return plan_of(lambda x: c * jnp.abs(x - 0.5).sum())

    convex, steeper, concave = map(plan, (2.0, 3.0, -2.0))
    assert (key(convex), convex[1:]) == (key(steeper), steeper[1:])
    assert convex.parts != concave.parts
    kept, own = general(convex), general(steeper)
    smooth = structure(kept.plan.model, "auto", "auto").model
    assert values(smooth, X, [*kept.prepare(own.numbers), 1.0, 1e-9])[0] == pytest.approx(3)


def test_a_lambda_made_in_a_loop_compiles_once_and_each_has_its_own_answer():
    def solve(centre, limit, **more):
        problem = jaxal.Problem(
            lambda x: jnp.sum((x - centre) ** 2), x0=[0.0, 0], ineq=lambda x: x.sum() - limit
        )
        return np.asarray(jaxal.solve(problem, seeds=1, **more).x)

    solve(np.array([1.0, 1]), 1.0)
    with nothing_compiles():
        for centre, limit in [([0.0, 0], 2.0), ([3.0, -1], 0.0), ([2.0, 5], -1.0)]:
            nearest = np.array(centre) - max(sum(centre) - limit, 0) / 2
            np.testing.assert_allclose(solve(np.array(centre), limit), nearest, atol=1e-5)
        np.testing.assert_allclose(solve(np.ones(2), 1.0, multipliers=([1.0], None)), 0.5, atol=1e-5)


@SLOW
def test_a_sparse_model_is_probed_and_solved_by_the_programs_of_one_with_other_numbers():
    def solve(weights, limit):
        rows = {"ineq": lambda x: limit - jnp.diag(weights) @ x, "lower": np.zeros(60), "upper": 9}
        return np.asarray(jaxal.solve(jaxal.Problem(lambda x: x @ x, **rows), "local").x)

    solve(np.ones(60), 1.0)
    with nothing_compiles():
        found = solve(weights := np.linspace(1, 2, 60), 3.0)
    np.testing.assert_allclose(found, 3 / weights, atol=1e-5)


def test_only_a_model_that_cannot_jump_or_fail_goes_without_the_search_for_that():
    def finds(objective):
        return is_polynomial(general(plan_of(objective)).plan.model)

    assert finds(lambda x: x[0] * x[-1] ** 3 / 7 - x @ x)
    breaks = [jnp.sqrt, jnp.floor, lambda x: x**-1, lambda x: 1 / x, lambda x: x.astype(int), lambda x: x > 1]
    assert not any(finds(lambda x, f=f: 1.5 * f(x).sum()) for f in breaks)
