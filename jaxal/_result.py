"""What `solve` returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxal._evaluation import History
from jaxal._protocols import Multipliers
from jaxal._status import Status


class Runs(NamedTuple):
    """Every run's answer. Each field, and each leaf of `x`, has a leading seed axis."""

    x: Any
    fun: Array
    violation: Array
    feasible: Array
    status: Array
    nfev: Array
    njev: Array
    nit: Array
    seed: Array


class Summary(NamedTuple):
    """Statistics of the objective over the feasible runs; NaN if there is none.

    Attributes:
        agree: The feasible runs within 1e-4 x max(1, |best|) of the best.
        nfev: The mean evaluations of all runs.
    """

    best: float
    worst: float
    mean: float
    std: float
    runs: int
    feasible: int
    agree: int
    nfev: float


class Labels(NamedTuple):
    """The names that reports use."""

    problem: str | None
    method: str
    maximize: bool
    variables: tuple[str, ...]
    ineq: tuple[str, ...]
    eq: tuple[str, ...]


class Limits(NamedTuple):
    """The flat box and the tolerances that the answer was judged by."""

    lower: Array
    upper: Array
    eq_tol: Array
    ineq_tol: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The best run's answer, and every run's in `runs`. It is a pytree.

    Attributes:
        x: The best feasible point evaluated, else the least violating, in the structure of the bounds.
        fun, ineq, eq: The objective and the flat constraints there.
        violation: The largest of `ineq`, `|eq|` and 0.
        feasible: Whether the constraints hold to the tolerances.
        multipliers: The `m` of `f + m·c`, as `.ineq` and `.eq`.
        nfev, njev, nit: The best run's evaluations, Jacobians and rounds.
        history: With `history=True`, each run's best `fun` and `violation` after `nfev` evaluations.
    """

    x: Any
    fun: Array
    ineq: Array
    eq: Array
    violation: Array
    feasible: Array
    multipliers: Multipliers
    nfev: Array
    njev: Array
    nit: Array
    runs: Runs
    history: History | None
    _status: Array
    _limits: Limits
    _labels: Labels = dataclasses.field(metadata={"static": True})

    @property
    def status(self) -> Any:
        """Why the best run ended: a `Status`, or an array of its numbers if traced or batched."""
        single = not isinstance(self._status, jax.core.Tracer) and np.ndim(self._status) == 0
        return Status(int(self._status)) if single else self._status

    @property
    def success(self) -> Array:
        """Whether the point is feasible and its run was not interrupted."""
        return self.feasible & (self._status != Status.INTERRUPTED.value)

    @property
    def message(self) -> Any:
        """The status in words; an array of them for a batch of results."""
        messages = np.array([status.message for status in Status], object)
        return messages[np.asarray(self._status)]

    def summary(self) -> Summary:
        """Statistics over the runs."""
        if np.ndim(self.fun):
            raise ValueError("summary() needs one result; pick it with jax.tree.map(lambda a: a[i], result)")
        feasible = np.asarray(self.runs.feasible)
        fun, nfev = np.asarray(self.runs.fun, float)[feasible], float(np.mean(np.asarray(self.runs.nfev)))
        if not fun.size:
            return Summary(np.nan, np.nan, np.nan, np.nan, feasible.size, 0, 0, nfev)
        best, worst = (fun.max(), fun.min()) if self._labels.maximize else (fun.min(), fun.max())
        agree = int(np.sum(np.abs(fun - best) <= 1e-4 * max(1, abs(best))))
        std = float(fun.std(ddof=1)) if fun.size > 1 else 0.0
        return Summary(float(best), float(worst), float(fun.mean()), std, feasible.size, fun.size, agree, nfev)
