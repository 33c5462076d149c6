"""`solve` under the conventions of SciPy's `differential_evolution`."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxal._backends.placement import without_mesh
from jaxal._base.names import unknown
from jaxal._base.warn import warn
from jaxal._blackbox.calls import Answer
from jaxal._prepare import as_method
from jaxal._problem.model import flatten_outputs
from jaxal._problem.problem import Problem
from jaxal._run.method import Method
from jaxal._run.status import Status
from jaxal._scipy import tracing
from jaxal._scipy.conventions import (
    MEANINGLESS,
    also_as_scipy_calls_it,
    as_scipy_result,
    as_solve_callback,
    key_of,
)
from jaxal._scipy.scipy_model import ScipyModel, box, listed
from jaxal._solve import solve

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# How `math`, Python's operators and NumPy, if its warnings are errors, refuse an argument.
_UNDEFINED = (ValueError, ArithmeticError, RuntimeWarning)


@also_as_scipy_calls_it
@without_mesh
def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    constraints: Any = (),
    integrality: Any = None,
    *,
    x0: Any = None,
    rng: Any = None,
    seed: Any = None,
    callback: Callable[..., Any] | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    workers: Any = 1,
    vectorized: bool = False,
    method: str | Method = "auto",
    seeds: Any = 1,
    max_evals: int | None = None,
    eq_tol: float | None = None,
    ineq_tol: float | None = None,
    target: float | None = None,
    time_limit: float | None = None,
    traceable: bool | None = None,
    **scipy_options: Any,
) -> OptimizeResult:
    """Minimise `fun(x, *args)` in float64. It takes any call of SciPy's `differential_evolution`.

    Args:
        bounds: A `Bounds`, or a (lower, upper) pair for each variable, in which None is no bound.
        constraints: One or a collection of `NonlinearConstraint`, `LinearConstraint`, `Bounds` and SciPy's
            dicts, in which "ineq" means `fun(x) >= 0`.
        integrality: A mask of the variables that take whole numbers.
        rng, seed: An integer or a NumPy generator, under either name. By default NumPy's global one.
        callback: `callback(intermediate_result)` or `callback(x, convergence)`. It stops the search by
            returning True or raising `StopIteration`.
        maxiter: Allow each run the evaluations of so many of SciPy's generations. If they run out, a local
            search polishes the answer, unless `polish=False`.
        disp: Show a progress bar.
        workers: A count or a map-like function, to evaluate a black box in parallel.
        vectorized: The functions take points as the columns of `x`.
        method, seeds, max_evals, eq_tol, ineq_tol, target, time_limit: As for `solve`.
        traceable: Whether to compile the functions. By default, only if one of them returns a JAX array
            and their trace gives what they give; all others are called at each point.
        scipy_options: SciPy's settings of its own algorithm, which are named in a warning.

    Returns:
        The best run's `x`, `fun`, `success`, `status`, `message`, `nit`, `maxcv` (also `constr_violation`)
        and `constr`; `nfev` and `njev` of all runs together; each run's answer in `population` and
        `population_energies`.

    Example:
        >>> result = minimize(lambda x: (x[0] - 1) ** 2 + x[1], [(-5, 5), (2, 3)], rng=0)
        >>> result.x.round(3)
        array([1., 2.])
    """
    constraints = listed(constraints)
    _warn_of_ignored(scipy_options, constraints, maxiter)
    (lower, upper), method = box(bounds), as_method(method)
    parallel = workers not in (None, 1)
    model = ScipyModel.of(fun, args, constraints, lower.size, vectorized=vectorized and not parallel)
    if integrality is not None:
        integrality = np.asarray(integrality, bool)
        integrality = integrality.item() if integrality.size == 1 else integrality
    members, allowed = method._members(lower.size), math.inf
    if maxiter is not None:
        if not isinstance(maxiter, numbers.Real) or not float(maxiter) >= 0:
            raise ValueError(f"maxiter must be a number of generations, 0 or more, not {maxiter!r}")
        generation = max(5, scipy_options.get("popsize", 15) * int(np.sum(lower != upper)))
        allowed = max((maxiter + 1) * generation, members + 1)
    budget = max_evals if maxiter is None else allowed if max_evals is None else min(allowed, max_evals)
    as_problem = functools.partial(Problem.from_model, lower=lower, upper=upper, integer=integrality)

    with jax.enable_x64(True):
        # SciPy too calls the bounds of a fixed or an integer variable.
        edges = np.where((lower < upper) & ~as_problem(model).integer, [lower, upper], np.nan)
        problem = as_problem(functools.partial(_as_black_box, model, edges), traceable=False)
        key, x = key_of(rng, seed), _first_point(problem, x0)
        outputs, (snapshot, data), spent = _examine_inside(model, x, problem, edges, traceable)
        # Those calls were evaluations of a black box like any other: they count, and come out of the budget.
        if isinstance(budget, numbers.Real) and budget >= members + spent:
            budget -= spent
        began, solved = time.monotonic(), problem if snapshot is None else as_problem(snapshot)
        run = functools.partial(
            solve,
            solved,
            key=key,
            args=data,
            eq_tol=eq_tol,
            ineq_tol=ineq_tol,
            target=target,
            workers=workers if parallel and snapshot is None else None,
            catch=_UndefinedOnEdge if snapshot is None else (),
        )
        search = run(
            method,
            seeds=seeds,
            x0=x0,
            max_evals=budget,
            progress=bool(disp),
            callback=None if callback is None else as_solve_callback(callback),
            time_limit=time_limit,
        )
        search, polish = jax.device_get(search), None
        left = None if max_evals is None else max_evals - spent - int(search.nfev)
        is_cut_short = maxiter is not None and search.status in (Status.MAX_EVALS, Status.INFEASIBLE)
        if is_cut_short and scipy_options.get("polish", True) and (left is None or left > lower.size):
            seconds = None if time_limit is None else max(0, time_limit - (time.monotonic() - began))
            polish = run("local", x0=search.x, max_evals=left, progress=False, time_limit=seconds)
        return as_scipy_result(search, jax.device_get(polish), model, outputs, spent)


def _warn_of_ignored(options: dict[str, Any], constraints: list[Any], maxiter: int | None) -> None:
    for name in options.keys() - MEANINGLESS:
        known = (*list(inspect.signature(minimize).parameters)[:-1], *MEANINGLESS)
        raise TypeError(unknown("argument of minimize", name, known))
    honoured = {"popsize": maxiter is not None, "polish": not callable(options.get("polish"))}
    ignored = [name for name in options if not honoured.get(name)]
    if any(np.any(getattr(constraint, "keep_feasible", False)) for constraint in constraints):
        ignored.append("keep_feasible")
    if ignored:
        message = f"jaxal.minimize ignores SciPy's {', '.join(ignored)}; use method= to set up the search"
        warn(message)


class _UndefinedOnEdge(Exception):
    """A function raised on a bound. SciPy's evolution never goes there, so users do not allow for it."""


