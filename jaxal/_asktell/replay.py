"""The search that a journal amounts to.

The same events lead to the same search, unless another machine rounds otherwise or another release searches
otherwise. The proposals show that, and a new search then begins with all the results as earlier measurements.
"""

from typing import Any

import numpy as np

from jaxal._asktell.journal import Event, Journal
from jaxal._blackbox.opening.abreast import Abreast
from jaxal._result.job import Job


class Replay:
    """A `search`, and the `journal` that it has been taken through. Its history ends at `span` calls."""

    def __init__(self, job: Job, journal: Journal, span: int) -> None:
        self.span = span
        budget: Any = np.asarray(span, np.int32)
        job = job._replace(inputs=job.inputs._replace(max_evals=budget))
        self.search = Abreast(job, int(job.seeds[0]), lambda: self.journal.names)
        before = journal.events[: journal.since]
        self._first_row = int(before[:, 2].sum() + np.sum(before[:, 0] == Event.ADDED))
        self.journal = journal._replace(x=journal.x[: self._first_row], events=before)
        self.search.out.update(x.tobytes() for x in self.journal.x)
        for row in before[before[:, 0] != Event.ASKED, 1]:
            self.search.add(journal.x[row], journal.values[row], was_asked=False)

    def follow(self, journal: Journal) -> bool:
        """Go through the new events of a later journal. False if the search proposes other points."""
        search, rows, events = self.search, len(self.journal.x), journal.events[len(self.journal.events) :]
        self.journal = journal
        for event, first, second in events.tolist():
            if event == Event.ASKED:
                search.advance()
                points = np.reshape(search.propose(first), (-1, journal.x.shape[1]))
                if not np.array_equal(points, journal.x[rows : rows + second]):
                    return False
                rows += second
            else:
                was_asked = event == Event.TOLD and first >= self._first_row
                search.add(journal.x[first], journal.values[first], was_asked=was_asked)
                rows += event == Event.ADDED
        return True
