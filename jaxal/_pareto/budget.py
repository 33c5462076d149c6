"""What is left of a front's evaluations and time, and how many local runs that buys."""

import math
import time
from collections.abc import Callable


class Budget:
    """The limits of a call. The clock runs from `start`.

    Args:
        spent: Gives the evaluations so far.
        guess: The evaluations of a local run, until some have been counted.
    """

    def __init__(
        self, max_evals: int, time_limit: float | None, spent: Callable[[], int], guess: int
    ) -> None:
        self._max_evals, self._time_limit, self._spent = max_evals, time_limit, spent
        self._deadline = math.inf
        self._runs, self._evals, self._seconds = 1, guess, 0.0

    def start(self) -> None:
        """Start the clock."""
        if self._time_limit is not None:
            self._deadline = time.monotonic() + self._time_limit

    @property
    def is_timed(self) -> bool:
        """Whether there is a time limit."""
        return self._time_limit is not None

    @property
    def evals(self) -> int:
        """The evaluations that are left."""
        return self._max_evals - self._spent()

    @property
    def seconds(self) -> float:
        """The seconds that are left."""
        return max(0, self._deadline - time.monotonic())

    @property
    def share(self) -> float:
        """The share that is left of the scarcer of the two."""
        of_time = (
            1.0 if self._time_limit in (None, math.inf) else self.seconds and self.seconds / self._time_limit
        )
        return min(self.evals / self._max_evals, of_time)

    @property
    def local_runs(self) -> float:
        """The local runs that what is left would pay for."""
        return self._runs * min(self.evals / self._evals, self.seconds / max(self._seconds, 1e-9))

    @property
    def is_time_scarcer(self) -> bool:
        """Whether the time ends before the evaluations."""
        return self.seconds * self._evals <= self.evals * self._seconds

    def note(self, runs: int, evals: int, seconds: float) -> None:
        """Learn from the cost of so many local runs."""
        self._runs, self._evals, self._seconds = (
            self._runs + runs,
            self._evals + evals,
            self._seconds + seconds,
        )