def _as_black_box(model: ScipyModel, edges: np.ndarray, x: np.ndarray) -> Any:
    # A black box may use JAX inside, and a user's `map` does not pass on the caller's precision.
    with jax.enable_x64(True):
        try:
            return model(x)
        except _UNDEFINED as error:
            if np.any(x == edges):
                raise _UndefinedOnEdge from error
            raise


def _first_point(problem: Problem, x0: Any) -> np.ndarray:
    """`x0`, else a point off the centre, where models are often singular; in the box and on its grid."""
    space = problem._first_window()
    x: Any = space.lower + space.width * (0.3 + 0.4 * (0.618 * np.arange(1, space.size + 1) % 1))
    if x0 is not None:
        given = problem._functions.layout.flatten(x0, "x0", float, broadcast=False)
        if (outside := (given < problem.lower) | (given > problem.upper)).any():
            warn(f"x0[{outside.argmax()}] is {given[outside][0]}, outside its bounds, and is moved onto them")
        x = np.where(np.isfinite(given), given, x)
    return np.clip(np.where(space.step > 0, np.round(x), x), *space._bounds)


def _examine_inside(
    model: ScipyModel, x: np.ndarray, problem: Problem, edges: np.ndarray, traceable: bool | None
) -> tuple[list[Any], tuple[Any, Any], int]:
    """As `_examine`, with the calls that count. If `x` is on an edge and undefined, a point inside serves."""
    try:
        outputs, traced = _examine(model, x, traceable)
    except _UNDEFINED as error:
        if not np.any(x == edges):
            raise
        try:
            outputs, traced = _examine(model, _first_point(problem, None), traceable)
        except _UNDEFINED:
            raise error from None
        return outputs, traced, 2 * (traced[0] is None)
    return outputs, traced, int(traced[0] is None)


def _examine(model: ScipyModel, x: np.ndarray, traceable: bool | None) -> tuple[list[Any], tuple[Any, Any]]:
    """The functions' outputs at `x`, and their snapshot with its data: two Nones for a black box.

    Plain Python often traces too, but a trace would drop its side effects and freeze the state that it
    reads. Only code written for JAX can be expected to allow for that.
    """
    try:
        outputs = model.outputs(jnp.asarray(x) if traceable else x)
    except Exception as error:
        if traceable is None and isinstance(error, AttributeError) and error.name == "at":
            return _examine(model, x, traceable=True)
        Answer(x, error=error).checked(((), ()))  # raises it with its point, as at any later evaluation
    expected = model.arrange(outputs)
    flatten_outputs(expected, x.dtype, np)
    if traceable:
        return outputs, tracing.take(model, x)
    for_jax = traceable is None and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(outputs))
    return outputs, (for_jax and tracing.faithful(model, x, expected)) or (None, None)
