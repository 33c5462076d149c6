"""`jaxal.sweep`."""

import csv
import dataclasses
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxal
from jaxal import _sweep, methods
from jaxal._driver import shelf
from jaxal._result import archive

PROBLEM = jaxal.problems.get("g24")
GRID = {"crossover_rate": np.array([0.25, 0.5, 0.75]), "population_size": [10, 16]}
OPTIONS = {"seeds": 3, "max_evals": 400}
STORED = Path(__file__).parent / "data" / "sweep-checkpoint-1.jaxal"


def distance(x, data):
    return jnp.sum((x - data["points"].mean(axis=0)) ** 2)


NEAREST = jaxal.Problem(distance, lower=[-2.0, -2.0], upper=2.0)
PLAIN = methods.hgpsal(population_size=10, local=None)
DATA = [{"points": np.array(each)} for each in ([[1.0, 0.5]], [[0.0, 1.0], [-1.0, 1.0]], [[-1.0, 0.0]])]
DATA_GRID = {"args": DATA, "crossover_rate": [0.5, 0.9]}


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
    assert found.at(population=genetic(size=10)) is found.results[0]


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
        (GRID, {"callback": print}, TypeError, "callback belongs to a single solve"),
        (GRID, {"time_limit": -1}, ValueError, "number of seconds"),
        (GRID, {"checkpoint": 1}, TypeError, "path of a file"),
        ({"args": {"a": [1, 2]}}, {}, TypeError, "args as one dict; give a list"),
        ({"args": np.array(0.5)}, {}, TypeError, "list of values"),
        ({"args": [1.0]}, {"args": 2.0}, TypeError, "give it once"),
        ({"args": [object()]}, {}, TypeError, r'(?s)cannot look into.*grid\["args"\]\[0\]'),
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


@pytest.fixture(scope="module")
def over_data():
    return jaxal.sweep(NEAREST, PLAIN, DATA_GRID, **OPTIONS)


def test_each_set_of_data_has_the_result_of_its_own_solve(over_data):
    assert len(over_data) == 6
    for setting, result in over_data:
        method, data = PLAIN.replace(crossover_rate=setting["crossover_rate"]), setting["args"]
        jax.tree.map(assert_array_equal, result, jaxal.solve(NEAREST, method, args=data, **OPTIONS))
        np.testing.assert_allclose(result.x, data["points"].mean(axis=0), atol=0.1)


def test_data_of_one_shape_share_a_batch(monkeypatch, over_data):
    batches = []
    monkeypatch.setattr(
        _sweep, "run_jobs", lambda jobs, **_: batches.append(len(jobs)) or over_data.results[: len(jobs)]
    )
    jaxal.sweep(NEAREST, PLAIN, DATA_GRID, **OPTIONS)
    assert batches == [4, 2]


def test_data_of_one_shape_are_planned_once(monkeypatch, over_data):
    planned, prepare = [], _sweep.prepare
    monkeypatch.setattr(_sweep, "prepare", lambda *a, **k: planned.append(k["args"]) or prepare(*a, **k))
    found = jaxal.sweep(NEAREST, PLAIN, {"args": [DATA[0], DATA[2], DATA[0]]}, **OPTIONS)
    assert planned == [DATA[0]]
    jax.tree.map(assert_array_equal, found.results[1], jaxal.solve(NEAREST, PLAIN, args=DATA[2], **OPTIONS))


def test_data_are_found_by_value_or_by_number_and_shown_by_number(over_data, tmp_path):
    for data in (DATA[1], jax.tree.map(jnp.array, DATA[1]), 1):
        assert over_data.at(args=data, crossover_rate=0.9) is over_data.results[3]
    for other in (3, None, {"points": np.zeros((5, 2))}, {"other": 1}, [1.0, 0.5]):
        with pytest.raises(KeyError, match="0 settings"):
            over_data.at(args=other)
    assert [line.split()[0] for line in str(over_data).splitlines()] == ["args", *"001122"]
    over_data.to_csv(tmp_path / "sweep.csv")
    rows = csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())
    assert [row["args"] for row in rows] == [*"001122"]


@pytest.mark.parametrize(("convert", "count"), [(jnp.asarray, 2), (np.asarray, 1 + len(DATA))])
def test_x0_may_be_a_function_of_the_data_and_is_traced_once_for_each_shape(convert, count):
    calls = []

    def guess(data):
        calls.append(data)
        return convert(data["points"]).mean(axis=0)

    found = jaxal.sweep(NEAREST, PLAIN, {"args": DATA}, x0=guess, **OPTIONS)
    assert [result.fun for result in found.results] == [0, 0, 0]
    assert len(calls) == count


def test_an_array_gives_its_rows_and_numbers_are_their_own_labels():
    box = jaxal.Problem(lambda x, a: abs(x[0] - np.sum(a)), lower=[0], upper=[1], traceable=False)
    rows, options = jnp.array([[0.25, 0], [0.25, 0.5]]), {"seeds": 1, "max_evals": 100}
    found = jaxal.sweep(box, "hgpsal", {"args": rows}, **options)
    assert found.at(args=rows[1]) is found.at(args=[0.25, 0.5]) is found.results[1]
    assert [result.x[0] for result in found.results] == pytest.approx([0.25, 0.75], abs=0.05)
    found = jaxal.sweep(box, "hgpsal", {"args": rows.sum(axis=1)}, **options)
    assert [line.split()[0] for line in str(found).splitlines()] == ["args", "0.25", "0.75"]
    assert found.at(args=0.75) is found.results[1]


