"""Calls of a black box: on the calling thread, in worker processes, or through the user's `map`."""

import numbers
import pickle
import signal
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np

from jaxal._backends.cpu import cores
from jaxal._blackbox.calls import Answer, Call

Work = tuple[Call, np.ndarray]
_installed: list[Call] = []  # in a worker process


def _install(calls: bytes, x64: bool) -> None:
    # Ctrl-C reaches the whole process group. Unlike SIG_IGN, a handler is not inherited by a simulator.
    signal.signal(signal.SIGINT, lambda *_: None)
    # A process that starts JAX on a GPU claims most of its memory. A setting, unlike the environment, is not
    # passed on to a simulator either.
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", x64)
    _installed[:] = pickle.loads(calls)


def _call_installed(index: int, x: np.ndarray) -> Answer:
    return _installed[index](x)


def _call(item: Work) -> Answer:
    return item[0](item[1])


def count(workers: Any) -> int | None:
    """The argument `workers` as a number; None if it is None or a `map`."""
    if workers is None or callable(workers):
        return None
    if (
        not isinstance(workers, numbers.Integral)
        or isinstance(workers, bool)
        or not (workers == -1 or int(workers) > 0)
    ):
        raise ValueError(
            f"workers must be a count, -1 for all cores, or a function like map, not {workers!r}"
        )
    return cores() if workers == -1 else int(workers)


class Workers:
    """Evaluates calls as the argument `workers` asks.

    Attributes:
        runs_at_once: The runs that should advance at once to keep the workers busy.
    """

    def __init__(self, workers: Any, calls: Sequence[Call]) -> None:
        number = count(workers) or 1
        self._map, self._calls = workers if callable(workers) else None, list(dict.fromkeys(calls))
        self._pool: Any = None
        self._running: dict[futures.Future[Answer], int] = {}
        self._in_processes, self._most_running = False, 2 * number
        self.runs_at_once = 8 if self._map else 1 if number == 1 else min(2 * number, 16)
        if number == 1:
            return
        try:
            given = pickle.dumps(self._calls), jax.enable_x64.value
        except Exception:
            # The function holds a lock, a connection or the like, which only threads can share.
            self._pool = futures.ThreadPoolExecutor(number)
        else:
            import loky  # type: ignore[import-untyped]

            self._pool = loky.ProcessPoolExecutor(number, initializer=_install, initargs=given)
            self._in_processes = True
            self._pool.submit(int)  # the processes start while the search compiles

    def close(self) -> None:
        """End the processes or threads."""
        if self._in_processes:
            self._pool.shutdown(kill_workers=bool(self._running))
        elif self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def map(self, items: Sequence[Work], ended: Callable[[], bool]) -> Iterator[tuple[int, Answer]]:
        """The index and the answer of each item, but for those that have not begun when `ended()`."""
        if self._pool is not None:
            yield from self._in_pool(items, ended)
        elif self._map is None:
            for index, item in enumerate(items):
                if ended():
                    return
                yield index, _call(item)
        elif items and not ended():
            yield from zip(range(len(items)), self._map(_call, items), strict=True)

    def _in_pool(self, items: Sequence[Work], ended: Callable[[], bool]) -> Iterator[tuple[int, Answer]]:
        waiting, running = deque(enumerate(items)), self._running
        while True:
            # Two items a worker keep it busy, and leave little to wait for at the end.
            while waiting and len(running) < self._most_running and not ended():
                index, (call, x) = waiting.popleft()
                given = (_call_installed, self._calls.index(call), x) if self._in_processes else (call, x)
                running[self._pool.submit(*given)] = index
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
