"""The default's detour through CMA-ES: who takes it, and that a run is the same however it is driven."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxal
from jaxal import Problem, Status
from jaxal._driver import detours
from jaxal.methods._rugged import detour_count, is_rugged

N = 8
TURN, CENTRE = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0], np.linspace(-3, 2, N)
LOOKED_AT = detour_count(N)


def model(x, ripple, xp=jnp):
    """Rastrigin's function, rotated, on a slope that a plane holds back at the centre."""
    z = TURN @ (x - CENTRE)
    return xp.sum(z**2 + ripple * (1 - xp.cos(2 * np.pi * z))) - 2 * z[0], z[0], None


PROBLEM = Problem.from_model(model, lower=-5, upper=np.full(N, 5.0))
RUGGED = {"args": 10.0, "max_evals": 200_000}


@pytest.fixture
def built(monkeypatch):
    """The jobs for which the second program was asked for."""
    jobs, build = [], detours._second_job
    monkeypatch.setattr(detours, "_second_job", lambda job: jobs.append(job) or build(job))
    return jobs


@pytest.mark.parametrize(
    ("searched", "distinct", "agreed", "finisher", "expected"),
    [
        (40, 29, 0, None, True),
        (55, 20, 0, None, False),
        (4, 4, 0, None, False),
        (30, 18, 4, None, False),
        (12, 4, 0, (), True),
        (12, 1, 0, (), False),
    ],
)
def test_a_run_is_rugged_if_its_optima_are_new_and_none_is_confirmed(
    searched, distinct, agreed, finisher, expected
):
    outer = SimpleNamespace(optima=SimpleNamespace(distinct=distinct, agreed=agreed))
    assert is_rugged(SimpleNamespace(outer=outer, searched=searched, finisher=finisher)) == expected


@pytest.mark.slow
def test_a_rugged_problem_is_solved_and_polished(built):
    result = jaxal.solve(PROBLEM, seeds=3, history=True, **RUGGED)
    assert len(built) == 1
    assert np.sum(result.runs.fun < 1e-8) >= 2
    assert_allclose(result.x, CENTRE, atol=1e-6)
    assert result.violation == 0
    assert_allclose(result.multipliers.ineq, [2], rtol=1e-4)
    assert np.all(result.runs.nfev <= RUGGED["max_evals"])
    history = jax.device_get(result.history)
    assert np.all(history.fun[:, history.nfev <= LOOKED_AT][:, -1] > 0.5)
    assert_allclose(history.fun[:, -1], result.runs.fun, atol=1e-5)


@pytest.mark.slow
def test_a_long_run_on_a_smooth_problem_and_a_small_budget_take_none(built):
    patient = jaxal.methods.auto(patience=40)
    assert jaxal.solve(PROBLEM, patient, seeds=1, args=0.0, history=True).nfev > LOOKED_AT
    assert jaxal.solve(PROBLEM, seeds=1, args=10.0, max_evals=2 * LOOKED_AT, history=True).fun > 0.5
    assert built == []


@pytest.mark.slow
def test_a_stopped_detour_shows_its_point_and_goes_on_to_the_same_bits(tmp_path, monkeypatch):
    options = RUGGED | {"history": True}
    whole = jaxal.solve(PROBLEM, seeds=[0, 1], **options).runs
    with monkeypatch.context() as patch:

        def stop_soon(self, second, table, *rest, run=detours.Detours._run):
            def show(row, outcome, show=table.show):
                show(row, outcome)
                if outcome.nfev > LOOKED_AT + 10_000:
                    self._watch.stop(Status.TIME_LIMIT)

            patch.setattr(table, "show", show)
            return run(self, second, table, *rest)

        patch.setattr(detours.Detours, "_run", stop_soon)
        patch.setattr(detours, "next_pace", lambda *_: 2000)
        cut = jaxal.solve(PROBLEM, seeds=[1], checkpoint=tmp_path / "c", **options)
    assert cut.status == Status.TIME_LIMIT
    assert LOOKED_AT + 10_000 < cut.nfev < LOOKED_AT + 15_000
    assert_allclose(cut.fun, model(np.asarray(cut.x), 10.0, np)[0], atol=1e-12)
    resumed = jaxal.solve(PROBLEM, seeds=[1], checkpoint=tmp_path / "c", **options)
    assert_array_equal(resumed.x, whole.x[1])
    assert resumed.nfev == whole.nfev[1]


@pytest.mark.slow
def test_a_sweep_takes_it_with_each_settings_own_data():
    options = {"max_evals": 200_000, "history": True, "seeds": 1}
    swept = jaxal.sweep(PROBLEM, "auto", {"args": [0.0, 8.0, 10.0]}, **options)
    for setting, result in swept:
        assert_array_equal(result.x, jaxal.solve(PROBLEM, **setting, **options).x)


@pytest.mark.slow
def test_runs_that_stop_together_take_it_on_a_device(built):
    result = jaxal.solve(PROBLEM, devices=1, args=10.0, max_evals=100_000)
    assert len(built) == 1
    assert_allclose(result.x, CENTRE, atol=1e-6)
    assert_allclose(result.multipliers.ineq, [2], rtol=1e-4)


@pytest.mark.slow
def test_a_black_box_takes_it_and_is_charged_for_each_call(built):
    calls = []
    box = Problem.from_model(
        lambda x: calls.append(None) or model(x, 10.0, np), lower=-5, upper=np.full(N, 5.0), traceable=False
    )
    result = jaxal.solve(box, jaxal.methods.auto(patience=4), seeds=1, max_evals=4 * LOOKED_AT, target=2.5)
    assert len(built) == 1
    assert result.status == Status.TARGET_REACHED
    assert abs(len(calls) - result.nfev) <= 2
