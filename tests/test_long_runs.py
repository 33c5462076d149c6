"""Progress, callbacks, limits and checkpoints, on both drivers.

`python tests/test_long_runs.py store` writes the stored checkpoint of a new format version.
"""

import dataclasses
import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxal
from jaxal import Status, _prepare
from jaxal._base.atomic import replacing
from jaxal._driver import bar, checkpoint, jobs, memory, shelf
from jaxal._result import archive

STORED = Path(__file__).parent / "data" / "checkpoint-1.jaxal"
METHOD = jaxal.methods.hgpsal(population_size=12)
ENDLESS = {
    "method": METHOD.replace(max_rounds=10**9),
    "max_evals": 2_000_000_000,
    "args": np.array([1.0, 9.0]),  # no point is feasible, so no run converges
}
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def objective(x, data):
    return -((x["a"] - data[0]) ** 2) - (x["b"] - 2) ** 2


def ineq(x, data):
    return x["a"] + x["b"] - 2 + data[1]


def make(objective=objective, upper=3.0):
    box = {"lower": {"a": -1.0, "b": 0.0}, "upper": {"a": 2.0, "b": upper}}
    return jaxal.Problem(objective, ineq=ineq, **box, maximize=True, name="[red]hill")


CALL = {"method": METHOD, "seeds": 3, "args": np.array([1.0, 0.0]), "max_evals": 3000, "history": True}


def solve(problem=None, **options):
    return jaxal.solve(problem or make(), **{**CALL, **options})


def stop_at(call):
    calls = itertools.count(1)
    return lambda _: next(calls) == call


def assert_same(one, other):
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.fixture(params=[{}, {"devices": 1}], ids=["cores", "vmap"])
def driver(request):
    return request.param


def test_callback_sees_the_best_so_far_and_changes_nothing(driver):
    seen, threads = [], set()
    result = solve(callback=lambda now: (seen.append(now), threads.add(threading.get_ident())), **driver)
    assert_same(result, solve(**driver))
    assert threads == {threading.get_ident()}
    assert (seen[0].nfev, seen[0].finished) == (3 * 12, 0)
    feasible = [now.fun for now in seen if now.feasible]
    assert feasible == sorted(feasible)
    last = seen[-1]
    assert (last.fun, last.x, last.violation) == (result.fun, result.x, result.violation)
    assert (last.nfev, last.finished, last.runs) == (result.runs.nfev.sum(), 3, 3)
    np.testing.assert_array_equal(result.history.fun[:, -1], result.runs.fun)
    with pytest.raises(dataclasses.FrozenInstanceError):
        last.fun = 0


@pytest.mark.parametrize("callback", [lambda _: True, lambda _: np.True_, lambda _: next(iter(()))])
def test_callback_stops_all_runs(driver, callback):
    result = solve(callback=callback, **driver)
    assert result.runs.status.tolist() == [Status.STOPPED] * 3
    assert result.runs.nfev.tolist() == [12] * 3


def test_time_limit_ends_runs_that_advance_by_turns(driver):
    result = solve(time_limit=0.3, **ENDLESS, **driver)
    assert result.runs.status.tolist() == [Status.TIME_LIMIT] * 3
    assert not result.success
    assert result.violation >= 6


def test_a_run_that_evaluated_nothing_says_so():
    result = solve(time_limit=0, workers=1)
    assert result.runs.nfev.tolist() == [12, 0, 0]
    assert np.isnan(result.runs.fun[1:]).all()
    assert not result.runs.feasible[1:].any()
    assert result.fun == result.runs.fun[0]


@posix
def test_ctrl_c_returns_the_best_so_far(driver, monkeypatch):
    def interrupt(shown, now):
        if now is not None and now.nfev:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(bar.Bar, "show", interrupt)
    before = threading.active_count()
    result = solve(progress=True, **ENDLESS, **driver)
    assert result.status == Status.INTERRUPTED
    np.testing.assert_allclose(result.fun, objective(result.x, ENDLESS["args"]))
    assert threading.active_count() <= before + 1  # rich ends its own thread a moment later


