"""A call of `solve`, checked and flattened before anything compiles."""

import functools
import re
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxal import local, methods
from jaxal._backends import cpu
from jaxal._backends.placement import Site
from jaxal._base.names import unknown
from jaxal._base.pytree import Skeleton, namespace, split, transformed
from jaxal._base.warn import warn
from jaxal._blackbox import worker_pool
from jaxal._driver.memory import require_room
from jaxal._problem.closures import model_of
from jaxal._problem.extent import extent
from jaxal._problem.layout import precision
from jaxal._problem.problem import Problem
from jaxal._problem.switches import with_switches
from jaxal._problem.units import with_units
from jaxal._result.job import Job
from jaxal._run.local import Local
from jaxal._run.method import Method
from jaxal._run.protocols import Multipliers
from jaxal._run.state import Inputs, Plan
from jaxal.methods._choice import CPU, HOST, Choice, Facts, Platform, choose
from jaxal.methods._costs import Load
from jaxal.methods._explanation import Decision
from jaxal.methods._local import SingleSearch
from jaxal.methods._trust import as_trusted, refutes

MOST_EVALS = 2_000_000_000  # counts are int32
# Ours, and the names that users bring from SciPy and Ipopt.
_LOCAL_SEARCHES = {name.lower() for name in local.__all__} | {
    "slsqp",
    "ipopt",
    "bfgs",
    "lbfgs",
    "lbfgsb",
    "trustconstr",
    "neldermead",
    "cobyla",
}
_MOST_SEEDS = 10**8
_RAW_KEYS: dict[Any, str] = {(2,): "threefry2x32", (4,): "rbg"}  # the generators of untyped keys, by shape
_FINEST_FLOAT32 = 10 * float(np.finfo(np.float32).eps)  # a sum of a few terms near 1 is off by about this


class _Usual(int):
    """A default that can be told from the same number given by the user."""


USUAL_SEEDS = _Usual(8)


def as_method(method: str | Method) -> Method:
    """The method of that name, or the object itself."""
    if isinstance(method, Method):
        return method
    kind = method if isinstance(method, type) else type(method)
    if issubclass(kind, Local) or (
        isinstance(method, str) and re.sub("[-_ ]", "", method.lower()) in _LOCAL_SEARCHES
    ):
        raise (ValueError if kind is str else TypeError)(
            f'{method if kind is str else kind.__name__} is a local search; for one from x0 use "local", '
            "and to choose the search, jaxal.methods.local(local=jaxal.local.SQP())"
        )
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or a Method such as jaxal.methods.hgpsal(), not {method!r}")
    if method not in methods.__all__:
        raise ValueError(unknown("method", method, methods.__all__))
    return _recipe(method)


@functools.cache
def _recipe(name: str) -> Method:
    return getattr(methods, name)()


def prepare(problem: Problem, method: str | Method = "auto", *, key: Any = None, **options: Any) -> Job:
    """A checked call, with the inputs that take some compiling. The options are those of `plan_call`."""
    job = plan_call(problem, method, **options)
    while refutes(
        problem._functions, job.plan.model, (job.choice.method.local, job.choice.finisher), job.inputs
    ):
        job = plan_call(problem, method, **options)  # with one analysis fewer
    return _probed(job if key is None else job._replace(inputs=job.inputs._replace(key=_key_words(key))))


def _probed(job: Job) -> Job:
    """The job with the inputs that depend on the model's values."""
    inputs, choice = job.inputs, job.choice
    for is_due, probe in (choice.finds_units, with_units), (choice.finds_switches, with_switches):
        if is_due:
            inputs = inputs._replace(space=probe(job.plan.model, inputs.space, inputs.x0, inputs.args))
    if choice.starts_far:
        found = extent(job.plan.model, inputs.space, inputs.x0, inputs.args, is_implied=choice.implies_bounds)
        inputs = inputs._replace(extent=found)
    return job._replace(inputs=inputs)


def with_data(job: Job, args: Any, x0: Any) -> Job | None:
    """The job that `prepare` would give with these in place of its own; None if that takes a new plan."""
    problem, inputs, dtype = job.problem, job.inputs, job.inputs.space.dtype
    if not problem.traceable:
        return None
    _check_integers(args)
    arrays, skeleton = split(args, dtype)
    x0 = problem.x0 if x0 is None else x0
    if skeleton != job.plan.model.args or (x0 is not None) != job.facts.has_x0:
        return None
    x0 = inputs.x0 if x0 is None else problem._functions.layout.first_guess(x0, dtype)
    return _probed(job._replace(inputs=inputs._replace(space=job.facts.space, args=arrays, x0=x0)))


