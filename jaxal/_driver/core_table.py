"""Runs on the CPU's cores: each is a block of its own, and all of it lies in the host's memory."""

from collections.abc import Sequence

import numpy as np

from jaxal._backends.segment import Buffers, Program
from jaxal._blackbox.server import BlackBox
from jaxal._driver.run_table import RUNNING, SHORT_OF_BUDGET, RunTable


class CoreTable(RunTable):
    """A table whose blocks are its rows. Each segment holds the GIL for what is here, so it is kept lean.

    Args:
        inputs: The packed inputs of each run. Runs that share theirs give the same list.
    """

    def __init__(
        self,
        program: Program,
        inputs: Sequence[Buffers],
        seeds: np.ndarray,
        x0: np.ndarray,
        box: BlackBox | None,
    ) -> None:
        super().__init__(program, len(seeds), x0)
        self._inputs, self._seeds, self._box = inputs, seeds.tolist(), box
        self._blank = program.segment.state.zeros(1)
        self._placed: dict[int, Buffers] = {}

    def unfinished(self) -> list[int]:
        return np.flatnonzero(self._are_due()).tolist()

    def is_running(self, block: int) -> bool:
        return block in self.states and self.used(block) < self.pauses.item(block)

    def used(self, block: int) -> int:
        return self.outcomes.nfev.item(block)

    def advance(self, block: int, evaluations: int) -> int | None:
        inputs, before, used = self._inputs[block], self.states.get(block), self.used(block)
        if id(inputs) not in self._placed:
            self._placed[id(inputs)] = self.program.place([inputs])
        pause = min(used + evaluations, self.pauses.item(block))
        control = np.array([(self._seeds[block], before is None, pause)], np.uint32)
        state, outcome = self._call([block], self._placed[id(inputs)], before or self._blank, control)
        outcome = [np.asarray(rows)[0] for rows in outcome]
        if self._box is not None and self._box.has_skipped(block):
            # The state stays at its last pause, from which the run can go on as if unbroken.
            self._abandoned[block] = self._box.amended(block, self.program.segment.outcome.unpack(outcome))
            return None
        with self._lock:
            for buffer, new in zip(self._buffers, outcome, strict=True):
                buffer[block] = new
            self.begun[block] = True
            if (status := self.outcomes.status.item(block)) == RUNNING:
                self.states[block] = state
            elif before is not None:
                del self.states[block]
                if self.last_pauses is not None and status in SHORT_OF_BUDGET:
                    self.last_pauses[block] = [np.array(rows) for rows in before]
        return self.used(block) - used

    def _put_states(self, states: dict[int, Buffers]) -> None:
        self.states |= states
