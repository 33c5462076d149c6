"""The openings of all runs of a call, which may stop together."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxal._blackbox.calls import Names
from jaxal._blackbox.opening.run import Opening
from jaxal._result.job import Job
from jaxal._run import agreement
from jaxal._run.state import Outcome
from jaxal._run.status import Status


class Runs:
    """Call the points that the runs which are `due` want, add them to their records, and repeat.

    Attributes:
        tally: None if the runs are independent.
    """

    def __init__(self, job: Job, names: Callable[[], Names | None]) -> None:
        self.runs = [Opening(job, int(seed), names) for seed in job.seeds]
        self.tally = agreement.first_tally(job.inputs.x0, np.False_) if job.inputs.is_shared else None

    def __len__(self) -> int:
        return len(self.runs)

    def wanted(self, run: int) -> list[np.ndarray]:
        """The next points of a run; none if it has ended, or waits for the others."""
        return self.runs[run].wanted(np.inf if self.tally is None else int(self.tally.mark))

    def due(self) -> list[int]:
        """The runs that have not ended. Ask only when none wants a point, so that all stand at the mark."""
        if self.tally is not None and any(run.status is None for run in self.runs):
            later, statuses = agreement.weigh(self.tally, self.so_far())
            for run, status in zip(self.runs, statuses.tolist(), strict=True):
                run.status = Status(status) if status != Status.RUNNING else run.status
            # A checkpoint holds no statuses, so it keeps the tally that leads to them.
            self.tally = later if any(run.status is None for run in self.runs) else self.tally
        return [index for index, run in enumerate(self.runs) if run.status is None]

    def so_far(self, ending: Status = Status.RUNNING) -> Outcome:
        """The outcomes, with `ending` as the status of each run that has not ended."""
        outcomes: Any = jax.tree.map(lambda *rows: np.stack(rows), *(run.outcome() for run in self.runs))
        outcomes.status[outcomes.status == Status.RUNNING] = ending
        return outcomes

    glance = so_far  # all of them lie on the host