def plan_call(
    problem: Problem,
    method: str | Method = "auto",
    *,
    seeds: Any = USUAL_SEEDS,
    args: Any = None,
    x0: Any = None,
    multipliers: Any = None,
    max_evals: Any = None,
    eq_tol: Any = None,
    ineq_tol: Any = None,
    target: Any = None,
    history: bool = False,
    devices: Any = None,
    catch: Any = (),
    workers: Any = None,
    _settings: int | None = 1,
) -> Job:
    """Check a call and make its choices, without compiling anything.

    `_settings` is the number of such calls that run together. With None they stay on an accelerator.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a jaxal.Problem, not {type(problem).__name__}; "
            "wrap a function in jaxal.Problem, or look a name up with jaxal.problems.get"
        )
    if not isinstance(problem.maximize, bool):
        raise TypeError("maximize is a mask, for several objectives; call jaxal.pareto for their front")
    space, layout, method = problem._space(), problem._functions.layout, as_method(method)
    seeds = USUAL_SEEDS if seeds is None else seeds
    has_seeds = seeds is not USUAL_SEEDS
    seeds = _seeds(1 if not has_seeds and isinstance(method, SingleSearch) else seeds)
    dtype, sign = space.dtype, -1 if problem.maximize else 1
    if (x0 := problem.x0 if x0 is None else x0) is not None:
        x0 = layout.first_guess(x0, dtype)
    if problem.traceable:
        _check_integers(args)
        _check_objects(args)
    untouched = None
    if not (problem.traceable or (transformed() and namespace(args) is not np)):
        untouched, args = args, None
    arrays, args_skeleton = split(args, dtype)
    model, captured = model_of(problem._functions, dtype, args_skeleton)
    model = as_trusted(problem._functions, model)
    facts = Facts(model, space, problem._log != 0, x0 is not None, multipliers is not None, has_seeds)
    platform = _platform(problem, devices, workers, _settings and _settings * len(seeds))
    choice = choose(method, facts, platform)
    if choice.warning:
        warn(choice.warning)
    (plan, numbers), accelerated = _plan(choice, facts, history), None
    if transformed() and problem.traceable and devices is None:  # the caller's program may go to any platform
        (plan, numbers), (other, accelerated) = (
            _plan(choose(method, facts, platform._replace(is_accelerator=each)), facts, history)
            for each in (False, True)
        )
        plan = plan._replace(accelerated=other)
    host: Any = np  # NumPy's arrays stand in for JAX's, which would each cost a transfer
    inputs = Inputs(
        space=space,
        args=[*arrays, *captured],
        parts=numbers,
        x0=problem._centre() if x0 is None else x0,
        has_x0=host.asarray(x0 is not None),
        first_seed=seeds[0, ...],
        is_shared=host.asarray(choice.is_shared),
        multipliers=_multipliers(multipliers, sign, dtype),
        key=host.zeros(2, np.uint32),
        eq_tol=_tolerance("eq_tol", eq_tol, dtype),
        ineq_tol=_tolerance("ineq_tol", ineq_tol, dtype),
        exact=host.array([ineq_tol is None, eq_tol is None]) & plan.outline.polish,
        max_evals=_budget(max_evals, 1 if choice.opens else choice.method._members(space.size), space.size),
        target=host.asarray(-np.inf, dtype) if target is None else sign * _scalar("target", target, dtype),
        accelerated=accelerated,
    )
    caught = caught_kinds(catch, problem)
    job = Job(problem, method, facts, choice, plan, inputs, seeds, untouched, caught, max_evals is not None)
    require_room(job, devices)
    if dtype == np.float32:
        _warn_if_too_fine(job)
    return job


def _plan(choice: Choice, facts: Facts, history: Any) -> tuple[Plan, list[Any]]:
    """What shapes the program, and the numbers of its parts."""
    space = facts.space
    numbers, parts = _split_parts((choice.method, choice.finisher), space.dtype)
    plan = Plan(facts.model, parts, choice.outline, space.has_grid, space._is_open, bool(history), choice.log)
    return plan, numbers


def _platform(problem: Problem, devices: Any, workers: Any, runs: int | None) -> Platform:
    if not problem.traceable:
        return HOST
    site = Site.of(devices)
    hosts = 1 if transformed() else site.hosts  # the caller's program spans them all
    if site.by_core:
        return CPU._replace(hosts=hosts)
    count, kind = len(site.devices), site.devices[0].platform.upper()
    reason = "JAX's default platform" if devices is None else "devices is given"
    decision = Decision(f"{count} {kind} device{'s' * (count > 1)}, as one batch", reason)
    if devices is None and runs and not transformed() and Site.of_cores():
        cores = worker_pool.count(workers) or cpu.cores()
        return Platform(True, decision, load=Load(runs, count, cores))
    return Platform(True, decision, hosts)


def caught_kinds(catch: Any, problem: Problem) -> tuple[type[Exception], ...]:
    """The exception types that `catch` names."""
    kinds = tuple(catch) if isinstance(catch, tuple | list | set) else () if catch is None else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"catch must be a subclass of Exception, or a tuple of them, not {catch!r}")
    if kinds and problem.traceable:
        raise ValueError(
            "catch is for a black box; pass traceable=False to Problem, or return NaN for a bad point"
        )
    return kinds


def _split_parts(parts: Any, dtype: np.dtype) -> tuple[list[Any], Skeleton]:
    leaves, treedef = jax.tree.flatten(parts)
    if all(type(leaf) in (bool, int, float) for leaf in leaves):
        return _split_numbers(treedef, dtype, *leaves)
    return split(parts, dtype, cast=True)


@functools.lru_cache(maxsize=128, typed=True)
def _split_numbers(treedef: Any, dtype: np.dtype, *numbers: float) -> tuple[list[Any], Skeleton]:
    """Remembered, since splitting a method would be most of a warm call's checking."""
    return split(treedef.unflatten(numbers), dtype, cast=True)


