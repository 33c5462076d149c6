"""The runs of a small black box in their opening search, which needs no thread and no program."""

import time

import numpy as np

from jaxal._blackbox.opening.runs import Runs
from jaxal._blackbox.server import BlackBox
from jaxal._driver.threads import SEGMENT_SECONDS
from jaxal._driver.watch import Watch
from jaxal._result.job import Job


class Openings(Runs):
    """An opening for each seed of a job."""

    def __init__(self, job: Job, box: BlackBox, watch: Watch) -> None:
        super().__init__(job, lambda: box.names)
        self.box, self._watch, self._batches = box, watch, 0
        self._waiting = list(range(len(self.runs)))

    def lap(self) -> bool:
        """Make some calls, and say whether a run wants more. Laps double, up to a segment's time."""
        began = time.monotonic()
        while self._waiting:
            if self._call_a_batch():
                self._batches += 1
                is_long = time.monotonic() - began >= SEGMENT_SECONDS
                if is_long or self._batches.bit_count() == 1 or self._watch.must_stop():
                    break
        return bool(self._waiting)

    def _call_a_batch(self) -> bool:
        """Call the points that the next runs want, if any. They are recorded in an order of their own."""
        active, rest = self._waiting[: self.box.runs_at_once], self._waiting[self.box.runs_at_once :]
        wanted = [(run, x) for run in active for x in self.wanted(run)]
        found: dict[int, np.ndarray] = {}
        try:
            for index, values in self.box.evaluate(wanted, self._watch.must_stop):
                found[index] = values
        finally:
            for index in sorted(found):
                run, x = wanted[index]
                self.runs[run].record.add(x, found[index])
        going = list(dict.fromkeys(run for run, _ in wanted))
        self._waiting = (rest + going if self._watch.by_turns else going + rest) or self.due()
        return bool(wanted)
