"""What makes two calls of `solve` the same one, in terms that hold across processes and releases."""

import dataclasses
import functools
import hashlib
import inspect
import numbers
from typing import Any

import jax
import numpy as np

from jaxal import methods
from jaxal._result.job import Job
from jaxal._run.method import Method
from jaxal.methods._auto import Auto
from jaxal.methods._choice import CPU, choose
from jaxal.methods._ied import Ied
from jaxal.methods._local import SingleSearch

LEFT_OUT = "seeds (given or left out)"
_DEEPEST = 12  # closures may hold themselves
_IN_FILES = {Auto: "_Auto", SingleSearch: "_Local", Ied: "_Ied"}  # the names that checkpoints know


def digest(*values: Any) -> str:
    """A hash of the numbers, arrays and text in `values`, and of the names that they go by."""
    hashed = hashlib.sha256()
    for name, value in contents(values).items():
        hashed.update(f"{name}={value};".encode())
    return hashed.hexdigest()


def contents(value: Any, name: str = "", depth: int = 0, *, code: bool = False) -> dict[str, str]:
    """The leaves of nested containers as text, without the fields of a dataclass that have their default.

    With `code`, a function counts as its name and what it closes over, as an optax optimiser's settings are.
    """
    parts: dict[Any, Any] = {}
    own = {}
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if value is None or isinstance(value, str | bytes):
        return {name: repr(value)}
    if (
        isinstance(value, numbers.Number | np.generic | np.ndarray | jax.Array)
        and np.asarray(value).dtype != object
    ):
        array = np.asarray(value)
        hashed = f"{array.dtype.name}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
        return {name: hashed if array.ndim else repr(array.item())}
    if isinstance(value, dict):
        parts = {key: value[key] for key in sorted(value, key=str)}
    elif isinstance(value, list | tuple):
        parts = dict(enumerate(value))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        own = {name: type(value).__name__}
        for field in dataclasses.fields(value):
            given = getattr(value, field.name, None)
            if not (isinstance(given, numbers.Number | str | None) and given == field.default):
                parts[field.name] = given
    elif code and isinstance(value, functools.partial):
        parts = {"func": value.func, "args": value.args, **value.keywords}
    elif code and inspect.isfunction(value):
        own, parts = {name: value.__qualname__}, dict(inspect.getclosurevars(value).nonlocals)
    elif (leaves := jax.tree.leaves(value)) and leaves[0] is not value:
        parts = dict(enumerate(leaves))
    for key, item in parts.items() if depth < _DEEPEST else ():
        own |= contents(item, f"{name}.{key}" if name else str(key), depth + 1, code=code)
    return own


def _settings(job: Job) -> dict[str, str | None]:
    """How a method differs from the recipe of its name, whose own defaults a later release may change."""

    def chosen(method: Method) -> dict[str, str]:
        found = choose(method, job.facts, CPU).method
        return contents(found, code=True) | {"": _IN_FILES.get(type(found), type(found).__name__)}

    method = job.asked
    given, usual = chosen(method), {}
    if method.name in methods.__all__:
        usual = chosen(getattr(methods, method.name)())
    changed = {name: given.get(name) for name in given | usual if given.get(name) != usual.get(name)}
    return changed | {"name": method.name}


def identity(job: Job) -> dict[str, Any]:
    """Each argument that affects the answer, as JSON, but for the problem's functions."""
    problem, inputs = job.problem, job.inputs
    box = (problem.lower, problem.upper, problem.integer, problem.step)
    return {
        "precision": inputs.space.dtype.name,
        "problem (its bounds or grids)": digest(
            *(problem._functions.layout.flatten(a, "", float) for a in box)
        ),
        "problem (its sense)": "maximize" if problem.maximize else "minimize",
        "problem (its log)": digest(problem._log) if problem._log.any() else None,
        "method": _settings(job),
        "args": digest(job.args),
        "seeds": digest(np.asarray(job.seeds)),
        LEFT_OUT: "left out" if inputs.is_shared else None,
        "key": np.asarray(inputs.key).tolist(),
        "x0": digest(inputs.x0) if inputs.has_x0 else None,
        "multipliers": None if inputs.multipliers is None else digest(inputs.multipliers),
        "max_evals": int(inputs.max_evals),
        "eq_tol": float(inputs.eq_tol),
        "ineq_tol": float(inputs.ineq_tol),
        "target": repr(float(inputs.target)),
        "history": job.plan.history,
    }
