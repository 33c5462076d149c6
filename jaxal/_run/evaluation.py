"""Where populations and most searches get the model's values. `_derivatives` asks it for Jacobians.

`Task.evaluate` projects points into the space, counts them against the budget, calls the model and makes bad
values infinite. `Task.record` then gives them their merit, and keeps the best in the `Ledger`. A search
that evaluates ahead splits the first in two: `Task.preview` calls the model, and `Task.charge` counts.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxal._base.arrays import argmin, indices, take, unfused
from jaxal._base.pytree import namespace
from jaxal._problem.model import Model, Values
from jaxal._problem.space import Space
from jaxal._run.ranking import better, rank

HISTORY_LENGTH = 200  # entries, evenly spaced in the logarithm of the budget: enough for a plot


class Point(NamedTuple):
    """An evaluated point, or many along a leading axis. No field is ever NaN.

    Where the model is not finite, or the point was not evaluated, `fun`, `violation` and `merit` are
    infinite and the constraints are 0.
    """

    x: Array
    fun: Array
    ineq: Array
    eq: Array
    violation: Array
    feasible: Array
    merit: Array

    @property
    def values(self) -> Values:
        """The model's outputs alone."""
        return Values(self.fun, self.ineq, self.eq)


class History(NamedTuple):
    """The best point's objective and violation after each of `nfev` evaluations."""

    nfev: Array
    fun: Array
    violation: Array


def history_marks(max_evals: Any) -> Any:
    """The counts of evaluations at which a history has its entries."""
    xp = namespace(max_evals)
    marks = max_evals.astype(np.float32) ** xp.linspace(0, 1, HISTORY_LENGTH, dtype=np.float32)
    marks = xp.minimum(xp.round(marks).astype(np.int32), max_evals)
    return xp.where(xp.arange(HISTORY_LENGTH) == HISTORY_LENGTH - 1, max_evals, marks)


class Failed(NamedTuple):
    """The evaluations at which the model was not finite."""

    nfev: Array
    x: Array  # the first of them; NaN while there is none


class Ledger(NamedTuple):
    """What a run has spent and found. Parts pass it on, and read it, but never change it.

    Attributes:
        best: The best feasible point so far, else the least violating.
        leader: The point of least merit in this round.
        exhausted: Whether the budget has refused a request.
        failed: The count of evaluations at which the model was not finite, and one such point.
    """

    best: Point
    leader: Point
    nfev: Array
    njev: Array
    exhausted: Array
    history: History | None
    failed: Failed = None  # type: ignore[assignment]  # a run always fills it in


def with_merit(points: Point, merit: Callable[[Values], Array]) -> Point:
    """Evaluated points with their merit, which is infinite for a bad one."""
    good = points.fun < jnp.inf
    value = merit(points.values._replace(fun=jnp.where(good, points.fun, 0))).astype(points.fun.dtype)
    return points._replace(merit=jnp.where(good & ~jnp.isnan(value), value, jnp.inf))


