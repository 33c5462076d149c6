"""Runs on accelerators: one batch with a fixed number of slots, which runs take in turn.

A segment goes as follows.

    1. Each free slot is given to the next waiting run. A new run is only a row of the control: the program
       makes its state. One from a checkpoint brings its own.
    2. The program advances all slots, and leaves their states and outcomes on the devices.
    3. The host fetches each slot's standing, which is five numbers.
    4. If runs wait and a refill is due, the outcomes of those that have ended are set aside, still on the
       devices, and their slots are free.

A batch pays for every phase that any of its runs is in, and runs that begin together pass through the phases
together. Filling each slot as it falls free took twice the steps for "hgpsal". So slots change hands many
at once: when all runs have ended, or else after twice the evaluations by which half of them had. Only the
stragglers then go on, beside the new runs.

Outcomes reach the host when they are asked for: at the end, and for a checkpoint. A slot reads nothing of
its neighbours or of its last run, so a run does not depend on the slot that it gets.
"""

from collections.abc import Sequence

import jax
import numpy as np

from jaxal._backends.batch import Batch, standing
from jaxal._backends.segment import Buffers
from jaxal._driver.run_table import RUNNING, SHORT_OF_BUDGET, RunTable
from jaxal._run.loop import NEVER
from jaxal._run.ranking import rank

_FREE = -1
_STRAGGLING = 2  # times the median run's length. A round number, not tuned
_MOST_ASIDE = 2**26  # bytes of finished outcomes on a device; more are fetched early, to leave room for runs


