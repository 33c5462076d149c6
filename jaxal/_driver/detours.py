"""A detour through CMA-ES, for a run whose local searches keep ending at new optima.

Such a landscape has more optima than any number of searches could try. Each run is looked at once, at a fixed
count of evaluations. If it is rugged, its ledger goes to a second program, which is compiled only then, and
makes restarts of growing size for as long as they pay. Then the run takes its ledger back and goes on, with a
polish if its best point is new.

To the table all this is one long segment, so no state and no file knows of it. A detour that is stopped shows
its best point, but leaves the run at its last pause, from which it goes on as if unbroken.
"""

import functools
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxal._backends.batch import Batch
from jaxal._backends.packing import Packing
from jaxal._backends.segment import Buffers, Program
from jaxal._base.pytree import split, write_rows
from jaxal._blackbox.server import BlackBox
from jaxal._driver.run_table import RUNNING, RunTable
from jaxal._driver.threads import next_pace
from jaxal._driver.watch import Watch
from jaxal._result.job import Job
from jaxal._run.loop import NEVER
from jaxal._run.ranking import better
from jaxal._run.state import SAMPLE, START, Outline, State
from jaxal.methods._choice import treats_constraints
from jaxal.methods._rugged import detour_budget, detour_count, is_rugged

_NEW, _PAUSE = 1, 2  # columns of a program's control
_PLAIN = Outline(single_search=False, x0_first=False, in_step=False, polish=False, check=False, split=False)


class _Second(NamedTuple):
    program: Program
    inputs: list[Buffers]  # packed, for each job
    room: threading.Semaphore  # a thread waits here while other detours fill the memory


class Detours:
    """Stands between a table and its program.

    Args:
        owners: The job of each run, by its index.
        build: From jobs to their program, which is as wide as the table's, and how many calls of it fit in
            memory at once; None if not even one does.
    """

    def __init__(
        self,
        jobs: Sequence[Job],
        owners: np.ndarray,
        build: Callable[[list[Job]], tuple[Program, int] | None],
        watch: Watch,
        box: BlackBox | None,
    ) -> None:
        self._jobs, self._owners, self._build, self._watch, self._box = jobs, owners, build, watch, box
        self._count, self._lock = detour_count(jobs[0].inputs.space.size), threading.Lock()

    def call(self, table: RunTable, rows: Any, inputs: Buffers, before: Buffers, control: np.ndarray) -> Any:
        """`Program.call` for the runs in these `rows` of the table; a free slot has any row, and no pause."""
        program = table.program
        is_due = (control[:, _PAUSE] >= self._count) & (table.outcomes.nfev[rows] < self._count)
        if not is_due.any():
            return program.call(inputs, before, control)
        control[is_due, _PAUSE] = self._count
        results = program.call(inputs, before, control)
        is_due &= _counts(program.segment.outcome, results[1]) >= self._count
        if not is_due.any() or self._has_skipped(rows):
            return results
        buffers, outcome = _on_host(results[0]), program.segment.outcome.unpack(_on_host(results[1]))
        state = program.segment.state.unpack(buffers)
        is_due &= (outcome.status == RUNNING) & is_rugged(state)
        if not is_due.any():
            return results
        with self._lock:
            second = self._second
        if second is None:
            return results

        control[:, _PAUSE] = 0
        with second.room:
            ended, found = self._run(second, table, np.asarray(rows), state, is_due, control.copy())
        if self._has_skipped(rows):  # the table knows what to make of that
            return before, found
        if ended is None:
            return program.call(inputs, before, control)
        self._take_back(state, ended, is_due)
        control[:, _NEW] = False
        return program.call(inputs, buffers, control)

    def _has_skipped(self, rows: Any) -> bool:
        return self._box is not None and self._box.has_skipped(rows[0])

    @functools.cached_property
    def _second(self) -> _Second | None:
        """The caller holds the lock."""
        jobs = list(map(_second_job, self._jobs))
        with self._watch.compiling():
            built = self._build(jobs)
        if built is None:
            return None
        program, at_once = built
        inputs = [program.segment.inputs.pack(job.inputs, np) for job in jobs]
        return _Second(program, inputs, threading.Semaphore(at_once))

    def _run(
        self,
        second: _Second,
        table: RunTable,
        rows: np.ndarray,
        first: State,
        is_due: np.ndarray,
        control: np.ndarray,
    ) -> tuple[State | None, Buffers]:
        """The second program's states at their end, or None if they were stopped; and its last outcomes."""
        program, inputs, segment = second.program, second.inputs, second.program.segment
        placed = program.place(inputs if isinstance(program, Batch) else [inputs[self._owners[rows[0]]]])
        control[:, _NEW] = True
        buffers = _on_host(program.call(placed, segment.state.zeros(len(rows)), control)[0])
        state = segment.state.unpack(buffers)
        _copy(_shared(state), _shared(first), is_due)
        _copy((state.anchor, state.draws), (first.anchor, first.draws), is_due)
        control[:, _NEW], used, pace = False, first.ledger.nfev.astype(np.int64), 1
        while True:
            began, control[is_due, _PAUSE] = time.perf_counter(), np.minimum(used[is_due] + pace, NEVER)
            buffers, found, *_ = program.call(placed, buffers, control)
            outcome = segment.outcome.unpack(_on_host(found))
            pace = next_pace(pace, np.max((outcome.nfev - used)[is_due]), time.perf_counter() - began)
            used = outcome.nfev.astype(np.int64)
            if self._has_skipped(rows):
                return None, found
            for slot in np.flatnonzero(is_due).tolist():
                table.show(rows.item(slot), jax.tree.map(lambda rows, slot=slot: rows[slot], outcome))
            if RUNNING not in outcome.status[is_due]:
                return segment.state.unpack(_on_host(buffers)), found
            if self._watch.must_stop():
                return None, found

    def _take_back(self, state: State, ended: State, is_due: np.ndarray) -> None:
        """Write the detours' ledgers into the runs' states. A new best point ends the search under way."""
        job, is_new = self._jobs[0], is_due & better(ended.ledger.best, state.ledger.best)
        _copy(_shared(state), _shared(ended), is_due)
        if job.plan.outline.in_step:  # the first place to fall free takes the polish
            write_rows((state.phase, state.searches, state.local.is_polishing), is_new, (SAMPLE, 0, False))
        elif treats_constraints(job.method.local):
            write_rows((state.phase, state.searches), is_new, (START, job.method.starts))


