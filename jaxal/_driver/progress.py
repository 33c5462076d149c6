"""How far a solve has come: what a callback gets."""

import dataclasses
import weakref
from typing import Any, Protocol, Self

import numpy as np

from jaxal._problem.problem import Problem
from jaxal._run.ranking import rank
from jaxal._run.state import Outcome
from jaxal._run.status import Status


class Standings(Protocol):
    """Runs under way: a table of compiled ones, or a black box's openings."""

    def __len__(self) -> int: ...

    def so_far(self, ending: Status = ...) -> Outcome:
        """The outcomes, with `ending` as the status of each run that has not ended."""

    def glance(self) -> Outcome:
        """The same, as far as the host has them."""


@dataclasses.dataclass(frozen=True)
class Progress:
    """A solve so far.

    Attributes:
        x, fun, violation, feasible: The best point of all runs. `fun` is NaN until there is one.
        nfev: The evaluations of all runs together.
        finished, runs: The runs that have ended, and all runs.
        elapsed: The seconds so far, without compiling.
    """

    x: Any
    fun: float
    violation: float
    feasible: bool
    nfev: int
    finished: int
    runs: int
    elapsed: float
    _table: Any = dataclasses.field(default=None, repr=False, compare=False)  # a weak reference

    @property
    def _outcomes(self) -> Outcome:
        """Those of all runs, while the callback lasts. Only this fetches them from an accelerator."""
        return self._table().so_far()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_table": None}

    @classmethod
    def _of(cls, problem: Problem, table: Standings, elapsed: float) -> Self:
        outcomes = table.glance()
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
            _table=weakref.ref(table),
        )
