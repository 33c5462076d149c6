"""Calls of a black box: on the calling thread, in worker processes, or through the user's `map`."""

import dataclasses
import numbers
import pickle
import signal
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, Self

import jax
import numpy as np

from jaxal._job import Job
from jaxal._lanes import cores
from jaxal._layout import Layout
from jaxal._model import Functions, flatten_outputs
from jaxal._pytree import Keyed

Names = tuple[tuple[str, ...], tuple[str, ...]]  # of the inequalities and of the equalities


@dataclasses.dataclass
class Answer:
    """What a call gave: the minimised objective and the constraints in one row, or an exception."""

    point: Any
    values: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))
    names: Names = ((), ())
    error: Exception | None = None

    def checked(self, names: Names) -> np.ndarray:
        """The values, if they are those of these constraints; else raise, with the point."""
        error = self.error
        if error is None and self.names != names:
            error = ValueError(
                f"the constraints were {names} at first, but are {self.names} now; "
                "return the same ones at every point, with NaN for those that cannot be computed"
            )
        if error is None:
            return self.values
        vars(error).setdefault("x", self.point)
        error.add_note(f"jaxal was evaluating x = {jax.tree.map(np.ndarray.tolist, self.point)}")
        raise error

    def __reduce__(self) -> tuple[Any, ...]:
        if self.error is None:
            return Answer, (self.point, self.values, self.names)
        self.error.add_note(
            "In a worker:\n" + "".join(traceback.format_tb(self.error.__traceback__)).rstrip()
        )
        return _failed, (self.point, _portable(self.error))


def _failed(point: Any, error: bytes) -> Answer:
    return Answer(point, error=pickle.loads(error))


def _rebuilt(kind: type[Exception], args: tuple[Any, ...], attributes: dict[str, Any]) -> Exception:
    error = kind.__new__(kind, *args)
    vars(error).update(attributes)
    return error


class _Unbuilt:
    """An exception's parts. Pickle would call its `__init__` with `args`, which many classes do not take."""

    def __init__(self, *parts: Any) -> None:
        self._parts = parts

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, self._parts


def _portable(error: Exception) -> bytes:
    """The most faithful form of an exception that another process can load."""
    import cloudpickle  # type: ignore[import-untyped]

    kind, notes = type(error), {"__notes__": error.__notes__}
    for form in (error, _Unbuilt(kind, error.args, vars(error)), _Unbuilt(kind, (str(error),), notes)):
        try:
            data = cloudpickle.dumps(form)
            if str(pickle.loads(data)) == str(error):
                return data
        except Exception:
            continue
    return pickle.dumps(_Unbuilt(RuntimeError, (repr(error),), notes))


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """A black box with its `args`, as a function of a flat point that any process pool can take."""

    functions: Functions
    args: Any

    @classmethod
    def of(cls, job: Job) -> Self:
        """The job's functions and data."""
        return cls(job.problem._functions, job.args)

    @property
    def constrained(self) -> bool:
        """Whether there may be constraints."""
        callables = self.functions.callables
        return len(callables) == 1 or any(function.value is not None for function in callables[1:])

    def __call__(self, x: np.ndarray) -> Answer:
        x = x.astype(np.float64)
        point = self.functions.layout.unflatten(x)
        try:
            (fun, ineq, eq), *names = flatten_outputs(self.functions(x, self.args), np.float64, np)
        except Exception as error:
            return Answer(point, error=error)
        return Answer(
            point,
            np.concatenate([[-fun if self.functions.maximize else fun], ineq, eq]),
            (names[0], names[1]),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        functions, layout = self.functions, self.functions.layout
        # A structure is sent as an instance of itself, since JAX's own objects for it do not all pickle.
        parts = (
            [f.value for f in functions.callables],
            layout.unflatten(np.zeros(layout.size)),
            functions.maximize,
        )
        return _received, (cloudpickle.dumps((*parts, self.args)),)


def _received(data: bytes) -> Call:
    callables, point, maximize, args = pickle.loads(data)
    return Call(
        Functions(tuple(map(Keyed, callables)), Layout.of(point, point), maximize, traceable=False), args
    )


Task = tuple[Call, np.ndarray]
_installed: list[Call] = []  # in a worker process


def _install(calls: bytes, x64: bool) -> None:
    # Ctrl-C reaches the whole process group. Unlike SIG_IGN, a handler is not inherited by a simulator.
    signal.signal(signal.SIGINT, lambda *_: None)
    jax.config.update("jax_enable_x64", x64)
    _installed[:] = pickle.loads(calls)


def _call_installed(index: int, x: np.ndarray) -> Answer:
    return _installed[index](x)


def _call(task: Task) -> Answer:
    return task[0](task[1])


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
    """Evaluates calls as the argument `workers` asks. Use it as a context manager.

    Attributes:
        lanes: The runs that should advance at once to keep the workers busy.
    """

    def __init__(self, workers: Any, calls: Sequence[Call]) -> None:
        number = count(workers) or 1
        self._map, self._calls = workers if callable(workers) else None, list(dict.fromkeys(calls))
        self._pool: Any = None
        self._running: dict[futures.Future[Answer], int] = {}
        self._in_processes, self._window = False, 2 * number
        self.lanes = 8 if self._map else 1 if number == 1 else min(2 * number, 16)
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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._in_processes:
            self._pool.shutdown(kill_workers=bool(self._running))
        elif self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def map(self, tasks: Sequence[Task], ended: Callable[[], bool]) -> Iterator[tuple[int, Answer]]:
        """The index and the answer of each task, but for those that have not begun when `ended()`."""
        if self._pool is not None:
            yield from self._in_pool(tasks, ended)
        elif self._map is None:
            for index, task in enumerate(tasks):
                if ended():
                    return
                yield index, _call(task)
        elif tasks and not ended():
            yield from zip(range(len(tasks)), self._map(_call, tasks), strict=True)

    def _in_pool(self, tasks: Sequence[Task], ended: Callable[[], bool]) -> Iterator[tuple[int, Answer]]:
        waiting, running = deque(enumerate(tasks)), self._running
        while True:
            # Two tasks a worker keep it busy, and leave little to wait for at the end.
            while waiting and len(running) < self._window and not ended():
                index, (call, x) = waiting.popleft()
                work = (_call_installed, self._calls.index(call), x) if self._in_processes else (call, x)
                running[self._pool.submit(*work)] = index
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
