"""The host's side of a black box: it answers the runs' requests for values.

It does so on the thread that called `solve`. So the function keeps that thread's settings and resources,
Ctrl-C reaches it, and its exception never passes through XLA.
"""

import contextlib
import dataclasses
import functools
import queue
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from jaxal._blackbox.calls import NO_NAMES, Answer, Call, Names
from jaxal._blackbox.host_callback import issued, with_handle
from jaxal._blackbox.worker_pool import Workers
from jaxal._result.job import Job
from jaxal._run.evaluation import Failed
from jaxal._run.state import Outcome

_MOST_TEXTS = 10_000  # of a job's caught exceptions. A result asks for one of the first


@dataclasses.dataclass
class _Request:
    """A run's points, and the rows of values that the calling thread fills in."""

    run: int
    x: np.ndarray
    missing: set[int]
    values: np.ndarray
    answered: threading.Event = dataclasses.field(default_factory=threading.Event)


class BlackBox:
    """The calls of one solve. As a context manager it ends its workers.

    Attributes:
        names: The names of the constraints, which the first call that returns shows.
        runs_at_once: The runs that should ask at once to keep the workers busy.
        bell: Gets an item whenever `serve` has work.
    """

    def __init__(self, jobs: Sequence[Job], owners: np.ndarray, workers: Any) -> None:
        """`owners` has the job of each run, and `workers` is as for `solve`."""
        self._jobs, self._owners, self._calls = jobs, owners.tolist(), [Call.of(job) for job in jobs]
        self._workers = Workers(workers, self._calls)
        self.runs_at_once = self._workers.runs_at_once
        self.names: Names | None = None if self._calls[0].constrained else NO_NAMES
        self.bell: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._requests: deque[_Request] = deque()
        self._probed: dict[bytes, np.ndarray] = {}
        self._texts: list[dict[int, str]] = [{} for _ in jobs]  # of caught exceptions, by their point's hash
        self._failed: dict[int, np.ndarray] = {}  # by run, a point that was called and is bad
        self._skipped: Counter[int] = Counter()
        self._has_served = self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._workers.close()

    def job(self, index: int) -> Job:
        """A job as its result needs it: with the constraints' names, and what caught exceptions said."""
        job, texts = with_handle(self._jobs[index], self.names or NO_NAMES), self._texts[index]

        def diagnose(x: np.ndarray, _: Any) -> str:
            elsewhere = f"at another point, {min(texts.values())}" if texts else ""
            return texts.get(hash(x.tobytes()), elsewhere)

        model = dataclasses.replace(job.plan.model, diagnose=diagnose)
        return job._replace(plan=job.plan._replace(model=model))

    def probe(self, x: np.ndarray) -> Answer:
        """The answer at `x`, whose values are kept for when the first run's program asks for that point."""
        ((_, answer),) = self._workers.map([(self._calls[0], x)], lambda: False)
        self._probed[x.tobytes()] = self._noted(0, x, answer)
        return answer

    def evaluate(
        self, wanted: Sequence[tuple[int, np.ndarray]], must_stop: Callable[[], bool]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """For pairs of a run and a point, the index and the values of each call as it returns."""
        items = [(self._calls[self._owners[run]], x) for run, x in wanted]
        for index, answer in self._workers.map(items, lambda: self._has_served and must_stop()):
            self._has_served = True
            yield index, self._noted(*wanted[index], answer)

    def _noted(self, run: int, x: np.ndarray, answer: Answer) -> np.ndarray:
        self.names = self.names or answer.names
        values, texts = answer.checked(self.names), self._texts[self._owners[run]]
        if answer.caught and len(texts) < _MOST_TEXTS:
            texts[hash(x.tobytes())] = answer.caught
        if run not in self._failed and not np.isfinite(values).all():
            self._failed[run] = x
        return values

    # What follows is for compiled runs, which ask from threads of their own.

    def handles(self) -> contextlib.AbstractContextManager[list[np.uint32]]:
        """A handle for each run, by which its program reaches this object."""
        return issued([functools.partial(self._ask, run) for run in range(len(self._owners))])

    def _ask(self, run: int, x: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """Wait on a run's thread for the values. Those that will never come are NaN, and so bad points."""
        assert self.names is not None
        values = np.full((len(x), 1 + sum(map(len, self.names))), np.nan)
        request = _Request(run, x, set(np.flatnonzero(counted).tolist()), values)
        if run == 0 and counted[0] and x[0].tobytes() in self._probed:
            values[0], self._has_served = self._probed.pop(x[0].tobytes()), True
            request.missing.remove(0)
        if request.missing:
            self._requests.append(request)
            self.bell.put(None)
            # Ctrl-C may strike the calling thread while it holds the request, so `close` cannot answer it.
            while not (self._closed or request.answered.wait(0.05)):
                pass
        self._skipped[run] += len(request.missing)
        return values

    def serve(self, must_stop: Callable[[], bool]) -> None:
        """Evaluate the points that runs wait for, until they `must_stop`."""
        requests = [self._requests.popleft() for _ in range(len(self._requests))]
        rows = [(request, row) for request in requests for row in sorted(request.missing)]
        for index, values in self.evaluate(
            [(request.run, request.x[row]) for request, row in rows], must_stop
        ):
            request, row = rows[index]
            request.values[row] = values
            request.missing.remove(row)
        for request in requests:
            request.answered.set()

    def has_skipped(self, run: int) -> bool:
        """Whether a run has counted points that were not evaluated, because the solve was ending."""
        return self._skipped[run] > 0

    def amended(self, run: int, outcome: Outcome) -> Outcome:
        """Such a run's outcome without those points, which it has taken for failures."""
        skipped, failed = self._skipped[run], outcome.failed
        failed = Failed._make([failed.nfev - skipped, self._failed.get(run, failed.x + np.nan)])
        return outcome._replace(nfev=outcome.nfev - skipped, failed=failed)

    def close(self) -> None:
        """Let the runs go on without values."""
        self._closed = True
