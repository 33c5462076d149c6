"""The one stop of a call that leaves `seeds` out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxal
from jaxal import Status
from jaxal._run import agreement
from jaxal._run.evaluation import Point
from jaxal._run.state import Evidence, Outcome

RUNNING, CONVERGED, CALLED_OFF = Status.RUNNING, Status.CONVERGED, Status.CALLED_OFF
LEAST = -0.9051587791599  # of `wavy` without a shift


def wavy(x, shift=0.0, xp=jnp):
    return (x[0] - 1 - shift) ** 2 + xp.sin(3 * x[1]) + 0.1 * x[1] ** 2, x[0] + x[1] - 0.2 - shift, None


PROBLEM = jaxal.Problem.from_model(wavy, lower=[-3, -3], upper=[3, 3])
X0 = np.array([-1.0, -2.5])  # in the basin of another minimum


def solve(**options):
    return jaxal.solve(PROBLEM, args=0.0, **options)


def same(one, other):
    return all(map(np.array_equal, jax.tree.leaves(one.runs), jax.tree.leaves(other.runs)))


def verdict(
    fun,
    *,
    since=100,
    before=None,
    settled=True,
    searches=5,
    copies=0,
    n=1,
    unanimous=False,
    typical=5.0,
    status=RUNNING,
):
    """The statuses of eight runs that stand at 1,000 evaluations."""
    fun, each = np.array(fun, float), lambda value: np.broadcast_to(value, 8)
    best = Point(np.zeros((8, n)), fun, None, None, None, np.isfinite(fun), None)
    evidence = Evidence(each(searches), each(unanimous), each(settled), abs(fun), each(typical))
    counts = each(np.int32(status)), each(np.int32(1000)), None, None
    outcomes = Outcome(best, None, *counts, None, None, np.arange(8) < copies, evidence)
    value = np.float64(fun.min() if before is None else before)
    return agreement.weigh(agreement.Tally(np.int32(1000), value, np.int32(since), np.False_), outcomes)[
        1
    ].tolist()


def test_half_of_the_runs_end_the_call_and_the_others_are_called_off():
    assert verdict([1, 1, 1 + 1e-9, 1, 2, 3, np.inf, 1.01]) == [CONVERGED] * 4 + [CALLED_OFF] * 4
    assert verdict([1] * 8, settled=np.arange(8) == 0) == [CONVERGED] + [CALLED_OFF] * 7
    assert verdict([1] * 8, copies=5) == [CONVERGED] * 8
    assert verdict([1] * 8, n=10, unanimous=True) == [CONVERGED] * 8
    assert verdict([1] * 8, n=10, searches=8) == [CONVERGED] * 8


@pytest.mark.parametrize(
    ("fun", "doubt"),
    [
        ([1, 1, 1, 2, 2, 2, 2, 2], {}),
        ([np.inf] * 8, {}),
        ([1] * 8, {"since": 501}),
        ([1] * 8, {"before": 1.01}),
        ([1] * 8, {"settled": False}),
        ([1] * 8, {"searches": 1}),
        ([1] * 8, {"copies": 6}),
        ([0.9] + [1] * 7, {"settled": np.arange(8) > 0}),
        (1e6 + np.arange(8), {"typical": 1e6 + 50}),
        ([1] * 8, {"typical": 1.0}),
        ([1] * 8, {"n": 10, "unanimous": np.arange(8) > 0}),
    ],
    ids=[
        "few",
        "infeasible",
        "recent",
        "improved",
        "unpolished",
        "few searches",
        "copies",
        "one is ahead",
        "offset",
        "plateau",
        "two optima",
    ],
)
def test_the_runs_go_on_while_there_is_doubt(fun, doubt):
    assert verdict(fun, **doubt) == [RUNNING] * 8


@pytest.mark.parametrize("status", [Status.TARGET_REACHED, Status.UNBOUNDED])
def test_one_run_can_end_the_call_alone(status):
    assert verdict([0] + [1] * 7, status=[status] + [RUNNING] * 7) == [status] + [CALLED_OFF] * 7


def test_a_call_takes_a_fraction_of_a_study_and_its_answer_is_as_exact():
    call, study = solve(), solve(seeds=8)
    assert call.status == CONVERGED
    assert call.runs.fun.shape == (8,)
    assert call.runs.nfev.sum() < study.runs.nfev.sum() / 8
    assert abs(call.fun - LEAST) < 1e-10
    assert call.violation == 0
    np.testing.assert_allclose(call.multipliers.ineq, study.multipliers.ineq, rtol=1e-5)
    assert jaxal.explain(PROBLEM, args=0.0).stop.choice.startswith("together")


@pytest.mark.parametrize("x0", [None, X0])
def test_neither_cores_nor_pauses_nor_a_checkpoint_change_the_answer(x0, tmp_path):
    whole = solve(x0=x0)
    assert same(whole, solve(x0=x0, workers=1))
    assert same(whole, solve(x0=x0, workers=5, time_limit=1000))
    laps = 0
    while (result := solve(x0=x0, checkpoint=tmp_path / "c", callback=lambda _: True)).runs.status[
        0
    ] == Status.STOPPED:
        laps += 1
    assert laps >= 3
    assert same(whole, solve(x0=x0, checkpoint=tmp_path / "c"))
    assert same(whole, result)
    with pytest.raises(ValueError, match="given or left out"):
        solve(x0=x0, checkpoint=tmp_path / "c", seeds=8)


def test_a_checkpoint_of_independent_runs_goes_on_so(tmp_path):
    solve(seeds=8, checkpoint=tmp_path / "c", time_limit=0)
    assert same(solve(checkpoint=tmp_path / "c"), solve(seeds=8))


def test_the_first_run_searches_from_x0_and_the_others_take_over_its_point():
    seen = []
    result = solve(x0=X0, callback=lambda now: seen.append(now._outcomes))
    found = next(now.best.fun[0] for now in seen if now.evidence.searches[0])
    begun = next(now for now in seen if now.nfev[1:].all())
    assert not any(now.nfev[1:].any() for now in seen if not now.evidence.searches[0])
    assert (begun.best.fun <= found + 1e-6).all()
    assert abs(result.fun - LEAST) < 1e-10


def test_each_setting_of_a_sweep_stops_by_itself():
    swept = jaxal.sweep(PROBLEM, "auto", {"args": [0.0, 0.7]}, x0=X0)
    for shift, (_, result) in zip([0.0, 0.7], swept, strict=True):
        assert same(result, jaxal.solve(PROBLEM, args=shift, x0=X0))


def test_a_call_that_is_cut_off_says_whether_its_runs_agreed():
    assert "The runs agree, although they were cut off: 8 of 8" in str(solve(seeds=8, max_evals=1500))
    assert "The runs disagree" in str(solve(max_evals=30))


@pytest.mark.slow
def test_a_black_box_stops_together_also_under_jit_and_from_a_checkpoint(tmp_path):
    calls = []

    def model(x):
        calls.append(x.tobytes())
        return wavy(x, xp=np)

    problem = jaxal.Problem.from_model(model, lower=[-3, -3], upper=[3, 3], x0=X0, traceable=False)
    result = jaxal.solve(problem, max_evals=1000)
    assert result.status == CONVERGED
    assert abs(result.fun - LEAST) < 1e-6
    assert calls.count(X0.tobytes()) == 1
    assert (
        len(calls)
        == result.runs.nfev.sum()
        < jaxal.solve(problem, seeds=8, max_evals=1000).runs.nfev.sum() / 2
    )
    assert same(result, jax.jit(lambda: jaxal.solve(problem, max_evals=1000))())
    for stop in (200, 500, 800, np.inf, np.inf):
        again = jaxal.solve(
            problem, max_evals=1000, checkpoint=tmp_path / "c", callback=lambda now, n=stop: now.nfev > n
        )
    assert same(result, again)


@pytest.mark.slow
def test_under_jit_and_grad_the_runs_stop_where_they_do_from_python():
    def value(shift):
        result = jaxal.solve(PROBLEM, args=shift, x0=X0)
        return result.fun, result.runs

    (fun, runs), slope = jax.jit(jax.value_and_grad(value, has_aux=True))(0.0)
    assert abs(fun - LEAST) < 1e-10
    assert abs(slope) < 1e-6  # the shift moves the minimum and its constraint alike
    assert runs.nfev.sum() < 1.5 * solve(x0=X0).runs.nfev.sum()


@pytest.mark.slow
def test_runs_in_step_stop_together():
    method = jaxal.methods.auto(local=jaxal.local.SQP())
    result = solve(method=method, x0=X0, devices=1)
    assert result.status == CONVERGED
    assert abs(result.fun - LEAST) < 1e-10
    assert result.runs.nfev.sum() < 1.5 * solve(x0=X0).runs.nfev.sum()
    assert same(result, jax.jit(lambda: solve(method=method, x0=X0, devices=1))())


@pytest.mark.slow
def test_runs_that_choose_from_tables_do_not_stop_at_the_second_best_entry():
    random = np.random.default_rng(2)
    sizes, costs = [], []
    for most, count, power in (9, 30, 1.3), (5, 20, 1.5):
        sizes.append(jnp.sort(random.uniform(1, most, count)))
        costs.append(sizes[-1] ** power * random.uniform(0.8, 1.25, count))
    need = random.uniform(25, 60)

    def model(x):
        i, j = x[:2].astype(int)
        return costs[0][i] + 2 * costs[1][j] + 3 * x[2] ** 2, need - sizes[0][i] * sizes[1][j] * x[2], None

    speed = np.maximum(need / np.outer(*sizes), 0.5)
    least = np.where(speed <= 3, np.add.outer(costs[0], 2 * costs[1]) + 3 * speed**2, np.inf).min()
    problem = jaxal.Problem.from_model(
        model, lower=[0, 0, 0.5], upper=[29, 19, 3], integer=[True, True, False]
    )
    found = [jaxal.solve(problem, key=jax.random.key(k)).fun for k in range(200)]
    assert np.sum(~np.isclose(found, least, rtol=1e-4)) <= 2  # a stop at the first agreement misses about 8