def _check_objects(args: Any) -> None:
    """Refuse objects whose contents could change unseen, and so give the old data's answer."""
    for path, leaf in jax.tree.leaves_with_path(args):
        by_identity = not isinstance(leaf, Hashable) or type(leaf).__hash__ is vars(object)["__hash__"]
        if by_identity and not (callable(leaf) or isinstance(leaf, np.ndarray | jax.Array)):
            raise TypeError(
                f"args{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, which JAX cannot look into; "
                "use arrays in a dict or a NamedTuple, or register the class as a pytree"
            )


def _check_integers(args: Any) -> None:
    """Refuse integers that JAX's default width would silently wrap around."""
    for path, leaf in jax.tree.leaves_with_path(args):
        if type(leaf) is int or (isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu"):
            array = np.asarray(leaf)
            dtype = jax.dtypes.canonicalize_dtype(int if type(leaf) is int else array.dtype)
            if dtype != array.dtype and array.size:
                limits = np.iinfo(dtype)
                if int(array.min()) < limits.min or int(array.max()) > limits.max:
                    cure = "" if precision() == np.float64 else ", or turn on jax_enable_x64"
                    where = jax.tree_util.keystr(path)
                    raise ValueError(f"args{where} holds an integer beyond {dtype}; pass it as a float{cure}")


def _warn_if_too_fine(job: Job) -> None:
    model, eq_tol, ineq_tol = job.plan.model, job.inputs.eq_tol, job.inputs.ineq_tol
    for name, value, names in (("eq_tol", eq_tol, model.eq_names), ("ineq_tol", ineq_tol, model.ineq_names)):
        if namespace(value) is not np or value >= _FINEST_FLOAT32 or (model.traceable and not names):
            continue
        if name == "ineq_tol" and value == 0:  # it asks for the inside, which any precision can reach
            continue
        cure = 'turn on float64 first, by jax.config.update("jax_enable_x64", True)'
        if precision() == np.float64:
            cure = "give float64 bounds: with jax_enable_x64 on, only float32 bounds make a float32 run"
        warn(f"{name}={value:.2g} is finer than float32 resolves; loosen it, or {cure}")


def _scalar(name: str, value: Any, dtype: Any) -> Any:
    xp = namespace(value)
    array = xp.asarray(value)
    if array.ndim or array.dtype.kind not in "fiu" or (xp is np and np.isnan(array)):
        raise ValueError(f"{name} must be one real number, not {value!r}")
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def _multipliers(given: Any, sign: int, dtype: np.dtype) -> Multipliers | None:
    """Those of the minimised objective. Their shapes are checked by the run, which knows a black box's."""
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"multipliers must be a pair (ineq, eq), as result.multipliers is, not {given!r}")
    xp = namespace(given)
    ineq, eq = (sign * xp.asarray(() if each is None else each, dtype).ravel() for each in given)
    return Multipliers(ineq=xp.maximum(ineq, 0), eq=eq)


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
        if members == 1:
            raise ValueError(f"max_evals is {budget:g}; give 1 or more")
        raise ValueError(
            f"max_evals is {budget:g}, less than one population of {members}; "
            "raise max_evals or lower population_size"
        )
    return xp.minimum(budget, MOST_EVALS).astype(np.int32)


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _seeds(seeds: Any) -> Any:
    if _is_key(seeds):
        raise TypeError("seeds is a JAX key; pass it as key=, and give seeds a count")
    xp = namespace(seeds)
    array = xp.asarray(seeds)
    if array.ndim == 0 and array.dtype.kind in "iu":
        if xp is not np:
            raise TypeError("seeds is a traced count; make it static, or pass an array of seeds")
        if array > _MOST_SEEDS:
            raise ValueError(
                f"seeds is {seeds}, a count of runs; for the one run of that seed give [{seeds}]"
            )
        array = np.arange(int(array))
    if array.size == 0:
        raise ValueError("seeds names no run; give a count of at least 1, or a list of seeds")
    if (
        array.ndim != 1
        or array.dtype.kind not in "iu"
        or (xp is np and not 0 <= array.min() <= array.max() < 2**32)
    ):
        raise ValueError(
            f"seeds must be a count, or a list of whole numbers from 0 to 2**32 - 1, not {seeds!r}"
        )
    return array.astype(np.uint32)


def _key_words(key: Any) -> Any:
    if getattr(key, "shape", None) in _RAW_KEYS and key.dtype == np.uint32:
        key = jax.random.wrap_key_data(key, impl=_RAW_KEYS[key.shape])
    if not (_is_key(key) and key.ndim == 0):
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}")
    return jax.random.bits(key, (2,), np.uint32)
