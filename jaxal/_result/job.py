"""A checked call, and the result that its outcomes make."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxal._backends.placement import Site
from jaxal._base.pytree import namespace
from jaxal._problem.problem import Problem
from jaxal._result.remarks import Remarks, encoded
from jaxal._result.result import Labels, Limits, Result, Runs
from jaxal._run.evaluation import History, Point
from jaxal._run.method import Method
from jaxal._run.protocols import Multipliers
from jaxal._run.ranking import rank
from jaxal._run.state import Inputs, Outcome, Plan
from jaxal._run.status import Status
from jaxal._run.verification import charge, surcharge
from jaxal.methods._choice import Choice, Facts, treats_constraints

_OF_THE_BEST_RUN = "fun", "violation", "feasible", "nfev", "njev", "nit"


class Job(NamedTuple):
    """All that the drivers need.

    Attributes:
        asked: The method as the user gave it.
        choice: What was made of that for this problem and platform.
        untouched: A black box's `args`, which may be any object, and is neither copied nor rounded.
        catch: The exceptions of a black box that only mark a bad point.
        has_budget: Whether the user gave `max_evals`.
    """

    problem: Problem
    asked: Method
    facts: Facts
    choice: Choice
    plan: Plan
    inputs: Inputs
    seeds: Any
    untouched: Any = None
    catch: tuple[type[Exception], ...] = ()
    has_budget: bool = False

    @property
    def method(self) -> Method:
        """The method that runs."""
        return self.choice.method

    @property
    def opens(self) -> bool:
        """Whether the runs begin with a black box's opening search."""
        return self.choice.opens

    def site(self, devices: Any) -> Site:
        """Where the runs of a problem that JAX traces go, given the call's `devices`."""
        return (self.choice.prefers_cores and Site.of_cores()) or Site.of(devices)

    @property
    def args(self) -> Any:
        """The data as the problem's functions get it."""
        return self.plan.model.args.fill(self.inputs.args) if self.untouched is None else self.untouched


def _charged(job: Job, outcomes: Outcome) -> Point:
    """The runs' points with their charges added, so that a run cut off before its polish gains nothing."""
    if not job.plan.outline.polish:
        return outcomes.best
    xp, points, inputs = namespace(outcomes), outcomes.best, job.inputs
    prices = Multipliers(*(xp.max(xp.nan_to_num(abs(rows)), axis=0) for rows in outcomes.multipliers))
    given = inputs.exact, inputs.ineq_tol
    return points._replace(fun=points.fun + charge(points, prices, *given) + surcharge(points, *given))


def _best_run(job: Job, outcomes: Outcome, xp: Any) -> Any:
    if len(outcomes.status) == 1:
        return 0
    is_called_off = outcomes.status == Status.CALLED_OFF.value
    return xp.where(is_called_off, np.inf, rank(_charged(job, outcomes))).argmin()


def _remarks(job: Job, outcomes: Outcome, xp: Any) -> Remarks:
    failed, diagnose = outcomes.failed, job.plan.model.diagnose
    first = (failed.nfev > 0).argmax()
    has_failed = failed.nfev[first] > 0
    x = xp.where(has_failed, failed.x[first], failed.x.dtype.type(np.nan))
    said = diagnose(x, job.inputs.args) if xp is np and diagnose and has_failed else ""
    return Remarks(_encoded(job.choice.summary), failed.nfev, x, _encoded(said), outcomes.is_copy)


_encoded = functools.lru_cache(maxsize=32)(encoded)


def _known(values: Any, fun: Any, xp: Any) -> Any:
    """NaN where the model never gave a finite value. A sum keeps the derivative undefined too."""
    if xp is np and fun.ndim == 0 and fun < np.inf:
        return values
    return values + xp.where(fun < np.inf, 0, np.nan).astype(values.dtype)


def assemble(job: Job, outcomes: Outcome, *, as_numpy: bool = False) -> Result:
    """The result of a job, from its runs' outcomes along a leading axis.

    A sweep calls this for each setting, some of which take a tenth of a millisecond, so it is kept lean.
    """
    xp, problem, model = namespace(outcomes), job.problem, job.plan.model
    layout, points, inputs = problem._functions.layout, outcomes.best, job.inputs
    sign, index = -1 if problem.maximize else 1, _best_run(job, outcomes, xp)
    fun, history = points.fun[index], None
    if (past := outcomes.history) is not None:
        history = History(past.nfev[0], _known(sign * past.fun, past.fun, xp), past.violation)
    runs = Runs(
        x=layout.split(points.x),
        fun=_known(sign * points.fun, points.fun, xp),
        violation=points.violation,
        feasible=points.feasible,
        status=outcomes.status,
        nfev=outcomes.nfev,
        njev=outcomes.njev,
        nit=outcomes.nit,
        seed=xp.asarray(job.seeds),
    )
    fields: dict[str, Any] = {
        "x": layout.split(points.x[index]),
        "ineq": _known(points.ineq[index], fun, xp),
        "eq": _known(points.eq[index], fun, xp),
        "multipliers": Multipliers(*(_known(sign * rows[index], fun, xp) for rows in outcomes.multipliers)),
        "runs": runs,
        "history": history,
        "_status": runs.status[index],
        "_limits": Limits(inputs.space.lower, inputs.space.upper, inputs.eq_tol, inputs.ineq_tol),
    } | {name: getattr(runs, name)[index] for name in _OF_THE_BEST_RUN}
    if xp is np and not as_numpy:
        fields = jax.device_put(fields)
    # A module's other leaves need not be arrays, so the user's structure comes last.
    fields["x"], runs = layout.assemble(fields["x"]), fields["runs"]
    fields["runs"] = runs._replace(x=layout.assemble(runs.x))
    names, exact = (layout.names, model.ineq_names, model.eq_names), treats_constraints(job.method.local)
    labels = Labels(problem.name, job.method.name, problem.maximize, *names, exact)
    # Only the host reads the remarks, and each transfer would show in a solve of a millisecond.
    return Result(**fields, _labels=labels, _remarks=_remarks(job, outcomes, xp))