class DeviceTable(RunTable):
    """A table with one block, the batch.

    Args:
        inputs: The packed inputs of each setting.
        settings: The setting of each run.
        follow: Whether to fetch the best run's outcome after each segment, so that `glance` has its point.
    """

    program: Batch

    def __init__(
        self,
        program: Batch,
        inputs: Sequence[Buffers],
        settings: np.ndarray,
        seeds: np.ndarray,
        x0: np.ndarray,
        *,
        follow: bool,
    ) -> None:
        super().__init__(program, len(seeds), x0)
        self._inputs = program.place(list(inputs))
        self._settings, self._seeds, self._follow = settings, seeds, follow
        self._rows = np.full(program.width, _FREE)  # the run in each slot
        self._waiting: np.ndarray | None = None  # not known until a checkpoint has been restored
        self._state: Buffers = program.segment.state.zeros(program.width)
        self._outcome: Buffers = []
        self._aside: list[tuple[np.ndarray, Buffers]] = []  # rows, and their outcomes
        self._aside_bytes = 0
        self._stale = np.zeros(len(self), bool)  # the runs whose outcome is newer on the devices
        self._at_refill = np.zeros(program.width, np.int64)  # the evaluations of each slot's run then
        self._due = 0  # the evaluations from one refill to the next, as last known

    def unfinished(self) -> list[int]:
        return [0] if self.is_running(0) else []

    def is_running(self, block: int) -> bool:
        return bool(self._are_due().any())

    def used(self, block: int) -> int:
        return int(self.outcomes.nfev.max())

    def longest_segment(self) -> int:
        """While runs wait, one that ends when a refill is due. Past the expected time, segments double."""
        if len(self._queue()) <= np.sum(self._rows == _FREE):
            return NEVER
        made = 0 if _FREE in self._rows else int(self._since_refill().max())
        return self._due - made if made < self._due else made + 1

    def advance(self, block: int, evaluations: int) -> int:
        rows, before = self._seated()
        slots = np.flatnonzero(rows != _FREE)
        slots = slots[self.outcomes.status[rows[slots]] == RUNNING]
        going = rows[slots]
        used, is_new = self.outcomes.nfev[going].astype(np.int64), ~self.begun[going]
        # The other slots pause at once. A free one holds a new run, since zeros need not be a valid state.
        control = np.zeros((len(rows), 4), np.uint32)
        control[:, 1] = rows == _FREE
        control[rows != _FREE, 3] = self._settings[rows[rows != _FREE]]
        pauses = np.minimum(used + evaluations, self.pauses[going])
        control[slots, :3] = np.stack([self._seeds[going], is_new, pauses], 1)

        state, outcome, numbers = self._call(rows, self._inputs, before, control)
        numbers = jax.device_get(numbers)
        with self._lock:
            if seated := np.sum(rows != self._rows):
                self._waiting, self._at_refill[slots] = self._queue()[seated:], used
            self._rows, self._state, self._outcome = rows, state, outcome
            for column, new in zip(standing(self.outcomes), numbers, strict=True):
                column[going] = new[slots]
            self.begun[going] = self._stale[going] = True
            for row in self.states.keys() & going.tolist():
                del self.states[row]
            status = self.outcomes.status[going]
            if self.last_pauses is not None:
                self.last_pauses |= self._by_row(before, slots[~is_new & np.isin(status, SHORT_OF_BUDGET)])
            if len(self._queue()):
                self._release()
            if self._follow:
                self._fetch_best()
        return int(np.max(self.outcomes.nfev[going] - used))

    def _put_states(self, states: dict[int, Buffers]) -> None:
        self._state = self._with_states(self._rows, np.isin(self._rows, list(states)), states)

    def _with_states(self, rows: np.ndarray, is_given: np.ndarray, states: dict[int, Buffers]) -> Buffers:
        """The slots' states, with those of their `rows` in the slots for which one `is_given`."""
        if not is_given.any():
            return self._state
        stored = self.program.segment.state.zeros(len(rows))
        for slot in np.flatnonzero(is_given):
            for buffer, own in zip(stored, states[rows[slot]], strict=True):
                buffer[slot] = own[0]
        return self.program.put(is_given, stored, self._state)

    def _queue(self) -> np.ndarray:
        """The runs that wait for a slot, those with a state first."""
        if self._waiting is None:
            rows = np.flatnonzero(self.outcomes.status == RUNNING)
            self._waiting = rows[np.argsort(~self.begun[rows], kind="stable")]
        return self._waiting

    def _seated(self) -> tuple[np.ndarray, Buffers]:
        """The run in each slot and the slots' states, once waiting runs have taken the free ones."""
        rows, waiting = self._rows.copy(), self._queue()
        slots = np.flatnonzero(rows == _FREE)[: len(waiting)]
        rows[slots] = waiting[: len(slots)]
        resumed = slots[self.begun[rows[slots]]]
        return rows, self._with_states(rows, np.isin(np.arange(len(rows)), resumed), self.states)

    def _since_refill(self) -> np.ndarray:
        """The evaluations that each slot has made. While runs wait, each has a run."""
        return np.asarray(self.outcomes.nfev)[self._rows] - self._at_refill

    def _release(self) -> None:
        """Free the slots of the runs that have ended, if a refill is due."""
        made, half = self._since_refill(), (len(self._rows) + 1) // 2
        if len(slots := np.flatnonzero(self.outcomes.status[self._rows] != RUNNING)) < half:
            return
        self._due = _STRAGGLING * int(np.sort(made[slots])[half - 1])
        if len(slots) < len(made) and made.max() < self._due:
            return
        rows, taken = self._rows[slots], self._take(self._outcome, slots)
        self._aside.append((rows, taken))
        self._aside_bytes += sum(buffer.nbytes for buffer in taken)
        self._rows[slots] = _FREE
        if self._aside_bytes > _MOST_ASIDE:
            self._fetch_aside()

    def _take(self, buffers: Buffers, slots: np.ndarray) -> Buffers:
        """Those rows of the buffers, repeated up to a power of 2, since each length compiles."""
        return self.program.take(buffers, np.resize(slots, 1 << (len(slots) - 1).bit_length()))

    def _by_row(self, state: Buffers, slots: np.ndarray) -> dict[int, Buffers]:
        if not len(slots):
            return {}
        held = jax.device_get(self._take(state, slots))
        return {row: [b[i : i + 1] for b in held] for i, row in enumerate(self._rows[slots].tolist())}

    def _store(self, rows: np.ndarray, outcomes: Buffers) -> None:
        for buffer, new in zip(self._buffers, outcomes, strict=True):
            buffer[rows] = new[: len(rows)]
        self._stale[rows] = False

    def _fetch_aside(self) -> None:
        for rows, outcomes in jax.device_get(self._aside):
            self._store(rows, outcomes)
        self._aside, self._aside_bytes = [], 0

    def _fetch_best(self) -> None:
        if not self._stale[best := rank(self.outcomes.best).argmin()]:
            return
        if len(slots := np.flatnonzero(self._rows == best)):
            self._store(self._rows[slots], jax.device_get(self._take(self._outcome, slots)))
        else:
            self._fetch_aside()

    # The calling thread runs the next two during a segment, so they launch nothing on the devices.

    def _fetch_outcomes(self) -> None:
        self._fetch_aside()
        if len(slots := np.flatnonzero(np.isin(self._rows, np.flatnonzero(self._stale)))):
            self._store(self._rows[slots], [rows[slots] for rows in jax.device_get(self._outcome)])

    def _held_states(self) -> dict[int, Buffers]:
        states, rows = dict(self.states), self._rows.tolist()
        slots = [i for i, row in enumerate(rows) if row != _FREE and self.outcomes.status[row] == RUNNING]
        held = jax.device_get(self._state) if slots else []
        return states | {rows[i]: [buffer[i : i + 1] for buffer in held] for i in slots}
