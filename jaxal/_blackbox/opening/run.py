"""One run of the search, and when it ends.

It ends with the budget, at the target, or when the searches have settled. If their best minimum is not
confirmed within an allowance of calls, the landscape is rugged, and the run is handed over to the compiled
method. So is every run whose user has allowed it many calls. The budget decides only where the search stops,
never what it asks for, so a run that is resumed with a larger one repeats no call.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxal._base.pytree import namespace
from jaxal._blackbox.calls import Names
from jaxal._blackbox.opening.coordinates import Coordinates
from jaxal._blackbox.opening.differences import Asking
from jaxal._blackbox.opening.multistart import Multistart
from jaxal._blackbox.opening.record import Record
from jaxal._result.job import Job
from jaxal._run.context import MOST_FAILURES, MULTIPLIERS_HOLD
from jaxal._run.evaluation import Ledger
from jaxal._run.kkt import BAND_INSET
from jaxal._run.outcome import from_ledger
from jaxal._run.protocols import Multipliers
from jaxal._run.state import Evidence, Inputs, Outcome
from jaxal._run.status import Status

# In calls for each variable and one more:
ALLOWANCE = 500  # about 50 searches
_HEAD_START = 100  # of a run that is handed over in any case
_AMPLE = 2000  # a budget with which evolution does better than more searches

_MANY_SEARCHES = 20  # fewer are no sign of a rugged landscape, and get twice the allowance
_MOST_REPEATS = 20  # requests for each call: a search that makes more has used up the points of its grids
_LARGEST = 1e100  # values are cut off here, so that their slopes can be squared


def may_hand_over(job: Job) -> Any:
    """Whether the budget leaves the compiled method enough."""
    return job.plan.outline.single_search or job.inputs.max_evals >= _AMPLE * (job.inputs.space.size + 1)


def handed_over(job: Job, outcome: Outcome, seed: Any) -> Inputs:
    """The inputs with which a compiled run goes on from the `outcome` of its opening."""
    best = outcome.best
    ledger = Ledger(
        best=best,
        leader=best,
        nfev=outcome.nfev,
        njev=outcome.njev,
        exhausted=namespace(outcome).asarray(False),
        history=outcome.history,
        failed=outcome.failed,
    )
    if job.plan.outline.single_search:
        return job.inputs._replace(ledger=ledger, x0=best.x, has_x0=best.fun < np.inf, first_seed=seed)
    # A population is not given the best point, which would draw all its members into that basin.
    return job.inputs._replace(ledger=ledger)


class Searching:
    """A run's searches and the `record` of its calls, whatever the order in which they are served.

    Attributes:
        status: Why it ended: `RUNNING` if it is handed over, and None before the end.
    """

    def __init__(self, job: Job, seed: int, names: Callable[[], Names | None]) -> None:
        inputs: Any = job.inputs
        self._job, self._inputs, self._asked = job, inputs, 0
        log = np.isin(np.arange(inputs.space.size), job.choice.opening_log)
        self._box = box = Coordinates(inputs.space, inputs.x0, log, job.facts.log)
        self._searches = Multistart(
            box, self._equalities, np.random.default_rng([*inputs.key.tolist(), seed])
        )
        is_once = job.plan.outline.single_search or inputs.is_shared
        has_start = inputs.has_x0 and (seed == inputs.first_seed or not is_once)
        self._start = box.snap(box.of(inputs.x0)) if has_start else None
        self.record = Record(job, names)
        self.status: Status | None = None

    def outcome(self) -> Outcome:
        """The answer so far."""
        searches, box, sizes = self._searches, self._box, self.record.sizes
        end = searches.best
        sides: Any = np.zeros(sizes[0] + 2 * sizes[1]) if end is None else end.multipliers
        ineq, above, below = np.split(sides, np.cumsum(sizes))
        multipliers = Multipliers._make([ineq, above - below])
        ledger = self.record.ledger(multipliers)
        best, status, nit = ledger.best, np.int32(self.status or Status.RUNNING), np.int32(searches.count)
        z, holds = box.of(np.asarray(best.x)), False
        if end is not None and end.estimate < np.inf and not end.is_on_edge:
            holds = all(abs(z - end.z) <= MULTIPLIERS_HOLD * box.scales(end.z))
        known = jax.tree.map(lambda rows: np.where(holds, rows, np.nan).astype(best.x.dtype), multipliers)
        is_settled = (
            self.status is None and end is not None and end.has_converged and searches.stands_at(best.fun)
        )
        typical = self.record.at(self.record.x[1:2])[:, 0]  # the first call may be at x0
        typical = np.fmin.reduce(typical, initial=np.inf)
        evidence = Evidence._make(
            [
                nit,
                *np.array([searches.is_unanimous, is_settled]),
                *np.array([searches.size, typical], best.x.dtype),
            ]
        )
        is_copy = searches.owes_to_start(z, float(best.fun))
        return from_ledger(ledger, status, known, nit, is_copy, evidence, np)

    @property
    def _repeats_itself(self) -> bool:
        return self._asked > _MOST_REPEATS * len(self.record)

    def _send(self, steps: Asking[None], batch: np.ndarray) -> np.ndarray:
        """Give a search its batch's values, each equality as the two sides of its band. Return its next."""
        task, rows = self.record.task, np.clip(self.record.at(batch), -_LARGEST, _LARGEST)
        ineq_tol, eq_tol = (1 - BAND_INSET) * np.array([task.ineq_aim, task.eq_aim])
        fun, ineq, eq = np.split(rows, [1, 1 + self.record.sizes[0]], axis=1)
        self._asked += len(rows)
        # The values may span all that floats hold. What overflows makes a poor step, which is rejected.
        with np.errstate(all="ignore"):
            z = steps.send(np.hstack([fun, ineq - ineq_tol, eq - eq_tol, -eq - eq_tol]))
        return self._box.points(z)

    def _equalities(self) -> np.ndarray:
        ineq, eq = self.record.sizes
        return np.repeat([False, self.record.task.eq_aim == 0], [ineq, 2 * eq])

    def _verdict(self) -> Status | None:
        """An end that no further call could change."""
        end = self._searches.best
        if self.record.has_reached_target:
            return Status.TARGET_REACHED
        if self.record.failures == len(self.record) >= MOST_FAILURES:
            return Status.NOT_FINITE
        return Status.UNBOUNDED if end and end.estimate < 0 and self._box.has_diverged(end.z) else None


