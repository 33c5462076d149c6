"""One run of the search, and when it ends.

It ends with the budget, at the target, or when the searches have settled. If their best minimum is not
confirmed within an allowance of calls, the landscape is rugged, and the run is handed over to the compiled
method. So is every run whose user has allowed it many calls. The budget decides only where the search stops,
never what it asks for, so a run that is resumed with a larger one repeats no call.
"""

from typing import Any

import jax
import numpy as np

from jaxal._base.pytree import namespace
from jaxal._result.job import Job
from jaxal._run.evaluation import Ledger
from jaxal._run.kkt import BAND_INSET
from jaxal._run.protocols import Multipliers
from jaxal._run.state import Inputs, Outcome
from jaxal._run.status import Status
from jaxal._surrogate.box import Box
from jaxal._surrogate.calls import Calls
from jaxal._surrogate.multistart import Multistart

# In calls for each variable and one more:
_ALLOWANCE = 500  # about 50 searches
_HEAD_START = 100  # of a run that is handed over in any case
_AMPLE = 2000  # a budget with which evolution does better than more searches

_MANY_SEARCHES = 20  # fewer are no sign of a rugged landscape, and get twice the allowance
_MOST_REPEATS = 20  # requests for each call: a search that makes more has used up the points of its grids
_LARGEST = 1e100  # values are cut off here, so that their slopes can be squared
_MULTIPLIERS_HOLD = 1e-4  # as a share of each coordinate's reach, from where they were estimated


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


class Opening:
    """Ask for the `wanted` points, record the values of each in `calls`, and repeat until none is wanted.

    Attributes:
        status: Why it ended: `RUNNING` if it is handed over, and None before the end.
    """

    def __init__(self, job: Job, seed: int) -> None:
        inputs: Any = job.inputs
        self._job, self._inputs, self._asked = job, inputs, 0
        self._box = box = Box(inputs.space, inputs.x0, job.problem._log != 0)
        self._searches = Multistart(
            box, self._equalities, np.random.default_rng([*inputs.key.tolist(), seed])
        )
        has_start = inputs.has_x0 and (seed == inputs.first_seed or not job.plan.outline.single_search)
        start = box.snap(box.coordinates(inputs.x0)) if has_start else None
        is_single = job.plan.outline.single_search or not box.size
        self._steps = (self._searches.once if is_single else self._searches.forever)(start)
        self._batch = box.points(next(self._steps))
        self.calls = Calls(inputs)
        self.status: Status | None = None

    def wanted(self) -> list[np.ndarray]:
        """The next points to call; none if the opening has ended."""
        while self.status is None:
            missing = self.calls.missing(self._batch)
            if not missing and self._asked <= _MOST_REPEATS * len(self.calls):
                self._advance()
            elif (status := self._ending(is_exhausted=not missing)) is None:
                return missing[: self._inputs.max_evals - len(self.calls)]
            else:
                self.status = status
        return []

    def outcome(self) -> Outcome:
        """The answer so far."""
        end, box, sizes = self._searches.best, self._box, self.calls.sizes
        sides: Any = np.zeros(sizes[0] + 2 * sizes[1]) if end is None else end.multipliers
        ineq, above, below = np.split(sides, np.cumsum(sizes))
        multipliers = Multipliers._make([ineq, above - below])
        outcome = self.calls.outcome(self._job.plan, multipliers)
        best, status = outcome.best, self.status or Status.RUNNING
        if end is not None and end.estimate < np.inf:
            holds = np.all(abs(box.coordinates(best.x) - end.z) <= _MULTIPLIERS_HOLD * box.reach(end.z))
            known = jax.tree.map(lambda rows: np.where(holds, rows, np.nan).astype(best.x.dtype), multipliers)
            outcome = outcome._replace(multipliers=known)
        if status != Status.RUNNING and not best.feasible:
            status = Status.INFEASIBLE if best.fun < np.inf else Status.NOT_FINITE
        return outcome._replace(status=np.int32(status), nit=np.int32(self._searches.count))

    def _advance(self) -> None:
        """Give the search its batch's values, with each equality as the two sides of its band."""
        inputs, rows = self._inputs, np.clip(self.calls.at(self._batch), -_LARGEST, _LARGEST)
        ineq_tol, eq_tol = (1 - BAND_INSET) * np.where(inputs.exact, 0.0, [inputs.ineq_tol, inputs.eq_tol])
        fun, ineq, eq = np.split(rows, [1, 1 + self.calls.sizes[0]], axis=1)
        self._asked += len(rows)
        try:
            # The values may span all that floats hold. What overflows makes a poor step, which is rejected.
            with np.errstate(all="ignore"):
                z = self._steps.send(np.hstack([fun, ineq - ineq_tol, eq - eq_tol, -eq - eq_tol]))
            self._batch = self._box.points(z)
        except StopIteration:
            end = self._searches.best
            is_solved = end is not None and end.has_converged and end.estimate < np.inf
            self.status = self._verdict() or self._conclusion(is_solved or not self._box.size)

    def _equalities(self) -> np.ndarray:
        (ineq, eq), has_no_band = self.calls.sizes, self._inputs.exact[1] or self._inputs.eq_tol == 0
        return np.repeat([False, has_no_band], [ineq, 2 * eq])

    def _verdict(self) -> Status | None:
        """An end that no further call could change."""
        end = self._searches.best
        if self.calls.has_reached_target:
            return Status.TARGET_REACHED
        return Status.UNBOUNDED if end and end.estimate < 0 and self._box.has_diverged(end.z) else None

    def _ending(self, *, is_exhausted: bool) -> Status | None:
        """The status with which to end now, or None to go on."""
        job, searches = self._job, self._searches
        if verdict := self._verdict():
            return verdict
        if len(self.calls) >= job.inputs.max_evals:
            return Status.MAX_EVALS
        if not may_hand_over(job):
            return Status.CONVERGED if searches.is_settled or is_exhausted else None
        is_certain = job.has_budget and not job.plan.outline.single_search
        allowance = _HEAD_START if is_certain else _ALLOWANCE * (1 + (searches.count < _MANY_SEARCHES))
        if not (searches.is_settled or is_exhausted or self._asked >= allowance * (self._box.size + 1)):
            return None
        # Evolution would chase noise without end.
        return self._conclusion((searches.is_confirmed or searches.is_noisy) and not is_certain)

    def _conclusion(self, is_done: bool) -> Status:
        if is_done:
            return Status.CONVERGED
        return Status.RUNNING if self.calls.has_shown_anything else Status.NOT_FINITE