def _spend(ledger: Ledger, points: Point, wanted: Array, counted: Array) -> tuple[Ledger, Point]:
    has_failed, failed, x = counted & (points.fun == jnp.inf), ledger.failed, points.x
    spent, refused, failures = (mask.astype(jnp.int32) for mask in (counted, wanted & ~counted, has_failed))
    if x.ndim == 2:  # one reduction, which on an accelerator is one launch

        def joined(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
            return a[0] + b[0], a[1] + b[1], a[2] + b[2], lax.min(a[3], b[3])

        zero, last = jnp.int32(0), jnp.int32(len(x) - 1)
        columns = spent, refused, failures, jnp.where(has_failed, indices(len(x)), last)
        spent, refused, failures, row = lax.reduce(columns, (zero, zero, zero, last), joined, (0,))
        x = take(x, row)
    return ledger._replace(
        nfev=ledger.nfev + spent,
        exhausted=ledger.exhausted | (refused > 0),
        failed=Failed(failed.nfev + failures, jnp.where((failed.nfev == 0) & (failures > 0), x, failed.x)),
    ), points


@dataclasses.dataclass(frozen=True)
class Task:
    """A model with the data, box, tolerances and budget of one call."""

    model: Model
    args: list[Any]
    space: Space
    eq_tol: Array
    ineq_tol: Array
    max_evals: Array
    exact: Any = (False, False)  # whether inequalities, and equalities, are aimed at 0
    xp: Any = jnp  # NumPy for a black box's opening, which makes points and ledgers on the host

    @property
    def ineq_aim(self) -> Array:
        """The violation of an inequality that an answer should keep to."""
        return self.xp.where(self.exact[0], 0, self.ineq_tol)

    @property
    def eq_aim(self) -> Array:
        """That of an equality."""
        return self.xp.where(self.exact[1], 0, self.eq_tol)

    def blank(self, x: Array) -> Point:
        """`x` as a point that has not been evaluated."""
        inf = self.xp.full(x.shape[:-1], np.inf, x.dtype)
        ineq = self.xp.zeros((*inf.shape, len(self.model.ineq_names)), x.dtype)
        eq = self.xp.zeros((*inf.shape, len(self.model.eq_names)), x.dtype)
        return Point(
            x=x, fun=inf, ineq=ineq, eq=eq, violation=inf, feasible=self.xp.zeros(inf.shape, bool), merit=inf
        )

    def open_ledger(self, *, history: bool) -> Ledger:
        """The ledger of a run that has evaluated nothing."""
        blank, record = self.blank(self.space.lower), None
        if history:
            unknown = self.xp.full(HISTORY_LENGTH, np.inf, self.space.dtype)
            record = History(nfev=history_marks(self.max_evals), fun=unknown, violation=unknown)
        zero, no = self.xp.int32(0), self.xp.array(False)
        failed = Failed(nfev=zero, x=self.xp.full_like(blank.x, self.xp.nan))
        return Ledger(blank, leader=blank, nfev=zero, njev=zero, exhausted=no, history=record, failed=failed)

    def evaluate(
        self, ledger: Ledger, x: Array, wanted: Array | bool, *, relaxed: bool
    ) -> tuple[Ledger, Point]:
        """Evaluate one point or rows of them, as far as the budget goes, and count them."""
        x = self._project(x, relaxed=relaxed)
        wanted = jnp.broadcast_to(wanted, x.shape[:-1])
        position = indices(x.shape[0]) if x.ndim == 2 else 0
        counted = wanted & (position < self.max_evals - ledger.nfev)
        return _spend(ledger, self._as_point(x, self._call_model(x, counted), counted), wanted, counted)

    def preview(self, x: Array) -> Point:
        """Evaluate rows of points ahead, without counting them. Not for a black box."""
        x, every = self._project(x, relaxed=False), jnp.ones(x.shape[0], bool)
        return self._as_point(x, self._call_model(x, every), every)

    def charge(self, ledger: Ledger, points: Point, used: Array) -> tuple[Ledger, Point]:
        """Count the previewed points that were `used`, in order and as far as the budget goes.

        The others become as if they had not been evaluated.
        """
        rows = indices(used.size)
        earlier = jnp.sum(used[None] & (rows[None] < rows[:, None]), axis=1, dtype=jnp.int32)
        counted = used & (earlier < self.max_evals - ledger.nfev)
        return _spend(ledger, self._as_point(points.x, points.values, counted), used, counted)

    @unfused
    def _project(self, x: Array, *, relaxed: bool) -> Array:
        x = x.astype(self.space.dtype)
        return self.space.clip(x) if relaxed else self.space.project(x)

    @unfused
    def _call_model(self, x: Array, counted: Array) -> Values:
        if x.ndim == 2:
            return self.model.over(x, self.args, counted)
        if self.model.traceable:
            return self.model.at(x, self.args)
        return jax.tree.map(lambda rows: rows[0], self.model.over(x[None], self.args, counted[None]))

    def _as_point(self, x: Array, values: Values, counted: Array) -> Point:
        """The values with their violation and feasibility, but as yet no merit."""
        xp, (fun, ineq, eq) = self.xp, values

        def largest(rows: Array) -> Array:
            return xp.max(rows, axis=-1, initial=0)

        # A maximum may drop a NaN on some backends, so bad values become infinite first.
        over = largest(xp.where(xp.isfinite(ineq), ineq, np.inf))
        off = largest(xp.where(xp.isfinite(eq), xp.abs(eq), np.inf))
        violation = xp.maximum(over, off)
        good = counted & xp.isfinite(fun) & (violation < np.inf)
        return Point(
            x=x,
            fun=xp.where(good, fun, np.inf),
            ineq=xp.where(good[..., None], ineq, 0),
            eq=xp.where(good[..., None], eq, 0),
            violation=xp.where(good, violation, np.inf),
            feasible=good & (over <= self.ineq_tol) & (off <= self.eq_tol),
            merit=xp.full_like(fun, np.inf),
        )

    def record(
        self, ledger: Ledger, points: Point, merit: Callable[[Values], Array], *, relaxed: bool
    ) -> tuple[Ledger, Point]:
        """Give evaluated points their merit, and let them compete for `best` and `leader`."""
        candidates = points = with_merit(points, merit)
        if relaxed and self.space.has_grid:
            on_grid = jnp.all(self.space.project(points.x) == points.x, axis=-1)
            candidates = points._replace(
                feasible=points.feasible & on_grid,
                violation=jnp.where(on_grid, points.violation, jnp.inf),
                merit=jnp.where(on_grid, points.merit, jnp.inf),
            )
        best, leader = ledger.best, ledger.leader

        def pick(scores: Array) -> Point:
            if scores.ndim == 0:
                return candidates
            index = argmin(scores)
            return jax.tree.map(lambda rows: take(rows, index), candidates)

        def improve() -> tuple[Point, History | None]:
            new = pick(rank(candidates))
            if (past := ledger.history) is None:
                return new, None
            later = past.nfev >= ledger.nfev
            return new, past._replace(
                fun=jnp.where(later, new.fun, past.fun),
                violation=jnp.where(later, new.violation, past.violation),
            )

        best, history = lax.cond(jnp.any(better(candidates, best)), improve, lambda: (best, ledger.history))
        leader = lax.cond(
            jnp.any(candidates.merit < leader.merit), lambda: pick(candidates.merit), lambda: leader
        )
        return ledger._replace(best=best, leader=leader, history=history), points
