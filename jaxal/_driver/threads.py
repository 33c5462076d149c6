"""Compiled runs advanced in segments by threads, which leaves the calling thread free to watch."""

import contextlib
import queue
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import jax

from jaxal._blackbox.server import BlackBox
from jaxal._driver.run_table import RunTable
from jaxal._driver.watch import Watch
from jaxal._run.loop import NEVER
from jaxal._run.status import Status

SEGMENT_SECONDS = 0.1  # short enough that Ctrl-C seems to act at once
_SHORTEST_TURN = 0.02  # of a segment, or the host's cost for each would show
# Each segment maps its working memory anew, at about 2 GB/s. One that maps more than this is longer, up to
# so many times.
_CHEAP_BYTES, _LONGEST = 10**7, 10


class Threads:
    """Advances the blocks of a table, each on a thread. Leaving it as a context manager waits for them.

    Args:
        count: The most threads.
        at_once: The most blocks that may have a state.
        mapped: The bytes that a segment takes from the operating system.
    """

    def __init__(
        self, table: RunTable, watch: Watch, box: BlackBox | None, *, count: int, at_once: int, mapped: int
    ) -> None:
        self._table, self._watch, self._box = table, watch, box
        self._count, self._held = min(count, at_once), at_once if watch.by_turns else None
        self._lengthening = min(max(1, mapped / _CHEAP_BYTES), _LONGEST)
        self._pool, self._x64 = ThreadPoolExecutor(self._count, "jaxal"), jax.enable_x64.value
        # Wakes the calling thread: a thread has ended, or asks for values of a black box.
        self._bell: queue.SimpleQueue[object] = queue.SimpleQueue() if box is None else box.bell

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._watch.stop(Status.STOPPED)
        if self._box is not None:
            self._box.close()
        self._pool.shutdown()

    def lap(self) -> bool:
        """Give each block a turn, or finish it if they take no turns. Return whether any is unfinished."""
        watch, waiting = self._watch, deque(self._table.unfinished()[: self._held])
        count = min(self._count, len(waiting))
        turn = count / max(1, len(waiting)) * min(1, watch.time_limit / (10 * SEGMENT_SECONDS))
        threads = [self._pool.submit(self._work, waiting, max(turn, _SHORTEST_TURN)) for _ in range(count)]
        for thread in threads:
            thread.add_done_callback(self._bell.put)
        looked = time.monotonic()
        while not all(thread.done() for thread in threads):
            with contextlib.suppress(queue.Empty):
                self._bell.get(timeout=SEGMENT_SECONDS)
            if watch.ending is Status.RUNNING and time.monotonic() - looked >= SEGMENT_SECONDS:
                watch.look(lap_ended=False)
                looked = time.monotonic()
            if self._box is not None:
                self._box.serve(watch.must_stop)
        for thread in threads:
            thread.result()
        self._table.confer()
        return bool(self._table.unfinished())

    def _work(self, waiting: deque[int], turn: float) -> None:
        # A caller's `with jax.enable_x64()` holds only on its own thread.
        with jax.enable_x64(self._x64):
            try:
                while True:
                    try:
                        block = waiting.popleft()
                    except IndexError:
                        return
                    self._advance(block, turn)
                    if self._watch.must_stop():
                        return
                    if self._held is None and self._table.is_running(block):
                        waiting.appendleft(block)
            except BaseException:
                self._watch.stop(Status.STOPPED)
                raise

    def _advance(self, block: int, turn: float) -> None:
        table, program = self._table, self._table.program
        pace = program.pace
        if self._held is None:
            evaluations = int(pace * self._lengthening)
        else:
            # Turns grow from one step, so that every seed soon has a point and a short solve can be stopped.
            evaluations = max(1, min(int(pace * turn), 3 * table.used(block)))
        evaluations = min(evaluations, max(table.longest_segment(), int(pace * _SHORTEST_TURN)))
        began = time.perf_counter()
        if made := table.advance(block, evaluations):
            program.pace = next_pace(pace, made, time.perf_counter() - began)


def next_pace(pace: int, made: int, seconds: float) -> int:
    """The evaluations for a segment, after one that `made` so many in so many seconds."""
    return max(1, min(int(made / seconds * SEGMENT_SECONDS), 16 * pace, NEVER))
