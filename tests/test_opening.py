"""The search that opens the solve of a small black box."""

import math
import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxal
from experiments.bench import _costly
from jaxal import Problem, Status
from jaxal._backends import cpu
from jaxal._blackbox import host_callback
from jaxal._blackbox.opening.quadratic import secant_update
from jaxal._blackbox.opening.traced import after_opening
from jaxal._prepare import prepare
from jaxal._run.outcome import blank_outcome

BOX = {"lower": [1] * 4, "upper": 5, "traceable": False}
CALL = {"seeds": 2, "max_evals": 150, "history": True}


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2], 25 - x.prod(), x @ x - 40


def solve(model=hs71, **options):
    return jaxal.solve(Problem.from_model(model, **BOX), **CALL | options)


def runs(objective, lower, upper, seeds=2, **more):
    problem = Problem(objective, lower=lower, upper=upper, traceable=False, **more)
    return jax.device_get(jaxal.solve(problem, seeds=seeds).runs)


def recording(calls, act=lambda: None):
    return lambda x: act() or calls.append(x.copy()) or hs71(x)


def assert_same(one, other):
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        assert_array_equal(a, b)


@pytest.fixture(autouse=True)
def nothing_compiles(request, monkeypatch):
    if "handed_over" not in request.node.name:
        monkeypatch.delattr(cpu, "program")


@pytest.fixture(scope="module")
def plain():
    return solve()


def test_secant_updates_learn_an_indefinite_quadratic_in_n_steps():
    rng = np.random.default_rng(0)
    hessian = (half := rng.normal(size=(2, 3, 3))) + half.transpose(0, 2, 1)
    path = [(z, hessian @ z) for z in np.tril(np.ones((4, 3)), -1)]
    found = secant_update(np.zeros((2, 3, 3)), path, np.zeros((2, 3)), np.array([1, 2, 0.5]))
    assert_allclose(found, hessian, atol=1e-12)


@pytest.mark.slow
def test_a_small_budget_solves_the_g_problems():
    solved = [_costly.measure("jaxal", name, [100])["solved"][0] for name in _costly.PROBLEMS]
    assert np.mean(solved) >= 0.9


def test_no_point_is_called_twice_and_the_constraints_hold_exactly():
    calls = []
    result = solve(recording(calls), seeds=1, max_evals=None)
    assert len({x.tobytes() for x in calls}) == len(calls) == result.nfev < 300 * 5
    assert 1 <= np.min(calls) <= np.max(calls) <= 5
    assert (result.status, result.ineq[0] <= 0, abs(result.eq[0]) < 1e-13) == (Status.CONVERGED, True, True)
    assert result.fun == pytest.approx(17.0140173, abs=1e-7) == result.history.fun[0, -1]
    assert_allclose(np.hstack(result.multipliers), [0.5522937, 0.1614686], rtol=1e-4)


def test_a_tolerance_that_is_given_is_used_up():
    result = solve(ineq_tol=0.01, eq_tol=0.01)
    assert result.feasible
    assert_allclose([result.ineq[0], result.eq[0]], 0.01, rtol=1e-4)


def test_it_stops_at_the_target():
    result = solve(target=18)
    assert result.runs.status.tolist() == [Status.TARGET_REACHED] * 2
    assert result.runs.nfev.max() < 150
    assert result.runs.fun.max() <= 18


def test_bounds_of_many_decades():
    found = runs(lambda x: x[0] + 1 / x[0], [1e-12], 1e20)
    assert_allclose(found.x, 1, rtol=1e-6)
    assert found.nfev.max() < 1000


def test_a_rate_of_unknown_magnitude_is_fitted():
    t = np.linspace(0, 0.9, 8)

    def squares(p):
        return np.sum((p[2] - 5200 + p[1] * np.exp(-t * p[0] / 1.6e-16) - 2200 * np.exp(-2.5 * t)) ** 2)

    assert_allclose(
        runs(squares, [1e-20, 0, 0], [1e-10, 1e5, 1e5], seeds=1).x, [[4e-16, 2200, 5200]], rtol=1e-5
    )


def test_it_notices_noise_and_stops():
    rng = np.random.default_rng(0)
    found = runs(lambda x: np.sum((x - 1) ** 2) + 0.01 * rng.normal(), [-5, -5], 5)
    assert_allclose(found.x, 1, atol=0.1)
    assert found.nfev.max() < 900


