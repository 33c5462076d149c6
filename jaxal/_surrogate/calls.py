"""The calls that a run has made, and the answer that they amount to, in the compiled run's form."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxal._run.evaluation import Failed, History, Point, history_marks
from jaxal._run.protocols import Multipliers
from jaxal._run.ranking import rank
from jaxal._run.state import Outcome, Plan
from jaxal._run.status import Status
from jaxal._run.verification import charge

_BAD = np.array([np.nan])
_host: Any = np  # NumPy's arrays stand in for JAX's


class Calls:
    """Every call of a run, in order.

    Attributes:
        values: For each point of `x` the minimised objective and the constraints, or one NaN for a bad point.
        sizes: The numbers of inequalities and of equalities, which are 0 until a call shows them.
    """

    def __init__(self, inputs: Any) -> None:
        self._inputs = inputs
        self._known: dict[bytes, np.ndarray] = {}
        self.x: list[np.ndarray] = []
        self.values: list[np.ndarray] = []
        self.sizes, self.has_reached_target = (0, 0), False

    def __len__(self) -> int:
        return len(self.x)

    def record(self, x: np.ndarray, values: np.ndarray) -> None:
        """Remember one more."""
        with np.errstate(over="ignore"):
            values = values if np.isfinite(values.astype(x.dtype)).all() else _BAD
        self._known[x.tobytes()] = values
        self.x.append(x)
        self.values.append(values)
        if values[0] <= self._inputs.target:
            self.has_reached_target |= bool(self._points([x], [values]).feasible[0])

    def missing(self, points: np.ndarray) -> list[np.ndarray]:
        """The distinct points among these that have not been called."""
        return list({key: x for x in points if (key := x.tobytes()) not in self._known}.values())

    def at(self, points: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """A full row of values for each of these points."""
        return _table([self._known[x.tobytes()] for x in points], self.sizes)

    @property
    def has_shown_anything(self) -> bool:
        """Whether some call has given constraints, or a finite objective."""
        return any(self.sizes) or any(values is not _BAD for values in self.values)

    def outcome(self, plan: Plan, prices: Multipliers) -> Any:
        """The best call, with what it gains by breaking a constraint charged at these `prices`."""
        inputs, outcome = self._inputs, nothing(plan, self.sizes)
        first = self.x[0] if self.x else inputs.x0  # stands in while there is no good point
        points = self._points([first, *self.x], [_BAD, *self.values])
        charges = charge(points, prices, inputs.exact & (not self.has_reached_target), inputs.ineq_tol)
        best = _row(points, rank(points._replace(fun=points.fun + charges)).argmin())
        history = _history(points, best, history_marks(inputs.max_evals)) if plan.history else None
        bad = [x for x, values in zip(self.x, self.values, strict=True) if values is _BAD]
        failed = Failed(_host.int32(len(bad)), _host.asarray(bad[0])) if bad else outcome.failed
        return outcome._replace(best=best, nfev=_host.int32(len(self)), history=history, failed=failed)

    def _points(self, x: Sequence[np.ndarray], values: Sequence[np.ndarray]) -> Any:
        return _points(
            np.array(x), _table(values, self.sizes), self.sizes, self._inputs.ineq_tol, self._inputs.eq_tol
        )


def nothing(plan: Plan, sizes: tuple[int, int]) -> Outcome:
    """The outcome of no call."""
    x, zero = np.zeros((1, plan.model.size), plan.model.dtype), _host.int32(0)
    best = _row(points := _points(x, _table([_BAD], sizes), sizes, 0, 0), 0)
    return Outcome(
        best=best,
        multipliers=Multipliers(ineq=best.ineq + np.nan, eq=best.eq + np.nan),
        status=_host.int32(Status.RUNNING),
        nfev=zero,
        njev=zero,
        nit=zero,
        history=_history(points, best, history_marks(zero)) if plan.history else None,
        failed=Failed(nfev=zero, x=best.x + np.nan),
        is_copy=_host.False_,
    )


def _table(values: Sequence[np.ndarray], sizes: tuple[int, int]) -> np.ndarray:
    table = np.empty((len(values), 1 + sum(sizes)))
    for index, row in enumerate(values):
        table[index] = row
    return table


def _points(x: Any, table: np.ndarray, sizes: tuple[int, int], ineq_tol: Any, eq_tol: Any) -> Point:
    good = ~np.isnan(table[:, 0])
    fun, ineq, eq = _host.split(np.nan_to_num(table).astype(x.dtype), [1, 1 + sizes[0]], axis=1)
    over, off = ineq.max(axis=1, initial=0), abs(eq).max(axis=1, initial=0)
    return Point(
        x=x,
        fun=_host.where(good, fun[:, 0], np.inf),
        ineq=ineq,
        eq=eq,
        violation=_host.where(good, np.maximum(over, off), np.inf),
        feasible=good & (over <= ineq_tol) & (off <= eq_tol),
        merit=_host.full(len(x), np.inf, x.dtype),
    )


def _row(points: Point, index: Any) -> Any:
    return jax.tree.map(lambda column: column[index], points)


def _history(points: Any, best: Any, marks: Any) -> History:
    """The best of the first so many calls. Point 0 is none."""
    order = np.lexsort([np.where(points.feasible, points.fun, points.violation), ~points.feasible])
    leaders = order[np.minimum.accumulate(np.argsort(order))]
    past = _row(points, leaders[np.minimum(marks, len(leaders) - 1)])
    # What a point gained by breaking the constraints was no progress.
    broke = past.feasible & (past.fun < best.fun)
    return History(
        nfev=marks,
        fun=_host.where(broke, best.fun, past.fun),
        violation=_host.where(broke, best.violation, past.violation),
    )
