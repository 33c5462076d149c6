"""The progress bar."""

import contextlib
import contextvars
import sys
import threading
import time
from typing import Any, Self

import numpy as np

from jaxal._driver.progress import Progress

_LONG_SECONDS, _BRIEF_SECONDS = 1.0, 0.1
_OUTER: contextvars.ContextVar["Bar | None"] = contextvars.ContextVar("bar", default=None)


def _watched() -> bool:
    """Whether a person sees standard error as it is written."""
    ipython = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(ipython, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def compiling(wanted: bool | None) -> contextlib.AbstractContextManager[Any]:
    """Tell a person who waits that a call is tracing or compiling, for as long as no other bar is shown."""
    return contextlib.nullcontext() if wanted is False else Bar(None, None, None)


class Bar:
    """A progress bar on standard error, as a context manager. It takes the place of one without runs.

    Args:
        wanted: True shows it at once and leaves it; None shows it only to a person, while a long call lasts.
    """

    def __init__(self, wanted: bool | None, title: str | None, runs: int | None, unit: str = "runs") -> None:
        self._wanted, self._title, self._runs, self._unit = wanted, title or "", runs, unit
        self._fields: dict[str, Any] = {"completed": 0, "description": "compiling"}
        self._display: Any = None
        self._timer: threading.Timer | None = None

    def __enter__(self) -> Self:
        self._outer, self._began = _OUTER.get(), time.monotonic()
        if self._outer is not None:
            self._began = self._outer._began
            self._outer._stop()
        self._token = _OUTER.set(self if self._runs is None else None)
        self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()
        _OUTER.reset(self._token)
        if self._outer is not None:
            self._outer._start()

    def _start(self) -> None:
        if self._wanted:
            self._open()
        elif self._wanted is None and _watched():
            # The calling thread may be compiling when the time comes. What follows the runs is often brief.
            wait = max(self._began + _LONG_SECONDS - time.monotonic(), _BRIEF_SECONDS)
            self._timer = threading.Timer(wait, self._open)
            self._timer.start()

    def _stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        if self._display is not None:
            self._display.stop()
        self._timer = self._display = None

    @property
    def active(self) -> bool:
        """Whether the bar is shown, or may yet be."""
        return self._display is not None or self._timer is not None

    def show(self, progress: Progress | None) -> None:
        """Show the runs finished and the best point; None for runs that have only begun."""
        if progress is None or np.isnan(progress.fun):
            self.tell(self._fields["completed"], "searching")
        else:
            self.tell(progress.finished, f"best {progress.fun:.8g}, violation {progress.violation:.1e}")

    def tell(self, completed: int, description: str) -> None:
        """Show how many units are done, and these words."""
        self._fields = {"completed": completed, "description": description}
        if self._display is not None:
            self._display.update(self._display.task_ids[0], **self._fields)

    def _open(self) -> None:
        from rich import console, progress

        count = "" if self._runs is None else "{task.completed}/{task.total} " + self._unit + ", "
        display = progress.Progress(
            progress.TextColumn("{task.fields[title]}", markup=False),
            progress.BarColumn(bar_width=16),
            progress.TextColumn(count + "{task.description}", markup=False),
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
