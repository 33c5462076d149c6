"""How far a solve has come: what a callback gets, and the progress bar."""

import dataclasses
import sys
import threading
from typing import Any, Self

import numpy as np

from jaxal._loop import Outcome
from jaxal._problem import Problem
from jaxal._ranking import rank
from jaxal._status import Status

_LONG_SECONDS = 1.0


@dataclasses.dataclass(frozen=True)
class Progress:
    """A solve so far.

    Attributes:
        x, fun, violation, feasible: The best point of all runs. `fun` is NaN until there is one.
        nfev: The evaluations of all runs together.
        finished, runs: The runs that have ended, and all runs.
        elapsed: The seconds since compiling ended.
    """

    x: Any
    fun: float
    violation: float
    feasible: bool
    nfev: int
    finished: int
    runs: int
    elapsed: float

    @classmethod
    def _of(cls, problem: Problem, outcomes: Outcome, elapsed: float) -> Self:
        """The progress that these outcomes amount to."""
        points = outcomes.best
        index = rank(points).argmin()
        fun = float(points.fun[index]) if points.fun[index] < np.inf else np.nan
        return cls(
            x=problem._functions.layout.unflatten(points.x[index].copy()),
            fun=-fun if problem.maximize else fun,
            violation=float(points.violation[index]),
            feasible=bool(points.feasible[index]),
            nfev=int(outcomes.nfev.sum(dtype=np.int64)),
            finished=int(np.sum(outcomes.status != Status.RUNNING)),
            runs=len(outcomes.status),
            elapsed=elapsed,
        )


def _watched() -> bool:
    """Whether a person sees standard error as it is written."""
    ipython = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(ipython, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Bar:
    """A progress bar on standard error, as a context manager.

    Args:
        wanted: True shows it at once and leaves it; None shows it only to a person, while a long call lasts.
    """

    def __init__(self, wanted: bool | None, title: str | None, runs: int) -> None:
        self._wanted, self._title, self._runs = wanted, title or "", runs
        self._fields: dict[str, Any] = {"completed": 0, "description": "compiling"}
        self._display: Any = None
        self._timer: threading.Timer | None = None

    def __enter__(self) -> Self:
        if self._wanted:
            self._open()
        elif self._wanted is None and _watched():
            # The calling thread may be compiling when the time comes.
            self._timer = threading.Timer(_LONG_SECONDS, self._open)
            self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        if self._display is not None:
            self._display.stop()

    @property
    def active(self) -> bool:
        """Whether the bar is shown, or may yet be."""
        return self._display is not None or self._timer is not None

    def show(self, progress: Progress | None) -> None:
        """Show the runs finished and the best point; None for runs that have only begun."""
        if progress is None or np.isnan(progress.fun):
            self._fields = {**self._fields, "description": "searching"}
        else:
            best = f"best {progress.fun:.8g}, violation {progress.violation:.1e}"
            self._fields = {"completed": progress.finished, "description": best}
        if self._display is not None:
            self._display.update(self._display.task_ids[0], **self._fields)

    def _open(self) -> None:
        from rich import console, progress

        display = progress.Progress(
            progress.TextColumn("{task.fields[title]}", markup=False),
            progress.BarColumn(bar_width=16),
            progress.TextColumn("{task.completed}/{task.total} runs, {task.description}", markup=False),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=not self._wanted,
            # Rich would send what the model prints to standard error, also when it is meant for a pipe.
            redirect_stdout=sys.stdout is not None and sys.stdout.isatty(),
        )
        title = "".join(filter(str.isprintable, str(self._title)))
        display.add_task(total=self._runs, title=title, **self._fields)
        display.start()
        self._display = display
