"""Ask and tell. Nothing here compiles."""

import itertools
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxal
from jaxal import AskTell, Status
from jaxal._asktell import loop as front_door
from jaxal._result import archive

BOX = {"lower": [-2, -2], "upper": [3, 3]}
STORED = Path(__file__).parent / "data" / "journal-1.jaxal"


def model(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2, {"budget": x.sum() - 2}, None


def finish(loop, count=4, function=model, order=list):
    turns = []
    while not loop.done:
        trials = loop.ask(count)
        assert 0 < len(trials) <= count
        turns.append([trial.x for trial in trials])
        for trial in order(trials):
            loop.tell(trial, *function(trial.x))
    return turns


@pytest.fixture
def kept(tmp_path):
    return BOX | {"max_evals": 40, "checkpoint": tmp_path / "rig.jaxal"}


@pytest.mark.parametrize("more", [{}, {"x0": [0.0, 0.0], "integer": [True, False]}])
def test_one_at_a_time_is_solve_and_eight_take_a_third_of_the_turns(more):
    calls, options = [], {"max_evals": 1000, "history": True}
    problem = jaxal.Problem.from_model(lambda x: calls.append(x) or model(x), **BOX, **more, traceable=False)
    solved = jaxal.solve(problem, seeds=[3], **options)
    one, eight = (AskTell(**BOX, **more, **options, seed=3) for _ in range(2))
    assert_array_equal(np.concatenate(finish(one, 1)), calls)
    for field in ("x", "fun", "ineq", "multipliers", "nfev", "nit", "status", "history"):
        jax.tree.map(assert_array_equal, getattr(one.result, field), getattr(solved, field))
    turns = finish(eight, 8)
    assert 3 * len(turns) <= len(calls)
    assert len(np.unique(np.concatenate(turns), axis=0)) == eight.result.nfev
    assert eight.result.status == Status.CONVERGED
    assert_allclose(eight.result.fun, solved.fun, atol=1e-8)
    assert eight.ask(8) == []


def test_the_order_within_a_turn_does_not_matter():
    one, other = (finish(AskTell(**BOX, max_evals=50), 8, order=order) for order in (list, reversed))
    assert_array_equal(np.concatenate(one), np.concatenate(other))


def test_results_straggle_in_to_a_loop_that_is_reopened_each_time(kept):
    steady, rng, out = AskTell(**BOX, max_evals=40), np.random.default_rng(0), []
    while not steady.done:
        new = steady.ask(5 - len(out))
        jax.tree.map(assert_array_equal, AskTell(**kept).ask(5 - len(out)), new)
        out += new
        assert [trial.id for trial in AskTell(**kept).pending] == [trial.id for trial in out]
        trial = out.pop(rng.integers(len(out)))
        for loop in (steady, AskTell(**kept)):
            loop.tell(trial.id, *model(trial.x))
    result = AskTell(**kept | {"max_evals": None}).result
    assert (result.status, result.nfev, result.fun) == (Status.MAX_EVALS, 40, steady.result.fun)
    assert abs(result.fun - 0.5) < 1e-6
    assert [trial.id for trial in AskTell(**kept | {"max_evals": 42}).ask(8)] == [40, 41]


def test_it_waits_for_results_and_proposes_no_point_twice():
    loop = AskTell(**BOX)
    trials = loop.ask(1000)
    assert 8 < len({trial.x.tobytes() for trial in trials}) == len(trials) < 1000
    assert (loop.ask(), loop.done, loop.result.status, loop.result.nfev) == ([], False, Status.RUNNING, 0)


def test_loops_that_share_a_file_lose_no_result(kept):
    first = AskTell(**kept)
    trials = first.ask(8)
    loops = [AskTell(**kept) for _ in trials]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda loop, trial: loop.tell(trial, *model(trial.x)), loops, trials))
    assert (first.pending, first.result.nfev) == ([], 8)


