"""The batch that Python drives on accelerators: its places change hands, and its data stays where it is."""

import dataclasses
import itertools
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxal
from jaxal import Status
from jaxal._backends import batch
from jaxal._driver import checkpoint, compiled, device_table, jobs, memory, threads
from jaxal._prepare import prepare

PLACES, VARIABLES = 3, 6
STANDING = 4 + 4 + 8 + 8 + 1  # the bytes of a run's status, evaluations, objective, violation and feasibility
PROBLEM = jaxal.Problem(
    lambda x: x @ x, ineq=lambda x: 0.5 - x[0], lower=-2.0, upper=np.full(VARIABLES, 2.0), name="bowl"
)
METHOD = jaxal.methods.hgpsal(population_size=10, local=None)
# With a target the runs differ in length, and some spend their budget.
CALL = {"seeds": 9, "max_evals": 600, "target": 0.6, "history": True, "devices": 1}


def solve(method=METHOD, **options):
    return jaxal.solve(PROBLEM, method, **CALL | options)


def assert_same(one, other):
    jax.tree.map(assert_array_equal, one, other)


@dataclasses.dataclass
class Remote:
    """An array as an accelerator holds it: the host can read it only by a copy, which is counted."""

    array: jax.Array
    copies: list

    @property
    def nbytes(self):
        return self.array.nbytes

    def __array__(self, *_, **__):
        self.copies.append(self.nbytes)
        return np.asarray(self.array)


@dataclasses.dataclass
class Traffic:
    controls: list = dataclasses.field(default_factory=list)  # of each segment
    copies: list = dataclasses.field(default_factory=list)  # the bytes of each copy to the host
    before: list = dataclasses.field(default_factory=list)  # their sum when each segment began
    programs: list = dataclasses.field(default_factory=list)


@pytest.fixture(autouse=True)
def traffic(monkeypatch):
    """Three places, segments of one step, and a record of all that passes between host and device."""
    seen, build = Traffic(), batch.program

    def remote(function):
        def call(*arguments):
            results = function(*jax.tree.map(lambda a: a.array if isinstance(a, Remote) else a, arguments))
            return jax.tree.map(lambda array: Remote(array, seen.copies), results)

        return call

    def program(*arguments):
        seen.programs.append(real := build(*arguments))

        def call(inputs, state, control):
            seen.controls.append(control)
            seen.before.append(sum(seen.copies))
            return remote(real.call)(inputs, state, control)

        return dataclasses.replace(real, call=call, take=remote(real.take), put=remote(real.put), pace=1)

    monkeypatch.setattr(batch, "program", program)
    monkeypatch.setattr(memory, "runs_at_once", lambda *_: PLACES)
    monkeypatch.setattr(threads, "SEGMENT_SECONDS", 1e-4)
    return seen


def outcome_bytes(traffic):
    return sum(rows.nbytes for rows in traffic.programs[0].segment.outcome.zeros())


def places_of(traffic):
    """The place in which each seed began."""
    new = ((place, row) for control in traffic.controls for place, row in enumerate(control.tolist()))
    return {seed: place for place, (seed, is_new, pause, _) in new if is_new and pause}


@pytest.mark.parametrize("progress", [False, True])
def test_only_each_runs_standing_is_copied_between_segments(traffic, progress):
    solve(progress=progress)
    assert len(traffic.before) > 30
    assert set(np.diff(traffic.before)) == {PLACES * STANDING}
    at_the_end = sum(traffic.copies) - len(traffic.before) * PLACES * STANDING
    assert 9 <= at_the_end / outcome_bytes(traffic) < 2 * 9


def test_a_callback_costs_one_outcome_a_segment_and_gets_the_best_point(traffic):
    seen = []
    result = solve(callback=seen.append)
    assert np.median(np.diff(traffic.before)) <= PLACES * STANDING + outcome_bytes(traffic)
    assert [now.x @ now.x for now in seen] == pytest.approx([now.fun for now in seen], rel=1e-12)
    assert_array_equal(pickle.loads(pickle.dumps(seen[-1])).x, result.x)
    assert_same(result, solve())


def test_a_callback_may_ask_for_all_runs():
    seen = []
    result = solve(callback=lambda now: seen.append(now._outcomes.best.x))
    assert_array_equal(seen[-1], result.runs.x)
    assert_same(result, solve())