def test_rounded_values_are_no_plateau():
    assert_allclose(runs(lambda x: round(np.sum((x - 1) ** 2), 4), [-5, -5], 5).x, 1, atol=0.01)


def test_integers_are_only_called_on_their_grid():
    def objective(x):
        assert np.all(x[:2] == np.round(x[:2]))
        return np.sum((x - [2.4, -3.7, 0.5]) ** 2) + x[0] * x[2]

    found = runs(objective, [-10] * 3, 10, seeds=1, integer=[1, 1, 0], ineq=lambda x: x[0] - x[1] - 5)
    assert_allclose(found.x, [[2, -3, -0.5]], atol=1e-6)


def test_open_sides():
    assert_allclose(runs(lambda x: np.sum((x - 300) ** 2), None, None, x0=[0, 0]).x, 300)
    assert runs(lambda x: x[0] + x[1] ** 2, None, None, x0=[0, 0]).status.tolist() == [Status.UNBOUNDED] * 2


def test_a_huge_bound_is_still_a_bound():
    found = runs(lambda x: x[0] + x[1] ** 2, [-1e30, -1], [1e30, 1], seeds=1)
    assert (found.status.tolist(), found.fun.tolist()) == ([Status.CONVERGED], [-1e30])


def test_local_makes_one_search_from_x0():
    problem = Problem(lambda x: np.cos(x[0]) + x[0] / 20, lower=[-20], upper=20, traceable=False)
    result = jaxal.solve(problem, "local", x0=[3])
    assert (result.x[0], result.status) == (pytest.approx(math.pi + math.asin(-0.05)), Status.CONVERGED)


def test_workers_get_batches_and_change_nothing(plain):
    sizes = []
    with ThreadPoolExecutor(3) as pool:
        assert_same(
            solve(workers=lambda call, tasks: sizes.append(len(tasks)) or pool.map(call, tasks)), plain
        )
    assert sum(size for size in sizes if size >= 4) > sum(sizes) / 2  # most calls are in a gradient's batch
    assert_array_equal(solve(seeds=[1]).x, plain.runs.x[1])


def test_under_jit_and_vmap_it_is_the_same_search(plain):
    assert_same(jax.jit(solve)(), plain)
    problem = Problem(lambda x, centre: np.sum((x - centre) ** 2), **BOX)
    points = jax.vmap(lambda centre: jaxal.solve(problem, seeds=1, args=centre, max_evals=60).x)(
        np.array([2.0, 7])
    )
    assert_allclose(points, [[2] * 4, [5] * 4], atol=1e-6)


def test_callback_and_time_limit():
    assert solve(callback=lambda now: now.nfev > 20).runs.status.tolist() == [Status.STOPPED] * 2
    late = solve(time_limit=0)
    assert (late.runs.nfev.tolist(), late.status) == ([1, 0], Status.TIME_LIMIT)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_checkpoint_repeats_no_call_after_ctrl_c_or_with_a_larger_budget(plain, tmp_path):
    calls, path = [], tmp_path / "run"
    model = recording(calls, lambda: signal.raise_signal(signal.SIGINT) if len(calls) == 70 else None)
    assert solve(model, max_evals=50, checkpoint=path).runs.nfev.tolist() == [50, 20]
    calls = []
    assert_same(solve(recording(calls), checkpoint=path), plain)
    assert len(calls) == 300 - 70 + 1  # one call recognises the function
    with pytest.raises(ValueError, match="differs in max_evals"):
        solve(max_evals=50, checkpoint=path)


def fragile(x):
    if x[1] < 4.5:
        raise ArithmeticError("the mesh folded")
    return hs71(x)


def test_an_exception_ends_the_solve_unless_it_is_caught():
    with pytest.raises(ArithmeticError, match="folded") as caught:
        solve(fragile, x0=[1, 5, 5, 1], catch=KeyError)
    assert (caught.value.x[1] < 4.5, caught.value.result.nfev >= 1) == (True, True)
    result = solve(fragile, catch=(KeyError, ArithmeticError), max_evals=300, x0=[1, 1, 1, 1])
    assert result.fun == pytest.approx(17.0140173, abs=1e-6)
    assert solve(lambda x: 1 / 0, catch=ArithmeticError).status == Status.NOT_FINITE


