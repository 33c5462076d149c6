"""The cost model's choices, with the CPU posing as the default accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxal
from jaxal import Problem, _sweep, explain
from jaxal._backends import batch, cpu
from jaxal._backends.placement import Site

CHEAP = Problem(lambda x: jnp.sum((x - 0.5) ** 2), lower=[0, 0], upper=1)
COSTLY = Problem(lambda x: jnp.sin(x[0] * np.arange(1e6)).sum() + x[1], lower=[0, 0], upper=1)
CORES, BATCH = "the CPU, which a cost model prefers to the accelerator", "1 CPU device, as one batch"


@pytest.fixture(autouse=True)
def accelerator(monkeypatch):
    real = Site.of
    monkeypatch.setattr(Site, "of", lambda devices: real(devices or 1))
    monkeypatch.setattr(cpu, "cores", lambda: 8)


@pytest.mark.parametrize(
    ("problem", "method", "options", "expected"),
    [
        (CHEAP, "auto", {}, CORES),
        (CHEAP, "local", {}, CORES),
        (CHEAP, "auto", {"devices": 1}, BATCH),
        (CHEAP, "auto", {"seeds": 1000}, BATCH),
        (CHEAP, "auto", {"seeds": 100}, CORES),
        (CHEAP, "auto", {"seeds": 100, "workers": 1}, BATCH),
        (CHEAP, jaxal.methods.auto(population_size=10_000), {}, BATCH),
        (COSTLY, "auto", {}, BATCH),
    ],
)
def test_the_cores_take_a_call_with_too_little_to_compute(problem, method, options, expected):
    assert explain(problem, method, **options).platform.choice == expected


def test_on_the_cores_the_plan_is_the_cpus():
    plan = explain(CHEAP)
    assert plan.search.choice == "SQP"
    assert "devices=" in plan.platform.reason


def test_a_default_device_and_a_transformation_are_left_alone():
    with jax.default_device(jax.devices()[0]):
        assert explain(CHEAP).platform.choice == BATCH
    plans = []
    jax.eval_shape(lambda: plans.append(explain(CHEAP)))
    assert plans[0].platform.choice == BATCH


def test_the_runs_go_to_the_cores_and_the_report_says_so(monkeypatch):
    monkeypatch.delattr(batch, "program")
    result = jaxal.solve(CHEAP, jaxal.methods.hgpsal(local=None), seeds=2, max_evals=2000)
    assert result.fun < 1e-6
    assert f"on {CORES}." in str(result)


@pytest.mark.parametrize(("settings", "expected"), [(2, CORES), (100, BATCH)])
def test_a_sweep_counts_the_runs_of_all_its_settings(monkeypatch, settings, expected):
    def run_jobs(jobs, **_):
        raise LookupError(jobs[0].choice.explanation.platform.choice)

    monkeypatch.setattr(_sweep, "run_jobs", run_jobs)
    with pytest.raises(LookupError, match=expected):
        jaxal.sweep(CHEAP, "auto", {"penalty": np.arange(1.0, settings + 1)})


def test_a_costly_model_gets_fewer_places():
    searches = [explain(problem, devices=1).search.choice for problem in (CHEAP, COSTLY)]
    assert searches == ["32 Newton searches in step", "8 Newton searches in step"]
