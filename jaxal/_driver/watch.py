"""The host's loop: while runs advance it shows progress, saves, calls back, and decides when they must stop.

Runs advance in *laps*, in each of which every unfinished run gets a turn. What makes a lap is not known here:
threads that call a compiled program, or a black box's openings.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxal._driver.bar import Bar
from jaxal._driver.progress import Progress, Standings
from jaxal._problem.problem import Problem
from jaxal._result.result import Result
from jaxal._run.state import Outcome
from jaxal._run.status import Status

_CALLBACK_SECONDS = 1.0  # the longest wait for the callback while a lap lasts


@dataclasses.dataclass
class Clock:
    """The seconds that runs have taken. Calls that share a clock share their time limit."""

    elapsed: float = 0.0


class Watch:
    """The user's hold on one call. Its clock runs only in `follow`, so compiling does not count.

    Attributes:
        ending: The status for each run that has not ended by itself; `RUNNING` until they must stop.
        by_turns: Whether the runs may be stopped on purpose, and so should keep level with each other.
    """

    def __init__(
        self,
        problem: Problem,
        bar: Bar,
        callback: Callable[[Progress], Any] | None,
        time_limit: float | None,
        clock: Clock | None = None,
    ) -> None:
        self._problem, self._bar, self.callback = problem, bar, callback
        self.time_limit = math.inf if time_limit is None else float(time_limit)
        self.by_turns, self.ending = callback is not None or time_limit is not None, Status.RUNNING
        self._clock, self._began, self._called = clock or Clock(), 0.0, 0.0
        self._is_compiling = False

    @contextlib.contextmanager
    def over(
        self, runs: Standings, save: Callable[..., None] | None, result_of: Callable[[Outcome], Result] | None
    ) -> Iterator[None]:
        """Watch these runs. If the model or the callback raises, they are saved, and go with the error."""
        self._runs, self._save = runs, save
        try:
            yield
        except Exception as error:
            if result_of is not None and len(runs) and not hasattr(error, "result"):
                vars(error)["result"] = result_of(runs.so_far(Status.STOPPED))
            raise
        finally:
            if save is not None:
                save(runs, now=True)

    def follow(self, lap: Callable[[], bool]) -> None:
        """Repeat `lap`, which says whether any run is unfinished, until none is or they must stop."""
        self._bar.show(None)
        self._called = time.monotonic()
        self._began, goes_on = self._called - self._clock.elapsed, True
        try:
            while goes_on:
                goes_on = lap()
                if self.ending is not Status.STOPPED:
                    self.look(lap_ended=True)
                goes_on = goes_on and not self.must_stop()
        except KeyboardInterrupt:
            self.ending = Status.INTERRUPTED
        self._clock.elapsed = time.monotonic() - self._began

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Stop the clock for a program that is compiled while runs advance."""
        began, self._is_compiling = time.monotonic(), True
        try:
            yield
        finally:
            self._began += time.monotonic() - began
            self._is_compiling = False

    def stop(self, reason: Status) -> None:
        """Have the runs stop. The first reason stands."""
        if self.ending is Status.RUNNING:
            self.ending = reason

    def must_stop(self) -> bool:
        """Any thread may ask, but only after some work, so that any time limit gives a point."""
        if not self._is_compiling and time.monotonic() - self._began >= self.time_limit:
            self.stop(Status.TIME_LIMIT)
        return self.ending is not Status.RUNNING

    def look(self, *, lap_ended: bool) -> None:
        """Save and report, as far as that is due. A long lap calls this now and then."""
        if self._save is not None:
            self._save(self._runs)
        if not len(self._runs) or (self.callback is None and not self._bar.active):
            return
        now = time.monotonic()
        progress = Progress._of(self._problem, self._runs, now - self._began)
        self._bar.show(progress)
        is_due = lap_ended or (progress.nfev and now - self._called >= _CALLBACK_SECONDS)
        if self.callback is not None and is_due:
            self._called = now
            if _asks_to_stop(self.callback, progress):
                self.stop(Status.STOPPED)


def _asks_to_stop(callback: Callable[[Progress], Any], progress: Progress) -> bool:
    try:
        answer = callback(progress)
    except StopIteration:
        return True
    # Only a truth value stops, so that a callback may end in `file.write(...)`.
    return (isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_) and bool(answer)
