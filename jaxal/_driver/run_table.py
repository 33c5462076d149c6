"""The host's record of a call's runs: where each stands, and the states of those under way."""

import abc
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxal._backends.segment import Buffers, Program
from jaxal._base.pytree import write_rows
from jaxal._run import agreement
from jaxal._run.loop import NEVER
from jaxal._run.ranking import better
from jaxal._run.state import Outcome
from jaxal._run.status import Status

RUNNING = Status.RUNNING.value
SHORT_OF_BUDGET = (Status.MAX_EVALS, Status.INFEASIBLE, Status.NOT_FINITE)  # how a run that spent it may end


class RunTable(abc.ABC):
    """Runs in blocks, each of which one call of the program advances. A subclass says what a block is.

    Threads may advance different blocks while another reads.

    Attributes:
        outcomes: Each run's outcome at its last pause, as NumPy arrays. Once runs advance, read `so_far`.
        begun: Whether each run has a state.
        states: By its row, the state of each unfinished run that the host holds, with a leading axis of 1.
        last_pauses: For a checkpoint, the state of each run that a larger budget might take further, in the
            same form. It is that of the pause before the end, which the budget had not yet touched.
        tally: Of each job, if its runs stop together.
        pauses: The count at which each run must wait for the others.
        detours: What stands for the program's call, if runs may leave the program for a while.
    """

    def __init__(self, program: Program, runs: int, x0: np.ndarray) -> None:
        self.program, self.begun = program, np.zeros(runs, bool)
        self._buffers = program.segment.outcome.zeros(runs)
        self.outcomes: Outcome = program.segment.outcome.unpack(self._buffers)
        self.outcomes.best.x[:] = x0
        self.outcomes.best.fun[:] = self.outcomes.best.violation[:] = np.inf
        if (history := self.outcomes.history) is not None:
            history.fun[:] = history.violation[:] = np.inf
        self.states: dict[int, Buffers] = {}
        self.last_pauses: dict[int, Buffers] | None = None
        self.tally: agreement.Tally | None = None
        self.pauses = np.full(runs, NEVER)
        self.detours: Callable[..., Any] | None = None
        self._abandoned: dict[int, Outcome] = {}
        self._earlier: Outcome | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self.begun)

    @abc.abstractmethod
    def unfinished(self) -> list[int]:
        """The blocks in which a run is due."""

    @abc.abstractmethod
    def is_running(self, block: int) -> bool:
        """Whether the block is among them."""

    @abc.abstractmethod
    def used(self, block: int) -> int:
        """The most evaluations that a run of the block has made."""

    @abc.abstractmethod
    def advance(self, block: int, evaluations: int) -> int | None:
        """Make about so many more evaluations in each run. Return the most made, or None if cut short."""

    @abc.abstractmethod
    def _put_states(self, states: dict[int, Buffers]) -> None:
        """Replace the states of these runs, which are under way. The caller holds the lock."""

    def _call(self, rows: Any, *arguments: Any) -> Any:
        """A segment of the runs in these rows."""
        return self.detours(self, rows, *arguments) if self.detours else self.program.call(*arguments)

    def show(self, row: int, outcome: Outcome) -> None:
        """Report what a run has found since its last pause, until it has made as many evaluations itself."""
        self._abandoned[row] = outcome

    def _are_due(self) -> Any:
        """The mask of the runs that have neither ended nor reached their pause."""
        return (self.outcomes.status == RUNNING) & (~self.begun | (self.outcomes.nfev < self.pauses))

    def share_stop(self, tally: agreement.Tally) -> None:
        """Have the runs of each job, which lie together and all fit at once, go by its `tally`."""
        self.tally, self.pauses = tally, agreement.pauses(tally, len(self) // len(tally.mark)).ravel()

    def confer(self) -> None:
        """If all runs stand at their pauses, end them or move the pauses on."""
        while (tally := self.tally) is not None and RUNNING in self.outcomes.status and not self.unfinished():
            with self._lock:
                self._fetch_outcomes()
                jobs, runs = len(tally.mark), len(self) // len(tally.mark)
                by_job = [rows.reshape(jobs, runs, *rows.shape[1:]) for rows in self._buffers]
                later, status = agreement.weigh(tally, self.program.segment.outcome.unpack(by_job))
                self.outcomes.status[:] = status.ravel()
                self.states = {row: s for row, s in self.states.items() if status.flat[row] == RUNNING}
                for job in np.flatnonzero(agreement.is_handed_on(tally, later, status)).tolist():
                    self._pass_on(job * runs, runs)
                self.share_stop(later)

    def _pass_on(self, first: int, runs: int) -> None:
        packing, held = self.program.segment.state, self._held_states()
        states = {
            row: packing.unpack([np.asarray(rows)[0] for rows in held[row]])
            for row in range(first, first + runs)
            if row in held
        }
        heirs = {row: agreement.inherit(states[row], states[first]) for row in states.keys() - {first}}
        self._put_states({row: [b[None] for b in packing.pack(heir, np)] for row, heir in heirs.items()})

    def longest_segment(self) -> int:
        """The evaluations beyond which a segment would leave the hardware idle."""
        return NEVER

    def _fetch_outcomes(self) -> None:  # noqa: B027  (the host may hold them all)
        """Bring `outcomes` up to date. The caller holds the lock."""

    def _held_states(self) -> dict[int, Buffers]:
        """The states of all runs under way. The caller holds the lock."""
        return dict(self.states)

    def begin_at(self, outcomes: Outcome) -> None:
        """Take over what an earlier search has found for each run."""
        write_rows(self.outcomes, slice(None), outcomes)

    def restart(self, rows: np.ndarray) -> None:
        """Begin these runs again, without losing the best point that each has now."""
        self._earlier = jax.tree.map(np.copy, self.outcomes)
        self.outcomes.nfev[rows] = self.outcomes.njev[rows] = self.outcomes.nit[rows] = 0

    def snapshot(self) -> tuple[Outcome, dict[int, Buffers]]:
        """The outcomes at the runs' last pauses, and by row the states from which runs could go on."""
        with self._lock:
            self._fetch_outcomes()
            buffers, states = self._copied(), (self.last_pauses or {}) | self._held_states()
        return self.program.segment.outcome.unpack(buffers), states

    def report(self, ending: Status = Status.RUNNING) -> list[np.ndarray]:
        """The packed outcomes so far, with `ending` as the status of each run that has not ended."""
        with self._lock:
            self._fetch_outcomes()
            buffers = self._copied()
        now = self._with_abandoned(buffers)
        now.status[now.status == RUNNING] = ending
        return buffers

    def so_far(self, ending: Status = Status.RUNNING) -> Outcome:
        """The same, unpacked."""
        return self.program.segment.outcome.unpack(self.report(ending))

    def glance(self) -> Outcome:
        """The outcomes with nothing fetched from a device. Of a run there, only the standing is current."""
        with self._lock:
            buffers = self._copied()
        return self._with_abandoned(buffers)

    def _copied(self) -> list[np.ndarray]:
        """The packed outcomes, with the point that a run had before a restart if that is better."""
        buffers = [buffer.copy() for buffer in self._buffers]
        if (earlier := self._earlier) is not None:
            now = self.program.segment.outcome.unpack(buffers)
            rows = better(earlier.best, now.best)
            write_rows(
                (now.best, now.multipliers),
                rows,
                jax.tree.map(lambda a: a[rows], (earlier.best, earlier.multipliers)),
            )
            failed = np.isin(now.status, (Status.INFEASIBLE, Status.NOT_FINITE, Status.INVALID_INPUT))
            now.status[rows & now.best.feasible & failed] = Status.INTERRUPTED
        return buffers

    def _with_abandoned(self, buffers: list[np.ndarray]) -> Outcome:
        """Views of the buffers, into which it writes what the segments that were cut short had found."""
        now = self.program.segment.outcome.unpack(buffers)
        for row, found in list(self._abandoned.items()):
            if found.nfev <= now.nfev[row]:
                continue
            write_rows((now.nfev, now.failed, now.history), row, (found.nfev, found.failed, found.history))
            if better(found.best, jax.tree.map(lambda rows, row=row: rows[row], now.best)):
                write_rows((now.best, now.multipliers), row, (found.best, found.multipliers))
        return now
