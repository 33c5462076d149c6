"""The calls that a run has made, and the ledger that they amount to."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxal._blackbox.calls import NO_NAMES, Names
from jaxal._problem.model import Values
from jaxal._result.job import Job
from jaxal._run.evaluation import Failed, History, Ledger, Point, Task
from jaxal._run.protocols import Multipliers
from jaxal._run.ranking import rank
from jaxal._run.verification import charge

_BAD = np.array([np.nan])


class Record:
    """Every call of a run, in order.

    Args:
        names: Gives the names of the constraints, or None until a call of any run has shown them.

    Attributes:
        x: The points.
        failures: How many of them are bad.
    """

    def __init__(self, job: Job, names: Callable[[], Names | None]) -> None:
        self._job, self._names = job, names
        self._values: dict[bytes, np.ndarray] = {}
        self.x: list[np.ndarray] = []
        self.failures, self.has_reached_target = 0, False

    def __len__(self) -> int:
        return len(self.x)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of inequalities and of equalities, as far as they are known."""
        ineq, eq = self._names() or NO_NAMES
        return len(ineq), len(eq)

    @property
    def task(self) -> Task:
        """The run's task, on the host."""
        given, (ineq, eq) = self._job.inputs, self._names() or NO_NAMES
        model = dataclasses.replace(self._job.plan.model, ineq_names=ineq, eq_names=eq)
        return Task(model, [], given.space, given.eq_tol, given.ineq_tol, given.max_evals, given.exact, xp=np)

    def add(self, x: np.ndarray, values: np.ndarray) -> None:
        """Remember a point, with its minimised objective and its constraints."""
        with np.errstate(over="ignore"):
            is_bad = not np.isfinite(values.astype(x.dtype)).all()
        self._values[x.tobytes()] = _BAD if is_bad else values
        self.x.append(x)
        self.failures += is_bad
        if values[0] <= self._job.inputs.target:
            self.has_reached_target |= bool(self._points(x[None], self.at([x])).feasible[0])

    def missing(self, points: np.ndarray) -> list[np.ndarray]:
        """The distinct points among these that have not been called."""
        return list({key: x for x in points if (key := x.tobytes()) not in self._values}.values())

    def at(self, points: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """A row of values for each of these points; NaN for one that is bad or was not called."""
        rows = np.empty((len(points), 1 + sum(self.sizes)))
        for row, x in zip(rows, points, strict=True):
            row[:] = self._values.get(x.tobytes(), _BAD)
        return rows

    def best_first(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """The good ones among these points, in order of merit."""
        found: Any = self._points(np.array(points), self.at(points))
        order = _order(found)
        return found.x[order[found.fun[order] < np.inf]]

    def ledger(self, prices: Multipliers) -> Ledger:
        """The ledger. For the best point, breaking a constraint is charged at these `prices`."""
        task, x = self.task, np.array(self.x or [np.asarray(self._job.inputs.x0)])
        points, ledger = self._points(x, self.at(x)), task.open_ledger(history=self._job.plan.history)
        charges = charge(points, prices, task.exact & (not self.has_reached_target), task.ineq_tol)
        best = _row(points, rank(points._replace(fun=points.fun + charges)).argmin())
        if self.failures:
            ledger = ledger._replace(failed=Failed._make([np.int32(self.failures), x[points.fun.argmax()]]))
        history = ledger.history and _history(points, best, ledger.history.nfev)
        return ledger._replace(best=best, leader=best, nfev=task.xp.int32(len(self)), history=history)

    def _points(self, x: Any, rows: np.ndarray) -> Point:
        fun, ineq, eq = np.split(rows.astype(x.dtype), [1, 1 + self.sizes[0]], axis=1)
        return self.task._as_point(x, Values._make([fun[:, 0], ineq, eq]), np.isfinite(fun[:, 0]))


def _row(points: Point, index: Any) -> Any:
    return jax.tree.map(lambda column: column[index], points)


def _order(points: Any) -> np.ndarray:
    return np.lexsort([np.where(points.feasible, points.fun, points.violation), ~points.feasible])


def _history(points: Any, best: Any, marks: Any) -> History:
    """The best of the first so many calls, for each of the `marks`."""
    order = _order(points)
    so_far = order[np.minimum.accumulate(np.argsort(order))]
    past = _row(points, so_far[np.minimum(marks, len(so_far)) - 1])
    # What a point gained by breaking the constraints was no progress.
    broke = past.feasible & (past.fun < best.fun)
    fun, violation = np.where(broke, best.fun, past.fun), np.where(broke, best.violation, past.violation)
    return History._make([marks, fun, violation])