@dataclasses.dataclass
class Floors:
    heights: np.ndarray


def test_a_black_box_may_have_other_constraints_for_other_data(tmp_path):
    calls = []
    box = jaxal.Problem(
        lambda x, _: calls.append(x) or x[0],
        lower=[0],
        upper=[1],
        ineq=lambda x, a: a.heights - x[0],
        traceable=False,
    )
    grid = {"args": [Floors(np.array([0.1, 0.2])), Floors(np.array([0.5, 0.1, 0.3]))]}
    assert _sweep._batches([_sweep._job(box, PLAIN, {"args": a}, {}) for a in grid["args"]], [0, 1]) == [
        [0],
        [1],
    ]
    options = {"seeds": 1, "max_evals": 12, "checkpoint": tmp_path / "sweep"}
    found = jaxal.sweep(box, "auto", grid, **options)
    assert [found.at(args=data).x[0] for data in grid["args"]] == pytest.approx([0.2, 0.5], abs=1e-2)
    calls.clear()
    jax.tree.map(assert_array_equal, found.results, jaxal.sweep(box, "auto", grid, **options).results)
    assert len(calls) == 2  # by which the function is recognised


def test_a_time_limit_is_for_all_batches_together(monkeypatch):
    def slow(jobs, *, clock, **options):
        results = run_jobs(jobs, clock=clock, **options)
        clock.elapsed += 1000
        return results

    run_jobs = _sweep.run_jobs
    monkeypatch.setattr(_sweep, "run_jobs", slow)
    found = jaxal.sweep(NEAREST, PLAIN, {"args": DATA}, time_limit=1000, **OPTIONS)
    assert [jaxal.Status.TIME_LIMIT in each.runs.status for each in found.results] == [False, True, False]


def test_a_stopped_sweep_goes_on_from_its_checkpoint(over_data, tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path / "sweep", "workers": 1}
    cut = jaxal.sweep(NEAREST, PLAIN, DATA_GRID, time_limit=0, **options)
    assert cut.results[0].status == jaxal.Status.TIME_LIMIT
    assert str(cut).endswith("Of 6 settings, 1 unfinished and 5 not begun.")
    again = jaxal.sweep(NEAREST, PLAIN, DATA_GRID, time_limit=0, **options)
    assert again.results[0].nfev > cut.results[0].nfev
    for limit in (None, 0):  # the second time all answers are the file's
        resumed = jaxal.sweep(NEAREST, PLAIN, DATA_GRID, time_limit=limit, **options)
        jax.tree.map(assert_array_equal, resumed.results, over_data.results)


@pytest.mark.parametrize(
    ("problem", "grid", "options", "message"),
    [
        (NEAREST, {"args": DATA[::-1]}, {}, "differs in args;"),
        (NEAREST, {"args": DATA[:2]}, {}, "differs in grid;"),
        (NEAREST, {"crossover_rate": [0.5, 0.8]}, {}, "differs in method;"),
        (NEAREST, {}, {"max_evals": 500}, "differs in max_evals;"),
        (
            jaxal.Problem(lambda x, a: 2 * distance(x, a), lower=[-2.0, -2.0], upper=2.0),
            {},
            {},
            "functions compute",
        ),
    ],
)
def test_the_file_of_another_sweep_is_refused(tmp_path, problem, grid, options, message):
    path = Path(shutil.copy(STORED, tmp_path))
    with pytest.raises(ValueError, match=message):
        jaxal.sweep(problem, PLAIN, DATA_GRID | grid, checkpoint=path, **OPTIONS | options)
    assert path.read_bytes() == STORED.read_bytes()


def test_the_files_of_solves_and_of_sweeps_are_told_apart(tmp_path):
    with pytest.raises(ValueError, match="is a jaxal sweep checkpoint, not a checkpoint"):
        jaxal.solve(NEAREST, PLAIN, args=DATA[0], checkpoint=shutil.copy(STORED, tmp_path))
    path = shutil.copy(STORED.with_name("checkpoint-2.jaxal"), tmp_path)
    with pytest.raises(ValueError, match="is a jaxal checkpoint, not a sweep checkpoint"):
        jaxal.sweep(NEAREST, PLAIN, DATA_GRID, checkpoint=path)


def test_the_stored_checkpoint_of_version_1_opens(tmp_path):
    """It holds the first batch, finished, of the sweep over `DATA_GRID`."""
    version, _, stored = archive.read(STORED, shelf.SweepFile.KIND)
    assert version == 1
    found = jaxal.sweep(
        NEAREST, PLAIN, DATA_GRID, checkpoint=shutil.copy(STORED, tmp_path), time_limit=0, **OPTIONS
    )
    kept = [found.at(args=data, crossover_rate=rate).runs.x for data in (0, 2) for rate in (0.5, 0.9)]
    assert_array_equal(np.concatenate(kept), stored["0/runs.x"])
    assert found.at(args=1, crossover_rate=0.5).status == jaxal.Status.TIME_LIMIT
