"""The searches of a run side by side, for someone who makes many calls at once and answers in any order.

A search mostly wants one point, or a gradient's n. Room for more goes, in this order, to the gradient that a
search will want if its step succeeds, to the younger searches, and to new ones. All count towards the same
stopping rule. With one call at a time there is never such room, and the points are those of `Opening`.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxal._blackbox.calls import Names
from jaxal._blackbox.opening.differences import Asking, Foresight
from jaxal._blackbox.opening.run import Searching
from jaxal._result.job import Job
from jaxal._run.status import Status

_MOST_AT_ONCE = 10  # searches: about as many as it takes to settle on a single minimum


@dataclasses.dataclass(eq=False)
class _Waiting:
    """A search, and the batch whose values it waits for."""

    steps: Asking[None]
    batch: np.ndarray
    foresight: Foresight | None = None


class Abreast(Searching):
    """What it proposes depends only on the calls of its methods. It has no budget, and never hands over.

    Attributes:
        out: The bytes of each point that is being called.
    """

    def __init__(self, job: Job, seed: int, names: Callable[[], Names | None]) -> None:
        super().__init__(job, seed, names)
        self._waiting: list[_Waiting] = []
        self._unasked: list[np.ndarray] = []
        self._has_begun = False
        self.out: set[bytes] = set()

    def add(self, x: np.ndarray, values: np.ndarray, *, was_asked: bool) -> None:
        """Note a call. The searches go on only when none is out, so the order within a turn cannot matter."""
        self.record.add(x, values)
        self.out.discard(x.tobytes())
        if not was_asked:
            self._unasked.append(x)
        if not self.out:
            self.advance()

    def advance(self) -> None:
        """Take each search as far as the known values allow, and begin another if none is left."""
        for search in list(self._waiting):
            self._serve(search)
        while self._has_begun and not self._waiting and self._wants_another:
            self._begin(self._searches.another())

    def propose(self, count: int) -> list[np.ndarray]:
        """Up to `count` new points, which are then out."""
        points: list[np.ndarray] = []

        def take(batch: np.ndarray) -> bool:
            """Whether there was room for all that is new in the batch."""
            new = [x for x in self.record.missing(batch) if x.tobytes() not in self.out]
            room = count - len(points)
            points.extend(new[:room])
            self.out.update(x.tobytes() for x in new[:room])
            return len(new) <= room

        if count:
            self._take_stock()
        served = 0
        while len(points) < count:
            if served < len(self._waiting):
                search = self._waiting[served]
                take(search.batch)
                if (ahead := search.foresight) and not served and self._searches.best is None:
                    ahead.is_called = take(self._box.points(ahead.points(self._box)))
                served += 1
            elif served < _MOST_AT_ONCE and self._wants_another:
                self._begin(self._searches.another())
            else:
                break
        return points

    def ending(self) -> Status | None:
        """Why no more points are wanted; None if some may be."""
        is_over = self._has_begun and not (self._waiting or self._wants_another or self._has_lead())
        return self._verdict() or (Status.CONVERGED if is_over else None)

    @property
    def _wants_another(self) -> bool:
        return bool(self._box.size) and not (self._searches.is_settled or self._repeats_itself)

    def _has_lead(self) -> bool:
        """Whether the best point is one that the searches have not seen."""
        if not (self._unasked and self._box.size):
            return False
        best = self.record.best_first(self.record.x)[:1]
        return any(np.array_equal(x, each) for x in best for each in self._unasked)

    def _take_stock(self) -> None:
        """Begin the run, and show the searches the points that they did not ask for."""
        searches, box = self._searches, self._box
        if not self._has_begun:
            self._has_begun = True
            self._begin((searches.first if box.size else searches.once)(self._start))
        if self._unasked and box.size and len(good := self.record.best_first(self._unasked)):
            good = good[searches.apart(box.of(good))]  # a cluster would pass for the spread of the whole box
            steps = searches.adopt(box.of(good), descends=self._has_lead())
            next(steps)  # its batch is `good`, but for the rounding of logarithms
            self._waiting.insert(0, _Waiting(steps, good))
            self._serve(self._waiting[0])
        self._unasked = []

    def _begin(self, steps: Asking[None]) -> None:
        search = _Waiting(steps, self._box.points(next(steps)))
        self._waiting.append(search)
        self._serve(search)

    def _serve(self, search: _Waiting) -> None:
        while not self.record.missing(search.batch):
            self._searches.foresight = None
            try:
                search.batch = self._send(search.steps, search.batch)
            except StopIteration:
                self._waiting.remove(search)
                return
            search.foresight = self._searches.foresight