def test_a_script_that_is_killed_while_it_writes_can_be_run_again(kept, monkeypatch):
    code = f"""
import os, signal, jax, jaxal
jax.config.update("jax_enable_x64", True)
loop = jaxal.AskTell(**{kept | {"checkpoint": str(kept["checkpoint"])}})
first, second, *_ = loop.ask(4)
loop.tell(first, 100.0, dict(budget=0.0))
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
loop.tell(second, 100.0, dict(budget=0.0))
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == -signal.SIGKILL
    loop, clock = AskTell(**kept), itertools.count(step=1e-3)
    assert [trial.id for trial in loop.pending] == [1, 2, 3]
    monkeypatch.setattr(front_door, "monotonic", lambda: next(clock))
    for _ in range(1000):
        for trial in loop.ask(4):
            loop.tell(trial, *model(trial.x))
    assert (loop.done, loop.result.nfev) == (True, 40)
    assert not list(kept["checkpoint"].parent.glob("*.tmp"))


def test_a_loop_that_sleeps_is_never_given_a_trial_twice(kept, monkeypatch):
    AskTell(**kept).ask(40)
    loop, clock = AskTell(**kept), itertools.count(step=0.1)
    monkeypatch.setattr(front_door, "monotonic", lambda: next(clock))
    assert not any(loop.ask(4) for _ in range(300))


@pytest.mark.parametrize(
    ("told", "error", "message"),
    [
        ((99, 1.0, {"budget": 0}), ValueError, "no trial has the id 99"),
        ((-1, 1.0, {"budget": 0}), ValueError, "no trial has the id -1"),
        ((0, 1.0, {"budget": 0}), ValueError, "trial 0 already has a result"),
        ((1, 1.0), ValueError, r"were 1 ineq \['budget'\] and 0 eq \[\] at first, but are 0 ineq"),
        ((1, 1.0, {"mass": 0}), ValueError, "mass"),
        ((1, (1.0, 0.0, None)), TypeError, "fun must be one real number"),
        (("1", 1.0, {"budget": 0}), TypeError, "its id as an int"),
        (([0, 4], 1.0, {"budget": 0}), ValueError, r"x\[1\] = 4.0, which is outside"),
        (([0, np.nan], 1.0, {"budget": 0}), ValueError, "nan"),
        (([0, 0, 0], 1.0, {"budget": 0}), ValueError, "shape"),
    ],
)
def test_a_mistake_changes_nothing(kept, told, error, message):
    loop = AskTell(**kept)
    loop.tell(loop.ask(2)[0], 1.0, {"budget": 0})
    before = kept["checkpoint"].read_bytes()
    with pytest.raises(error, match=message):
        loop.tell(*told)
    assert kept["checkpoint"].read_bytes() == before
    assert ([trial.id for trial in loop.pending], loop.result.nfev) == ([1], 1)


def test_a_full_disk_changes_nothing(kept, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    loop, twin = AskTell(**kept), AskTell(**BOX)
    loop.ask(2), twin.ask(2)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "write", full)
        for act in (loop.ask, lambda: loop.tell(0, 1.0)):
            with pytest.raises(OSError, match="No space"):
                act()
    jax.tree.map(assert_array_equal, (loop.ask(3), loop.pending), (twin.ask(3), twin.pending))


def test_the_file_of_another_loop_is_refused(kept):
    AskTell(**kept)
    with pytest.raises(ValueError, match="differs in upper and maximize"):
        AskTell(**kept | {"upper": 4, "maximize": True})


def test_failures_may_come_before_any_constraint_is_known():
    count = itertools.count()
    loop = AskTell(**BOX, max_evals=100)
    finish(loop, function=lambda x: (np.nan,) if next(count) < 10 or x[0] < -1 else model(x))
    assert abs(loop.result.fun - 0.5) < 1e-6
    hopeless = AskTell(**BOX, max_evals=20)
    finish(hopeless, function=lambda _: (np.nan,))
    assert hopeless.result.status == Status.NOT_FINITE


def test_an_earlier_measurement_leads_to_a_narrow_well(kept):
    def well(x):
        return (x @ x / 100 - np.exp(-1e4 * np.sum((x - 2) ** 2)),)

    loop, near = AskTell(**kept), np.array([2.005, 1.997])
    for _ in range(2):
        loop.tell(near, *well(near))
    with pytest.raises(ValueError, match="another result"):
        loop.tell(near, 0.0)
    finish(loop, 1, well)
    assert loop.result.nfev == 41
    assert_allclose(loop.result.x, 2, atol=1e-4)


def test_named_variables_and_a_maximum_make_a_normal_result(tmp_path):
    box = {"lower": {"rate": 1e-6, "layers": 1}, "upper": {"rate": 1, "layers": 9}}
    loop = AskTell(**box, log={"rate": True}, integer={"layers": True}, maximize=True, target=-1 - 1e-6)
    finish(
        loop,
        4,
        lambda x: (-((np.log10(x["rate"]) + 3) ** 2) - (x["layers"] - 5) ** 2, {"size": x["layers"] - 4}),
    )
    loop.result.save(tmp_path / "best.npz")
    result = jaxal.load(tmp_path / "best.npz")
    assert (result.status, result.x["layers"]) == (Status.TARGET_REACHED, 4)
    assert_allclose([result.fun, result.x["rate"]], [-1, 1e-3], rtol=1e-2)
    assert "size" in str(result)
    with pytest.raises(ValueError, match="off its grid"):
        loop.tell({"rate": 0.1, "layers": 2.5}, 0.0, {"size": 0})


@pytest.mark.parametrize(("upper", "points"), [([0, 0], 1), ([2, 1], 6)])
def test_a_small_grid_is_used_up(upper, points):
    loop = AskTell(lower=[0, 0], upper=upper, integer=True)
    finish(loop)
    assert loop.result.status == Status.CONVERGED
    assert loop.result.nfev <= points
    assert loop.result.fun == (5 if points == 1 else 1)


def test_a_search_that_cannot_be_repeated_goes_on_from_the_best_point(kept):
    path, loop = kept["checkpoint"], AskTell(**kept)
    for trial in loop.ask(8)[:6]:
        loop.tell(trial, *model(trial.x))
    version, header, arrays = archive.read(path, "journal")
    arrays["x"][0] = np.nextafter(arrays["x"][0], 0)
    archive.write(path, "journal", version, header, arrays)
    loop = AskTell(**kept)
    with pytest.warns(UserWarning, match="cannot be repeated"):
        loop.ask(2)
    loop = AskTell(**kept)
    for trial in loop.pending:
        loop.tell(trial, *model(trial.x))
    finish(loop)
    result = AskTell(**kept).result
    assert result.nfev == 40
    assert abs(result.fun - 0.5) < 1e-6


@pytest.mark.filterwarnings("ignore:the checkpoint's search cannot be repeated")
def test_a_journal_of_version_1_opens_whole(kept):
    shutil.copy(STORED, kept["checkpoint"])
    loop = AskTell(**kept)
    assert [trial.id for trial in loop.pending] == [7, 8]
    assert loop.result.nfev == 7
    assert_allclose([loop.result.fun, *loop.result.x], [0.6249765, 0.2500235, 1.7499765], rtol=1e-7)
    for trial in loop.pending:
        loop.tell(trial, *model(trial.x))
    finish(loop)
    assert abs(loop.result.fun - 0.5) < 1e-6