def test_waiting_seeds_take_the_places_of_ended_runs_while_a_straggler_goes_on(traffic):
    budgets = [2000, *[50] * 8]
    calls = [{"seeds": [seed], "max_evals": budget, "history": True} for seed, budget in enumerate(budgets)]
    results = jobs.run_jobs([prepare(PROBLEM, METHOD, **call) for call in calls], devices=1)
    assert [int(result.nfev) for result in results] == pytest.approx(budgets, abs=10)
    assert places_of(traffic) == {0: 0} | {seed: 2 - seed % 2 for seed in range(1, 9)}
    starts = [control for control in traffic.controls if control[:, 1:3].all(axis=1).any()]
    # Each handover fills both places, after twice the 50 evaluations that their runs took.
    assert [int(control[0, 2]) for control in starts] == pytest.approx([0, 100, 200, 300], abs=35)


def test_runs_of_like_length_begin_together(traffic):
    solve(target=None, max_evals=100)
    starts = [control[:, 1:3].all(axis=1).sum() for control in traffic.controls]
    assert [count for count in starts if count] == [PLACES] * 3


def test_a_run_does_not_depend_on_its_place_or_its_neighbours(traffic):
    forwards, first = solve(), places_of(traffic)
    traffic.controls.clear()
    backwards = solve(seeds=list(range(9))[::-1])
    assert places_of(traffic) != first
    assert {Status.TARGET_REACHED, Status.MAX_EVALS} <= set(forwards.runs.status.tolist())
    assert_same(jax.tree.map(lambda rows: rows[::-1], backwards.runs), forwards.runs)
    assert_array_equal(backwards.history.fun[::-1], forwards.history.fun)


def test_outcomes_that_would_crowd_the_device_are_fetched_early(traffic, monkeypatch):
    monkeypatch.setattr(device_table, "_MOST_ASIDE", 0)
    early = solve()
    assert max(np.diff(traffic.before)) > outcome_bytes(traffic)
    monkeypatch.setattr(device_table, "_MOST_ASIDE", np.inf)
    assert_same(early, solve())


def test_a_batch_is_no_wider_than_fills_the_device(traffic, monkeypatch):
    monkeypatch.setattr(memory, "runs_at_once", lambda *_: 10**6)
    monkeypatch.setattr(compiled, "_FULL_RUNS", PLACES)
    monkeypatch.setattr(compiled, "_FULL_BYTES", 1)
    solve()
    assert traffic.programs[0].width == PLACES


@pytest.mark.parametrize("segments", [1, 25, 70])
def test_a_checkpoint_holds_the_ended_the_running_and_the_waiting(tmp_path, segments):
    calls = itertools.count(1)
    stopped = solve(checkpoint=tmp_path / "run", callback=lambda _: next(calls) == segments)
    assert Status.STOPPED in stopped.runs.status.tolist()
    assert_same(solve(checkpoint=tmp_path / "run"), solve())


def test_more_stored_states_than_places_go_on_with_a_larger_budget(tmp_path, traffic, monkeypatch):
    monkeypatch.setattr(checkpoint, "_LEAST_SECONDS", 0)
    short = solve(checkpoint=tmp_path / "run", max_evals=100)
    assert short.runs.status.tolist().count(Status.MAX_EVALS) > PLACES
    traffic.controls.clear()
    resumed = solve(checkpoint=tmp_path / "run")
    assert places_of(traffic) == {}
    assert_same(resumed.runs, solve().runs)


def test_a_sweeps_settings_share_the_places_and_all_other_inputs(traffic):
    rates = [0.2, 0.5, 0.9]
    swept = jaxal.sweep(PROBLEM, METHOD, {"crossover_rate": rates}, **CALL | {"seeds": 2})
    (program,) = traffic.programs
    inputs = program.segment.inputs
    assert [shape.size for shape in itertools.compress(inputs.shapes, inputs.varies)] == [1]
    assert traffic.controls[0][:, 3].tolist() == [0, 0, 1]
    for rate, result in zip(rates, swept.results, strict=True):
        alone = solve(METHOD.replace(crossover_rate=rate), seeds=3).runs
        assert_array_equal(result.runs.nfev, alone.nfev[:2])
        np.testing.assert_allclose(result.runs.x, alone.x[:2], rtol=1e-9)