def test_bar_shows_only_when_asked_or_watched(driver, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(bar, "_LONG_SECONDS", 0)
    solve(**driver)
    assert capsys.readouterr() == ("", "")
    result = solve(progress=True, **driver)
    out, err = capsys.readouterr()
    assert not out
    assert "[red]hill" in err
    assert f"3/3 runs, best {result.fun:.8g}, violation" in err


def test_bar_appears_at_a_terminal_when_a_call_turns_out_long(capsys, monkeypatch):
    for name, value in {"TTY_COMPATIBLE": "1", "FORCE_COLOR": "1", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(bar, "_LONG_SECONDS", 0)
    with bar.Bar(None, "title", 3) as shown:
        shown._timer.join()
    assert "0/3 runs, compiling" in capsys.readouterr().err
    solve(progress=False)
    monkeypatch.setattr(bar, "_LONG_SECONDS", 1000)
    solve()
    assert capsys.readouterr().err == ""


def test_many_resumes_equal_one_unbroken_run(driver, tmp_path):
    path, used = tmp_path / "run", [0]
    for _ in range(3):
        used.append(solve(checkpoint=path, callback=stop_at(1), **driver).runs.nfev.sum())
    assert all(a < b for a, b in itertools.pairwise(used))
    assert_same(solve(checkpoint=path, **driver), solve(**driver))
    seen = []
    assert_same(solve(checkpoint=path, callback=seen.append, **driver), solve(**driver))
    assert [now.finished for now in seen] == [3]
    assert list(tmp_path.iterdir()) == [path]


def test_no_more_states_are_held_than_fit(driver, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "runs_at_once", lambda *_: 3)
    path = tmp_path / "run"
    stopped = solve(seeds=8, checkpoint=path, callback=stop_at(2), **driver)
    assert np.count_nonzero(stopped.runs.nfev) == 3
    result = solve(seeds=8, checkpoint=path, time_limit=1e6, **driver)
    assert_same(result, solve(seeds=8, **driver))
    np.testing.assert_array_equal(result.runs.x["a"][:3], solve(**driver).runs.x["a"])


@posix
@pytest.mark.slow
def test_a_killed_process_resumes_to_the_same_bits(tmp_path):
    path = tmp_path / "run"
    child = subprocess.run([sys.executable, __file__, "die", path], check=False)
    assert child.returncode == -signal.SIGKILL
    seen = []
    assert_same(solve(checkpoint=path, callback=seen.append), solve())
    assert seen[0].nfev > 10 * 3 * 12


def test_an_exception_in_the_callback_keeps_the_work(tmp_path):
    path = tmp_path / "run"
    with pytest.raises(ZeroDivisionError) as caught:
        solve(checkpoint=path, callback=lambda now: 1 / (now.nfev < 100))
    stored = archive.read(path, "checkpoint")[2]
    assert stored["runs.nfev"].sum() >= 100
    np.testing.assert_array_equal(caught.value.result.runs.fun, -stored["runs.fun"])


def test_a_full_disk_warns_once_and_the_solve_goes_on(tmp_path, monkeypatch):
    def full(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="run.jaxal cannot be written .No space left") as caught:
        result = solve(checkpoint=tmp_path / "run.jaxal", time_limit=1e6)
    assert len(caught) == 1
    assert_same(result, solve())
    assert list(tmp_path.iterdir()) == []


def test_the_draft_of_a_killed_write_is_removed(tmp_path):
    path, other = (tmp_path / ("[a]" * 20 + end) for end in "12")
    killed = replacing(path)
    killed.__enter__()
    with replacing(other):
        solve(checkpoint=path)
    assert set(tmp_path.iterdir()) == {path, other}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": make(lambda x, data: objective(x, data) * (1 + 1e-7))}, "what its functions compute"),
        ({"problem": make(upper=4.0)}, "bounds"),
        ({"method": METHOD.replace(crossover_rate=0.5)}, "method"),
        ({"method": "auto"}, "method"),
        ({"args": np.array([1.0, 1e-15])}, "args"),
        ({"seeds": [0, 1, 3]}, "seeds"),
        ({"key": np.array([0, 1], np.uint32)}, "key"),
        ({"x0": {"a": 0, "b": 1}}, "x0"),
        ({"max_evals": 2000}, "max_evals"),
        ({"ineq_tol": 1e-3}, "ineq_tol"),
        ({"target": -1}, "target"),
        ({"history": False}, "history"),
    ],
)
def test_a_checkpoint_of_another_call_is_refused_and_kept(tmp_path, change, message):
    path = tmp_path / "run"
    solve(checkpoint=path, callback=stop_at(1))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another call.*{message}"):
        solve(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_a_function_is_known_by_what_it_computes(tmp_path):
    path = tmp_path / "run"
    solve(checkpoint=path, callback=stop_at(1))
    job = _prepare.prepare(make(lambda x, data: 2 * objective(x, data) / 2), **CALL)
    file = checkpoint.Checkpoint(shelf.SolveFile(path, job), job)
    file.recognise(
        lambda x: np.hstack(job.plan.model.at(x, job.inputs.args)), lambda: pytest.fail("new file")
    )


def test_a_cut_off_or_foreign_file_is_refused(tmp_path):
    path = tmp_path / "run"
    for data, message in [(STORED.read_bytes()[:-50], "cut off"), (b"x,y\n1,2\n", "not a jaxal checkpoint")]:
        path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            solve(checkpoint=path)
        assert path.read_bytes() == data
    with pytest.raises(ValueError, match="no folder"):
        solve(checkpoint=tmp_path / "missing" / "run")


def test_the_stored_checkpoint_of_an_earlier_release_opens(tmp_path):
    path = shutil.copy(STORED, tmp_path)
    stored = archive.read(STORED, "checkpoint")[2]
    assert (stored["runs.status"] == Status.RUNNING).tolist() == [False, True, False]
    with pytest.warns(UserWarning, match="1 unfinished runs begin again"):
        early = solve(checkpoint=path, callback=stop_at(1))
    assert early.runs.nfev.tolist() == [stored["runs.nfev"][0], 12, stored["runs.nfev"][2]]
    assert np.all(early.runs.fun >= -stored["runs.fun"])
    result = solve(checkpoint=path)
    np.testing.assert_array_equal(result.runs.x["b"][::2], stored["runs.x"][::2, 1])
    assert result.runs.fun[1] >= -stored["runs.fun"][1]
    assert result.runs.feasible.all()


@pytest.mark.parametrize(("written", "seeds", "runs"), [(2, 3, 3), (4, None, 8)])
def test_a_stored_checkpoint_gives_its_answers(tmp_path, written, seeds, runs):
    path = shutil.copy(STORED.with_name(f"checkpoint-{written}.jaxal"), tmp_path)
    version, _, stored = archive.read(path, "checkpoint")
    result = solve(checkpoint=path, seeds=seeds, max_evals=400)
    assert (version, result.runs.nfev.tolist(), result.failures.count) == (written, [400] * runs, 0)
    np.testing.assert_array_equal(result.runs.fun, -stored["runs.fun"])
    np.testing.assert_array_equal(result.history.violation, stored["runs.history.violation"])


def test_jobs_of_one_plan_share_a_compilation(driver):
    calls = [
        {"args": np.array([centre, 0.0]), "seeds": seeds} for centre, seeds in [(1.0, [0, 1]), (-0.5, [2])]
    ]
    results = jobs.run_jobs([_prepare.prepare(make(), **{**CALL, **call}) for call in calls], **driver)
    assert [result.runs.seed.tolist() for result in results] == [[0, 1], [2]]
    np.testing.assert_allclose([result.fun for result in results], [-0.5, 0], atol=0.02)


def test_nothing_compiles_after_compile_job_whatever_the_seeds(caplog):
    jobs.compile_job(_prepare.prepare(make(), **CALL))
    with jax.log_compiles():
        few, many = solve(), solve(seeds=40, workers=1)
    assert not caplog.records
    np.testing.assert_array_equal(many.runs.fun[:3], few.runs.fun)


@pytest.mark.parametrize(
    "option", [{"progress": True}, {"callback": print}, {"time_limit": 0}, {"checkpoint": "a"}]
)
def test_host_options_are_refused_under_a_transformation(option):
    with pytest.raises(ValueError, match=f"transformation.*{next(iter(option))}"):
        jax.jit(lambda: solve(**option))()


@pytest.mark.parametrize(
    "option",
    [
        {"progress": print},
        {"callback": 1},
        {"time_limit": -1},
        {"time_limit": np.nan},
        {"checkpoint": 3},
        {"workers": map},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(option))}"):
        solve(**option)


def store():
    """Write a checkpoint with two finished runs and one under way, as if by an earlier release."""
    STORED.unlink(missing_ok=True)
    solve(checkpoint=STORED, callback=lambda now: now.nfev > 1000)
    _, header, midway = archive.read(STORED, "checkpoint")
    solve(checkpoint=STORED)
    version, _, arrays = archive.read(STORED, "checkpoint")
    for name, array in midway.items():
        if name.startswith("runs."):
            arrays[name] = np.stack([arrays[name][0], array[1], arrays[name][2]])
        elif name.startswith("state."):
            arrays[name] = array[1:2]
    archive.write(STORED, "checkpoint", version, header | {"fingerprint": "of an earlier layout"}, arrays)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1] == "store":
        store()
    else:
        checkpoint._LEAST_SECONDS, checkpoint._MOST_SHARE = 0, np.inf
        solve(
            checkpoint=sys.argv[2],
            callback=lambda now: now.nfev > 1000 and os.kill(os.getpid(), signal.SIGKILL),
        )


def test_a_checkpoint_goes_on_with_a_larger_budget(tmp_path):
    path, whole = tmp_path / "run", solve()
    short = solve(max_evals=1000, checkpoint=path, callback=lambda _: False)
    assert short.runs.status.tolist() == [Status.MAX_EVALS] * 3
    with np.load(path) as file:
        assert sorted(file["state.rows"]) == [0, 1, 2]
    resumed = solve(checkpoint=path)
    jax.tree.map(np.testing.assert_array_equal, resumed.runs, whole.runs)
    np.testing.assert_array_equal(resumed.history.nfev, whole.history.nfev)
    late = np.asarray(whole.history.nfev) > 1000
    np.testing.assert_array_equal(resumed.history.fun[:, late], whole.history.fun[:, late])
