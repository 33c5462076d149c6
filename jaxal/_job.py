"""A call of `solve`, checked and flattened on the way in, and given the user's structure on the way out."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxal import methods
from jaxal._evaluation import History
from jaxal._loop import Inputs, Outcome, Plan, members_of
from jaxal._method import Method
from jaxal._model import inspect
from jaxal._names import unknown
from jaxal._problem import Problem
from jaxal._pytree import namespace, split
from jaxal._result import Labels, Limits, Result, Runs

_MOST_EVALS = 2_000_000_000  # counts are int32


class Job(NamedTuple):
    """All that the drivers need."""

    problem: Problem
    method: Method
    plan: Plan
    inputs: Inputs
    seeds: Any


def as_method(method: str | Method) -> Method:
    """The method of that name, or the object itself."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or a Method such as jaxal.methods.hgpsal(), not {method!r}")
    if method not in methods.__all__:
        raise ValueError(unknown("method", method, methods.__all__))
    return getattr(methods, method)()


def prepare(
    problem: Problem,
    method: str | Method = "auto",
    *,
    seeds: Any = 8,
    key: Any = None,
    args: Any = None,
    x0: Any = None,
    max_evals: Any = None,
    eq_tol: Any = None,
    ineq_tol: Any = None,
    target: Any = None,
    history: bool = False,
) -> Job:
    """Check a call, without compiling anything."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a jaxal.Problem, not {type(problem).__name__}; "
            "wrap a function in jaxal.Problem, or look a name up with jaxal.problems.get"
        )
    method, space, seeds = as_method(method), problem._space(), _seeds(seeds)
    dtype = space.dtype
    if x0 is not None:
        x0 = problem._functions.layout.flatten(x0, "x0", dtype, broadcast=False)
        if namespace(x0) is np and not np.isfinite(x0).all():
            name = problem._functions.layout.names[np.argmin(np.isfinite(x0))]
            raise ValueError(f"x0 is not finite for {name}; give a point in the box")
    arrays, args_skeleton = split(args, dtype)
    parameters, method_skeleton = split(method, dtype, cast=True)
    sign = -1 if problem.maximize else 1
    inputs = Inputs(
        space=space,
        args=arrays,
        method=parameters,
        x0=space.lower if x0 is None else x0,
        has_x0=np.asarray(x0 is not None),
        key=_key_words(key),
        eq_tol=_tolerance("eq_tol", eq_tol, dtype),
        ineq_tol=_tolerance("ineq_tol", ineq_tol, dtype),
        max_evals=_budget(max_evals, members_of(method, space.size), space.size),
        target=np.asarray(-np.inf, dtype) if target is None else sign * _scalar("target", target, dtype),
    )
    model = inspect(problem._functions, dtype, args_skeleton)
    return Job(problem, method, Plan(model, method_skeleton, space.has_grid, bool(history)), inputs, seeds)


def _scalar(name: str, value: Any, dtype: Any) -> Any:
    xp = namespace(value)
    array = xp.asarray(value)
    if array.ndim or array.dtype.kind not in "fiu" or (xp is np and np.isnan(array)):
        raise ValueError(f"{name} must be one real number, not {value!r}")
    return array.astype(dtype)


def _tolerance(name: str, value: Any, dtype: np.dtype) -> Any:
    if value is None:
        return np.asarray(1e-6 if dtype == np.float64 else 1e-4, dtype)
    value = _scalar(name, value, dtype)
    if namespace(value) is np and value < 0:
        raise ValueError(f"{name} is {value:g}; give the violation to allow, which is 0 or more")
    return value


def _budget(max_evals: Any, members: int, variables: int) -> Any:
    if max_evals is None:
        max_evals = max(500_000, 10_000 * variables, 1000 * members)
    budget = _scalar("max_evals", max_evals, float)
    xp = namespace(budget)
    if xp is np and budget < members:
        raise ValueError(
            f"max_evals is {budget:g}, less than one population of {members}; "
            "raise max_evals or lower population_size"
        )
    return xp.minimum(budget, _MOST_EVALS).astype(np.int32)


def _seeds(seeds: Any) -> Any:
    if isinstance(seeds, numbers.Integral) or (getattr(seeds, "ndim", None) == 0 and namespace(seeds) is np):
        seeds = np.arange(seeds)
    xp = namespace(seeds)
    array = xp.asarray(list(seeds) if isinstance(seeds, range) else seeds)
    if array.size == 0:
        raise ValueError("seeds names no run; give a count of at least 1, or a list of seeds")
    if array.ndim != 1 or array.dtype.kind not in "iu" or (xp is np and not 0 <= array.min() <= array.max() < 2**32):
        raise ValueError(f"seeds must be a count, or a list of whole numbers from 0 to 2**32 - 1, not {seeds!r}")
    return array.astype(np.uint32)


def _key_words(key: Any) -> Any:
    if key is None:
        return np.zeros(2, np.uint32)
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if getattr(key, "shape", None) != (() if typed else (2,)):
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}")
    return jax.random.bits(key, (2,), np.uint32)


def assemble(job: Job, outcomes: Outcome) -> Result:
    """The result of a job, from its runs' outcomes along a leading axis."""
    xp, problem, model = namespace(outcomes), job.problem, job.plan.model
    layout, points = problem._functions.layout, outcomes.best
    sign = -1 if problem.maximize else 1
    by_fun = xp.where(points.feasible, points.fun, np.inf)
    index = xp.argmin(xp.where(points.feasible.any(), by_fun, points.violation))

    def known(values: Any, fun: Any) -> Any:
        """NaN where the model never gave a finite value."""
        return xp.where(fun < np.inf, values, np.nan)

    runs = Runs(
        x=layout.unflatten(points.x),
        fun=known(sign * points.fun, points.fun),
        violation=points.violation,
        feasible=points.feasible,
        status=outcomes.status,
        nfev=outcomes.nfev,
        njev=outcomes.njev,
        nit=outcomes.nit,
        seed=job.seeds,
    )
    best, fun = jax.tree.map(lambda rows: rows[index], runs), points.fun[index]
    history = None
    if (past := outcomes.history) is not None:
        history = History(past.nfev[0], known(sign * past.fun, past.fun), past.violation)
    space = job.inputs.space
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
        _labels=Labels(problem.name, job.method.name, problem.maximize, layout.names, model.ineq_names, model.eq_names),
    )
    return jax.device_put(result) if xp is np else result
