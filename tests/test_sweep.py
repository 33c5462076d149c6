"""`jaxal.sweep`."""

import csv

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxal
from jaxal import _sweep, methods

PROBLEM = jaxal.problems.get("g24")
GRID = {"crossover_rate": np.array([0.25, 0.5, 0.75]), "population_size": [10, 16]}
OPTIONS = {"seeds": 3, "max_evals": 400}


@pytest.fixture(scope="module")
def swept():
    return jaxal.sweep(PROBLEM, "hgpsal", GRID, progress=False, **OPTIONS)


def test_each_setting_has_the_result_of_its_own_solve(swept):
    assert [tuple(setting.values()) for setting in swept.settings[:3]] == [(0.25, 10), (0.25, 16), (0.5, 10)]
    assert len({float(result.fun) for result in swept.results}) == len(swept) == 6
    for setting, result in swept:
        assert swept.at(**setting) is result
        alone = jaxal.solve(PROBLEM, methods.hgpsal(**setting), **OPTIONS)
        jax.tree.map(assert_array_equal, result, alone)


def test_a_look_up_must_name_one_setting(swept):
    with pytest.raises(KeyError, match="3 settings"):
        swept.at(population_size=10)
    with pytest.raises(KeyError, match="0 settings"):
        swept.at(size=10)


def test_numbers_share_a_batch_and_sizes_do_not(monkeypatch):
    batches, run_jobs = [], _sweep.run_jobs

    def spy(jobs, **options):
        batches.append([job.method.population.size for job in jobs])
        return run_jobs(jobs, **options)

    monkeypatch.setattr(_sweep, "run_jobs", spy)
    jaxal.sweep(PROBLEM, "hgpsal", GRID, **OPTIONS)
    assert batches == [[10] * 3, [16] * 3]


def test_an_interruption_ends_the_sweep(monkeypatch, swept):
    result = jax.tree.map(np.array, swept.results[0])
    result.runs.status[-1] = jaxal.Status.INTERRUPTED
    monkeypatch.setattr(_sweep, "run_jobs", lambda jobs, **_: [result] * len(jobs))
    cut = jaxal.sweep(PROBLEM, "hgpsal", GRID, **OPTIONS)
    assert [setting["population_size"] for setting in cut.settings] == [10] * 3


def test_table_and_csv(swept, tmp_path):
    header, *lines = str(swept).splitlines()
    assert header.split()[:3] == ["crossover_rate", "population_size", "best"]
    assert lines[-1].split()[:3] == ["0.75", "16", f"{float(swept.results[-1].fun):.10g}"]
    swept.to_csv(tmp_path / "sweep.csv")
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [float(row["best"]) for row in rows] == [result.fun for result in swept.results]
    assert [row["population_size"] for row in rows] == ["10", "16"] * 3


def test_parts_are_shown_by_what_sets_them_apart():
    genetic = jaxal.population.Genetic
    found = jaxal.sweep(PROBLEM, "hgpsal", {"population": [genetic(size=10)]}, **OPTIONS)
    assert "Genetic(size=10) " in str(found)


@pytest.mark.parametrize(
    ("grid", "options", "error", "message"),
    [
        ({}, {}, TypeError, "grid must be a dict"),
        ({"crossover_rate": 0.5}, {}, TypeError, r"list of values, such as \[0.5\]"),
        ({"selection": "rank"}, {}, TypeError, "list of values"),
        ({"crossover_rate": []}, {}, ValueError, "no value for crossover_rate"),
        ({"crossover": [0.5]}, {}, TypeError, "did you mean 'crossover_rate'"),
        ({"crossover_rate": [0.5, 7]}, {}, ValueError, "from 0 to 1"),
        ({"population_size": [10, 500]}, OPTIONS, ValueError, "one population of 500"),
        (GRID, {"time_limit": 1}, TypeError, "time_limit belongs to a single solve"),
        (GRID, {"seed": 1}, TypeError, "option of sweep 'seed'; did you mean 'seeds'"),
    ],
)
def test_mistakes_are_found_before_any_run(monkeypatch, grid, options, error, message):
    monkeypatch.delattr(_sweep, "run_jobs")
    with pytest.raises(error, match=message):
        jaxal.sweep(PROBLEM, "hgpsal", grid, **options)


def test_a_black_box_gets_its_args_as_given():
    data = {"centre": [0.25]}

    def objective(x, given):
        assert given is data
        return abs(x[0] - given["centre"][0])

    box = jaxal.Problem(objective, lower=[0], upper=[1], traceable=False)
    found = jaxal.sweep(box, "hgpsal", {"crossover_rate": [0.5, 0.9]}, args=data, **OPTIONS)
    assert [result.x[0] for result in found.results] == pytest.approx([0.25, 0.25], abs=1e-2)


def test_a_sweep_cannot_be_traced():
    with pytest.raises(TypeError, match="vmap solve"):
        jax.jit(lambda: jaxal.sweep(PROBLEM, "hgpsal", GRID))()
