"""A checked call, and the result that its outcomes make."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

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


def _remarks(job: Job, outcomes: Outcome) -> Remarks:
    failed, diagnose = outcomes.failed, job.plan.model.diagnose
    xp, has_failed = namespace(outcomes), failed.nfev > 0
    x = xp.where(has_failed.any(), failed.x[has_failed.argmax()], np.nan).astype(failed.x.dtype)
    said = diagnose(x, job.inputs.args) if xp is np and diagnose and has_failed.any() else ""
    return Remarks(encoded(job.choice.summary), failed.nfev, x, encoded(said), outcomes.is_copy)


def assemble(job: Job, outcomes: Outcome) -> Result:
    """The result of a job, from its runs' outcomes along a leading axis."""
    xp, problem, model = namespace(outcomes), job.problem, job.plan.model
    layout, points = problem._functions.layout, outcomes.best
    sign = -1 if problem.maximize else 1
    index = xp.where(
        outcomes.status == Status.CALLED_OFF.value, np.inf, rank(_charged(job, outcomes))
    ).argmin()

    def known(values: Any, fun: Any) -> Any:
        """NaN where the model never gave a finite value. A sum keeps the derivative undefined too."""
        return values + xp.where(fun < np.inf, 0, np.nan).astype(values.dtype)

    runs = Runs(
        x=points.x,
        fun=known(sign * points.fun, points.fun),
        violation=points.violation,
        feasible=points.feasible,
        status=outcomes.status,
        nfev=outcomes.nfev,
        njev=outcomes.njev,
        nit=outcomes.nit,
        seed=xp.asarray(job.seeds),
    )
    best, fun = jax.tree.map(lambda rows: rows[index], runs), points.fun[index]
    history = None
    if (past := outcomes.history) is not None:
        history = History(past.nfev[0], known(sign * past.fun, past.fun), past.violation)
    space, exact = job.inputs.space, treats_constraints(job.method.local)
    result = Result(
        x=best.x,
        fun=best.fun,
        ineq=known(points.ineq[index], fun),
        eq=known(points.eq[index], fun),
        violation=best.violation,
        feasible=best.feasible,
        multipliers=jax.tree.map(lambda rows: known(sign * rows[index], fun), outcomes.multipliers),
        nfev=best.nfev,
        njev=best.njev,
        nit=best.nit,
        runs=runs,
        history=history,
        _status=best.status,
        _limits=Limits(space.lower, space.upper, job.inputs.eq_tol, job.inputs.ineq_tol),
        _labels=Labels(
            problem.name,
            job.method.name,
            problem.maximize,
            layout.names,
            model.ineq_names,
            model.eq_names,
            exact,
        ),
    )
    # A module's other leaves need not be arrays, so the user's structure comes last.
    placed = jax.device_put if xp is np else lambda tree: tree

    def structured(x: Any) -> Any:
        return layout.assemble(placed(layout.split(x)))

    result = placed(dataclasses.replace(result, x=None, runs=runs._replace(x=None)))
    runs = result.runs._replace(x=structured(runs.x))
    # Only the host reads the remarks, and each transfer would show in a solve of a millisecond.
    return dataclasses.replace(result, x=structured(best.x), runs=runs, _remarks=_remarks(job, outcomes))