def _second_job(job: Job) -> Job:
    method, inputs = job.choice.detour, job.inputs
    assert method is not None
    numbers, parts = split((method, None), inputs.space.dtype, cast=True)
    budget = detour_budget(inputs.max_evals, inputs.space.size, in_step=job.plan.outline.in_step)
    inputs = inputs._replace(parts=numbers, max_evals=budget, multipliers=None)
    return job._replace(
        choice=job.choice._replace(method=method),
        plan=job.plan._replace(parts=parts, outline=_PLAIN),
        inputs=inputs.complete(job.plan.model),
    )


def _shared(state: State) -> tuple[Any, ...]:
    """What passes between the programs. Each has a merit, and so a leader, of its own."""
    ledger = state.ledger
    return ledger.best, ledger.nfev, ledger.njev, ledger.history, ledger.failed


def _copy(target: Any, source: Any, slots: np.ndarray) -> None:
    write_rows(target, slots, jax.tree.map(lambda rows: rows[slots], source))


def _on_host(buffers: Buffers) -> Buffers:
    return [np.array(buffer) for buffer in buffers]


def _counts(packing: Packing, outcomes: Buffers) -> np.ndarray:
    """`Outcome.nfev` alone. Most runs come this way, and to unpack the rest would show in a short solve."""
    buffer, column = _place_of_counts(packing)
    return np.asarray(outcomes[buffer])[:, column]


@functools.lru_cache(maxsize=16)
def _place_of_counts(packing: Packing) -> tuple[int, int]:
    buffers = packing.zeros(1)
    packing.unpack(buffers).nfev[:] = 1
    return next((index, int(rows.argmax())) for index, rows in enumerate(buffers) if rows.any())
