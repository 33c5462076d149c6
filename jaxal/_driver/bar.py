"""The progress bar."""

import sys
import threading
from typing import Any, Self

import numpy as np

from jaxal._driver.progress import Progress

_LONG_SECONDS = 1.0


def _watched() -> bool:
    """Whether a person sees standard error as it is written."""
    ipython = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(ipython, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Bar:
    """A progress bar on standard error, as a context manager.

    Args:
        wanted: True shows it at once and leaves it; None shows it only to a person, while a long call lasts.
    """

    def __init__(self, wanted: bool | None, title: str | None, runs: int, unit: str = "runs") -> None:
        self._wanted, self._title, self._runs, self._unit = wanted, title or "", runs, unit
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

        display = progress.Progress(
            progress.TextColumn("{task.fields[title]}", markup=False),
            progress.BarColumn(bar_width=16),
            progress.TextColumn(
                "{task.completed}/{task.total} " + self._unit + ", {task.description}", markup=False
            ),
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