class Opening(Searching):
    """Ask for the `wanted` points, add each with its values to the `record`, and repeat while any is."""

    def __init__(self, job: Job, seed: int, names: Callable[[], Names | None]) -> None:
        super().__init__(job, seed, names)
        is_single = job.plan.outline.single_search or not self._box.size
        self._steps = (self._searches.once if is_single else self._searches.forever)(self._start)
        self._batch = self._box.points(next(self._steps))

    def wanted(self, pause: float = np.inf) -> list[np.ndarray]:
        """The next points to call; none if the opening has ended, or has asked for `pause` values."""
        while self.status is None and self._asked < pause:
            missing = self.record.missing(self._batch)
            if not (missing or self._repeats_itself):
                self._advance()
            elif (status := self._ending(is_exhausted=not missing)) is None:
                return missing[: self._inputs.max_evals - len(self.record)]
            else:
                self.status = status
        return []

    def _advance(self) -> None:
        try:
            self._batch = self._send(self._steps, self._batch)
        except StopIteration:
            end = self._searches.best
            is_solved = end is not None and end.has_converged and end.estimate < np.inf
            self.status = self._verdict() or self._conclusion(is_solved or not self._box.size)

    def _ending(self, *, is_exhausted: bool) -> Status | None:
        """The status with which to end now, or None to go on."""
        job, searches = self._job, self._searches
        if verdict := self._verdict():
            return verdict
        if len(self.record) >= job.inputs.max_evals:
            return Status.MAX_EVALS
        if not may_hand_over(job):
            return Status.CONVERGED if searches.is_settled or is_exhausted else None
        is_certain = job.has_budget and not job.plan.outline.single_search
        allowance = _HEAD_START if is_certain else ALLOWANCE * (1 + (searches.count < _MANY_SEARCHES))
        if not (searches.is_settled or is_exhausted or self._asked >= allowance * (self._box.size + 1)):
            return None
        # Evolution would chase noise without end.
        return self._conclusion((searches.is_confirmed or searches.is_noisy) and not is_certain)

    def _conclusion(self, is_done: bool) -> Status:
        if is_done:
            return Status.CONVERGED
        has_shown_anything = any(self.record.sizes) or self.record.failures < len(self.record)
        return Status.RUNNING if has_shown_anything else Status.NOT_FINITE
