"""The Pareto front of several objectives, from many solves of one subproblem by the default method.

    1. Minimise each objective alone, in global runs. That gives the ends, and the objectives' scales. With
       more than two, also minimise all but each, for the corners.
    2. Fill the holes between the points, coarsely, in local runs that each start at a neighbour.
    3. Explore: make global runs in the gaps, below the front and at its ends, and cross infeasible ground.
       Fill again, and repeat until that finds nothing new.
    4. Fill finely. That also finds where each piece of the front ends.
    5. Spread targets evenly over the pieces, and land on each in a local run.

The files, in order of reading:

    scalarised     the subproblem
    search         the stages above
    chart          where to look next
    geometry       neighbours, and even choices of points
    points         the archive of answers
    budget         evaluations and time
    subproblems    a wave of subproblems, as jobs that share a compilation
    population     differential evolution that inherits from a point of the front
    models         a traced model and a black box, made alike
"""

import contextlib
import numbers
from typing import Any

import numpy as np

from jaxal._backends.placement import Site, without_mesh
from jaxal._base.names import with_cures
from jaxal._base.pytree import transformed
from jaxal._driver.bar import Bar
from jaxal._driver.jobs import check_options
from jaxal._pareto.models import SharedBox, Traced
from jaxal._pareto.points import Archive, Points
from jaxal._pareto.search import Search
from jaxal._pareto.subproblems import Subproblems
from jaxal._prepare import MOST_EVALS
from jaxal._problem import objectives
from jaxal._problem.problem import Problem
from jaxal._result.front import Front, Labels
from jaxal._run.protocols import Multipliers
from jaxal._run.status import Status

# The default budget is about twice that of one run of `solve`. The search mostly ends by itself before.
_LEAST_EVALS, _EVALS_A_VARIABLE, _USUAL_POINTS = 1_000_000, 40_000, 100
_FEWEST_EVALS = 20  # a few for each end
_CURES = {
    "seed": "give key=jax.random.key(7) for another random stream",
    "seeds": "it makes one front; give key=jax.random.key(7) for another random stream",
    "method": "its subproblems go to the default method",
}


@with_cures(_CURES.get)
@without_mesh
def pareto(
    problem: Problem,
    points: int = 100,
    *,
    key: Any = None,
    args: Any = None,
    x0: Any = None,
    max_evals: Any = None,
    eq_tol: Any = None,
    ineq_tol: Any = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    devices: Any = None,
    workers: Any = None,
    catch: Any = (),
) -> Front:
    """Trace the front of a problem whose objective returns a vector or a pytree.

    A CPU compiles one program for any `points`, and a black box two.

    Ctrl-C returns the front so far. The options not listed here are those of `solve`.

    Args:
        problem: What to solve. Its `maximize` may be a mask.
        points: The most points to return. A front may have fewer, as with integers.
        max_evals: The most evaluations in all, a Jacobian counting as n + 1. By default the larger of
            1,000,000 and 40,000 a variable, and in proportion for more than 100 points.
        time_limit: The seconds that it may take, after compiling.
        devices: A list or a count of devices, over which each wave of subproblems is sharded as one batch.

    Example:
        >>> from jaxal import problems
        >>> front = pareto(problems.get("tnk"), points=20)
        >>> front.fun.shape, front.fun[0].round(2).tolist()
        ((20, 2), [0.04, 1.04])
    """
    _check(problem, points, max_evals, progress, time_limit, devices)
    if max_evals is None:
        most = max(_LEAST_EVALS, _EVALS_A_VARIABLE * problem._functions.layout.size)
        max_evals = most * max(1, points / _USUAL_POINTS)
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(Bar(progress, problem.name, points, unit="points"))
        model: Traced | SharedBox
        if problem.traceable:
            model = Traced(problem, args)
        else:
            model = SharedBox(problem, args, catch, workers)
            stack.callback(model.workers.close)
        options = {"key": key, "eq_tol": eq_tol, "ineq_tol": ineq_tol, "catch": catch}
        subproblems = Subproblems(problem, model, points, workers, x0=x0, devices=devices, **options)

        def tell(archive: Archive) -> None:
            found = min(points, archive.points.size) if archive.is_feasible else 0
            bar.tell(found, f"{subproblems.nfev:,} evaluations")

        search = Search(subproblems, int(points), int(min(max_evals, MOST_EVALS)), time_limit, tell)
        status = search.run()
        return _front(problem, subproblems, search.answer(), status)


def _check(problem: Any, points: Any, max_evals: Any, progress: Any, time_limit: Any, devices: Any) -> None:
    if transformed():
        raise TypeError("pareto needs the host; call it outside jit, vmap and grad")
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxal.Problem, not {type(problem).__name__}")
    if not isinstance(points, numbers.Integral) or isinstance(points, bool) or int(points) < 1:
        raise ValueError(f"points must be a whole number of at least 1, not {points!r}")
    if max_evals is not None and not (
        isinstance(max_evals, numbers.Real) and float(max_evals) >= _FEWEST_EVALS
    ):
        raise ValueError(f"max_evals must be a number of at least {_FEWEST_EVALS}, not {max_evals!r}")
    check_options(progress, None, time_limit, None)
    if time_limit is not None and Site.of(devices).hosts > 1:
        raise ValueError("time_limit would end the hosts' searches apart; give max_evals instead")


def _front(problem: Problem, subproblems: Subproblems, points: Points, status: Status) -> Front:
    _, ineq, eq, layout = subproblems.model.shape
    variables, dtype, feasible = problem._functions.layout, subproblems.dtype, points.feasible.any()
    if not feasible and status in (Status.CONVERGED, Status.MAX_EVALS):
        status = Status.INFEASIBLE if np.isfinite(points.violation).any() else Status.NOT_FINITE
    signs, maximize = subproblems.signs, tuple((subproblems.signs < 0).tolist())
    return Front(
        x=variables.unflatten(points.x),
        fun=layout.unflatten(signs * points.fun),
        ineq=points.ineq,
        eq=points.eq,
        violation=points.violation,
        weights=(signs * points.weights).astype(dtype),
        multipliers=Multipliers._make(np.split(points.multipliers.astype(dtype), [len(ineq.names)], axis=1)),
        feasible=feasible,
        status=status,
        nfev=subproblems.nfev,
        failed=subproblems.failed,
        _labels=Labels(
            problem.name, objectives.names(layout), maximize, variables.names, ineq.names, eq.names
        ),
    )
