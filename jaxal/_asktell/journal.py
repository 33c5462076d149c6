"""All that was asked and told, in order."""

import enum
from typing import NamedTuple, Self

import numpy as np

from jaxal._blackbox.calls import Names


class Event(enum.IntEnum):
    """The first of an event's three numbers. They are stored in files, so they never change."""

    ASKED = 0  # then the number of points that the search had room for, and the number that it gave
    TOLD = 1  # then the row of the trial, and 0
    ADDED = 2  # then the row of a point that was never proposed, and 0


class Journal(NamedTuple):
    """It is never changed in place, so a step that fails leaves it as it was.

    Attributes:
        x: A row for each point. A trial's id is its row.
        values: The minimised objective and the constraints of each; NaN until they are told.
        names: Those of the constraints, or None until a result has shown them.
        since: The number of events that came before the present search began.
    """

    x: np.ndarray
    values: np.ndarray
    events: np.ndarray
    names: Names | None = None
    since: int = 0

    @classmethod
    def empty(cls, size: int, dtype: np.dtype) -> Self:
        """The journal of a new loop."""
        return cls(np.empty((0, size), dtype), np.empty((0, 1)), np.empty((0, 3), np.int64))

    @property
    def trials(self) -> int:
        """The number of points that were proposed."""
        return int(self.events[:, 2].sum())

    @property
    def pending(self) -> list[int]:
        """The rows that have no result."""
        return np.setdiff1d(np.arange(len(self.x)), self.events[self.events[:, 0] != Event.ASKED, 1]).tolist()

    def asked(self, room: int, points: list[np.ndarray]) -> Self:
        """With these trials. To ask in vain once more is no event."""
        if not points and self.events[max(self.since, len(self.events) - 1) :].tolist() == [
            [Event.ASKED, room, 0]
        ]:
            return self
        return self._with(points)._after(Event.ASKED, room, len(points))

    def told(self, row: int, values: np.ndarray, names: Names | None) -> Self:
        """With the result of a trial."""
        return self._filled(row, values, names)._after(Event.TOLD, row)

    def added(self, x: np.ndarray, values: np.ndarray, names: Names | None) -> Self:
        """With a point that was never proposed."""
        return self._with([x])._filled(len(self.x), values, names)._after(Event.ADDED, len(self.x))

    def continues(self, other: "Journal") -> bool:
        """Whether this is the `other` journal, or a later state of it."""
        pairs = (self.events, other.events), (self.x, other.x)
        return self.since == other.since and all(np.array_equal(new[: len(old)], old) for new, old in pairs)

    def _with(self, points: list[np.ndarray]) -> Self:
        unknown = np.full((len(points), self.values.shape[1]), np.nan)
        return self._replace(x=np.vstack([self.x, *points]), values=np.vstack([self.values, unknown]))

    def _filled(self, row: int, values: np.ndarray, names: Names | None) -> Self:
        wider = max(0, values.size - self.values.shape[1])
        table = np.pad(self.values, ((0, 0), (0, wider)), constant_values=np.nan)
        table[row] = values
        return self._replace(values=table, names=self.names or names)

    def _after(self, event: Event, first: int, second: int = 0) -> Self:
        return self._replace(events=np.vstack([self.events, [event, first, second]]))
