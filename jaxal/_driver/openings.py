"""The runs of a small black box in their opening search, which needs no thread and no program."""

import time

import jax
import numpy as np

from jaxal._blackbox.opening.run import Opening
from jaxal._blackbox.server import BlackBox
from jaxal._driver.threads import SEGMENT_SECONDS
from jaxal._driver.watch import Watch
from jaxal._result.job import Job
from jaxal._run.state import Outcome
from jaxal._run.status import Status


class Openings:
    """An opening for each seed of a job."""

    def __init__(self, job: Job, box: BlackBox, watch: Watch) -> None:
        self.box, self._watch, self._batches = box, watch, 0
        self.runs = [Opening(job, int(seed), lambda: box.names) for seed in job.seeds]
        self._waiting = list(range(len(self.runs)))

    def __len__(self) -> int:
        return len(self.runs)

    def so_far(self, ending: Status = Status.RUNNING) -> Outcome:
        """The outcomes, with `ending` as the status of each run that has not ended."""
        outcomes = jax.tree.map(lambda *rows: np.stack(rows), *(run.outcome() for run in self.runs))
        outcomes.status[outcomes.status == Status.RUNNING] = ending
        return outcomes

    glance = so_far  # all of them lie on the host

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
        wanted = [(run, x) for run in active for x in self.runs[run].wanted()]
        found: dict[int, np.ndarray] = {}
        try:
            for index, values in self.box.evaluate(wanted, self._watch.must_stop):
                found[index] = values
        finally:
            for index in sorted(found):
                run, x = wanted[index]
                self.runs[run].record.add(x, found[index])
        going = [run for run in active if self.runs[run].status is None]
        self._waiting = rest + going if self._watch.by_turns else going + rest
        return bool(wanted)