def test_failures_are_counted_with_a_point_and_its_message():
    calls = []
    result = solve(lambda x: calls.append(x) or fragile(x), catch=ArithmeticError)
    bad = [x for x in calls if x[1] < 4.5]
    assert (result.failures.count, result.failures.message) == (len(bad), "ArithmeticError: the mesh folded")
    assert_array_equal(result.failures.x, bad[0])


@pytest.mark.parametrize("max_evals", [None, 8000])
def test_one_that_fails_everywhere_gives_up(max_evals):
    result = solve(lambda x: (np.nan, 1, 1), seeds=1, max_evals=max_evals)
    assert (result.status, result.failures.count) == (Status.NOT_FINITE, result.nfev)
    assert 3000 <= result.nfev <= 3005


def test_runs_that_have_only_the_search_from_x0_count_as_one():
    copies = solve(x0=[1, 5, 5, 1], seeds=3, max_evals=50)
    assert_allclose(copies.runs.fun, 17.0140173, rtol=1e-5)
    assert copies.summary().agree == 1
    assert solve(x0=[1, 5, 5, 1], seeds=3, max_evals=500).summary().agree == 3


def test_traced_limits_that_are_invalid_call_nothing():
    problem = Problem(lambda x: pytest.fail("called"), lower=[0], upper=1, traceable=False)
    job, host = host_callback.traced(prepare(problem, seeds=1))

    def compiled(plan, inputs, seeds):  # it stands for the run that reports them
        return jax.vmap(lambda _: blank_outcome(plan, inputs)._replace(best=inputs.ledger.best))(seeds)

    def run(eq_tol):
        given = job._replace(inputs=job.inputs._replace(eq_tol=eq_tol))
        return after_opening(given, host, compiled)(job.plan, given.inputs, job.seeds)

    assert jax.jit(run)(-1.0).best.fun.tolist() == [np.inf]


def test_a_checkpoint_of_format_2_keeps_the_calls_of_its_opening(tmp_path):
    path = shutil.copy(Path(__file__).parent / "data" / "checkpoint-2-opening.jaxal", tmp_path)
    calls, call = [], {"checkpoint": path, "history": False}
    stored = solve(recording(calls), max_evals=20, **call).runs
    assert (stored.status.tolist(), len(calls)) == ([Status.MAX_EVALS, Status.INFEASIBLE], 1)
    assert stored.fun.tolist() == [44.481768879960285, 91.48577675403692]
    calls.clear()
    assert solve(recording(calls), **call).fun == pytest.approx(17.0140173)
    assert len(calls) == 2 * (150 - 20) + 1


@pytest.mark.parametrize(
    ("catch", "traceable"), [("KeyError", False), (KeyboardInterrupt, False), (KeyError, True)]
)
def test_catch_takes_a_black_boxs_exception_types(catch, traceable):
    with pytest.raises((TypeError, ValueError), match="catch"):
        jaxal.solve(Problem(lambda x: x.sum(), lower=[0], upper=1, traceable=traceable), catch=catch)


@pytest.mark.slow
def test_an_ample_budget_is_handed_over_with_its_count_and_its_best_point(tmp_path):
    calls = []

    def bowl(x):
        calls.append(x)
        return (x[0] - 1) ** 2

    problem = Problem(bowl, lower=[-5], upper=5, traceable=False)
    opened = jaxal.solve(problem, seeds=1)
    calls.clear()
    result = jaxal.solve(problem, seeds=1, max_evals=4000, checkpoint=tmp_path / "run")
    assert opened.nfev < result.nfev == len(calls) <= 4000
    assert result.fun <= opened.fun
    calls.clear()
    assert_same(jaxal.solve(problem, seeds=1, max_evals=4000, checkpoint=tmp_path / "run"), result)
    assert len(calls) == 1


@pytest.mark.slow
def test_a_worker_process_keeps_jax_off_accelerators_but_not_its_simulator(monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)

    def probe(x):
        return (
            jax.numpy.sum(x) * 0 + (jax.config.jax_platforms == "cpu") + 2 * ("JAX_PLATFORMS" in os.environ)
        )

    problem = Problem(probe, lower=[0], upper=1, traceable=False)
    assert jaxal.solve(problem, seeds=1, max_evals=1, workers=2).fun == 1
