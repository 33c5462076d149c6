"""A problem solved over a grid of a method's parameters, and of data."""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeGuard

import jax
import numpy as np

from jaxal._backends.placement import without_mesh
from jaxal._base.atomic import FilePath
from jaxal._base.names import unknown
from jaxal._base.pytree import transformed
from jaxal._base.text import table
from jaxal._blackbox.calls import Call
from jaxal._driver.jobs import check_options, own_path, run_jobs, site_of
from jaxal._driver.shelf import SweepFile
from jaxal._driver.watch import Clock
from jaxal._prepare import as_method, plan_call, prepare, with_data
from jaxal._problem.problem import Problem
from jaxal._result import csv_file
from jaxal._result.job import Job, assemble
from jaxal._result.result import Result
from jaxal._result.summary import Summary
from jaxal._run.method import Method
from jaxal._run.status import Status

_OF_THE_HOST = ("progress", "devices", "workers", "time_limit", "checkpoint")
_CUT_OFF = {Status.INTERRUPTED.value, Status.TIME_LIMIT.value}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What `sweep` returns. It prints as a table, and iterates over (setting, result) pairs.

    Attributes:
        settings: Each combination of values as a dict, the last parameter changing fastest.
        results: The `Result` of each.
    """

    settings: tuple[dict[str, Any], ...]
    results: tuple[Result, ...]
    _positions: tuple[int, ...] = ()  # of each setting's data on their axis, if they do not fit a cell
    _left_out: int = 0  # the settings that had not begun when the sweep was stopped

    def at(self, **setting: Any) -> Result:
        """The result of the one setting that has these values. Data also go by their number in the table."""
        if self._positions and isinstance(setting.get("args"), numbers.Integral):
            among = self._numbered()
        else:
            among = list(self.settings)
        found = [
            result
            for own, result in zip(among, self.results, strict=True)
            if all(name in own and _equal(own[name], value) for name, value in setting.items())
        ]
        if len(found) != 1:
            raise KeyError(f"{len(found)} settings have {setting}; name one of those in .settings")
        return found[0]

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each setting: its values, then the fields of its result's `summary()`."""
        pairs = zip(self._numbered(), self.results, strict=True)
        rows = ([*map(_plain, setting.values()), *result.summary()] for setting, result in pairs)
        csv_file.write(path, [*self.settings[0], *Summary._fields], rows)

    def __iter__(self) -> Iterator[tuple[dict[str, Any], Result]]:
        return zip(self.settings, self.results, strict=True)

    def __len__(self) -> int:
        return len(self.settings)

    def __repr__(self) -> str:
        rows = [
            {name: str(_plain(value)) for name, value in setting.items()} | result._statistics
            for setting, result in zip(self._numbered(), self.results, strict=True)
        ]
        text, unfinished = table(rows), sum(map(_is_cut_off, self.results))
        if unfinished or self._left_out:
            counts = f"{unfinished} unfinished and {self._left_out} not begun"
            text += f"\n\nStopped early. Of {len(self) + self._left_out} settings, {counts}."
        return text

    def _numbered(self) -> list[dict[str, Any]]:
        """The settings, with data that do not fit a cell replaced by their position."""
        if not self._positions:
            return list(self.settings)
        return [
            own | {"args": position} for own, position in zip(self.settings, self._positions, strict=True)
        ]


def _is_cut_off(result: Result) -> bool:
    return not _CUT_OFF.isdisjoint(np.asarray(result.runs.status).tolist())


def _equal(own: Any, given: Any) -> bool:
    """Whether two values of an axis are the same. They may be pytrees, or any objects of a black box."""
    if own is given:
        return True
    try:
        if isinstance(own, np.ndarray | jax.Array) and isinstance(given, list | tuple):
            given = np.array(given, own.dtype if own.dtype.kind == "f" else None)
        (leaves, tree), (others, other_tree) = jax.tree.flatten(own), jax.tree.flatten(given)
        return tree == other_tree and all(  # type: ignore[operator]
            np.shape(a) == np.shape(b) and np.all((a == b) | ((a != a) & (b != b)))  # NaN is missing data
            for a, b in zip(leaves, others, strict=True)
        )
    except (AttributeError, TypeError, ValueError):  # objects that cannot be compared
        return False


def _plain(value: Any) -> Any:
    """A value for a table's cell, where a part is named by the fields that differ from its defaults."""
    if not dataclasses.is_dataclass(value):
        return "None" if value is None else value
    given: list[tuple[Any, Any]] = [
        (field, getattr(value, field.name)) for field in dataclasses.fields(value)
    ]
    changed = [
        f"{field.name}={_plain(own)}" for field, own in given if not np.array_equal(own, field.default)
    ]
    return f"{type(value).__name__}({', '.join(changed)})"


@without_mesh
def sweep(problem: Problem, method: str | Method, grid: Mapping[str, Iterable[Any]], **options: Any) -> Sweep:
    """Solve with every combination of a method's parameters and of data, on the same seeds.

    Settings that differ only in numbers share one compilation and one batch; each size, choice or shape of
    data compiles once. Every setting is checked before the first runs. After Ctrl-C or the time limit only
    the settings begun are returned.

    Args:
        problem: What to solve.
        method: The name of a recipe, or a `Method`.
        grid: The values to try for each parameter, by the names that `Method.replace` takes. Under "args"
            it takes several sets of data: a list of them, or an array with a row for each.
        **options: Those of `solve`, but for `callback`. `time_limit` and `checkpoint` are for the whole
            sweep, and `x0` may be a function of the data.

    Example:
        >>> from jaxal import problems
        >>> swept = sweep(problems.get("g24"), "hgpsal", {"crossover_rate": [0.5, 0.9]}, max_evals=2000)
        >>> swept.at(crossover_rate=0.5).summary().feasible
        8
    """
    if transformed():
        raise TypeError("sweep needs the host; under a JAX transformation, vmap solve over the parameter")
    if "callback" in options:
        raise TypeError("callback belongs to a single solve; call solve for each setting instead")
    hosts: dict[str, Any] = {name: options.pop(name) for name in _OF_THE_HOST if name in options}
    known = {"key", *list(inspect.signature(plan_call).parameters)[2:]} - {"_settings"}
    for name in options.keys() - known:
        raise TypeError(unknown("option of sweep", name, sorted({*known, *_OF_THE_HOST})))
    checkpoint, devices = hosts.pop("checkpoint", None), hosts.get("devices")
    check_options(hosts.get("progress"), None, hosts.get("time_limit"), checkpoint)
    axes, method = _axes(grid), as_method(method)
    if "args" in axes and options.get("args") is not None:
        raise TypeError("args is both an axis of the grid and an option; give it once")
    settings = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    indices = [
        dict(zip(axes, each, strict=True))
        for each in itertools.product(*(range(len(axis)) for axis in axes.values()))
    ]
    positions = [each.pop("args", 0) for each in indices]
    options |= {"devices": devices, "workers": hosts.get("workers"), "_settings": len(settings)}
    if _is_function(options.get("x0")) and "args" in axes and getattr(problem, "traceable", False):
        options["x0"] = _compiled(options["x0"])
    jobs: list[Job] = []
    latest: dict[tuple[int, ...], Job] = {}  # with each combination of parameters
    for setting, position, each in zip(settings, positions, indices, strict=True):
        parameters = tuple(each.values())
        try:
            latest[parameters] = _job(problem, method, setting, options, latest.get(parameters))
            jobs.append(latest[parameters])
        except Exception as error:
            if "args" in axes:
                error.add_note(f'This was with the data grid["args"][{position}].')
            raise
    batches, file = _batches(jobs, positions), None
    if checkpoint is not None:
        site = site_of(jobs[0], devices, hosts.get("workers"))
        with site.together():
            file = SweepFile(own_path(checkpoint, site), jobs, batches)
    results: dict[int, Result] = {}
    # To make JAX's arrays of a result takes longer than a small solve, and data come in hundreds.
    clock, read = Clock(), functools.partial(assemble, as_numpy="args" in axes)
    for batch in batches:
        shelf = None if file is None else file.shelf(batch)
        found = run_jobs([jobs[i] for i in batch], clock=clock, shelf=shelf, read=read, **hosts)
        results.update(zip(batch, found, strict=True))
        if any(map(_is_cut_off, found)):
            break
    done = [i for i in sorted(results) if np.asarray(results[i].runs.nfev).any()] or [0]
    fits = all(isinstance(data, numbers.Real | str | None) for data in axes.get("args", ()))
    return Sweep(
        tuple(settings[i] for i in done),
        tuple(results[i] for i in done),
        () if fits else tuple(positions[i] for i in done),
        len(settings) - len(done),
    )


def _job(
    problem: Problem,
    method: Method,
    setting: dict[str, Any],
    options: dict[str, Any],
    like: Job | None = None,
) -> Job:
    """A setting's job. One `like` it, but for the data, mostly spares the planning."""
    parameters = dict(setting)
    args, x0 = parameters.pop("args", options.get("args")), options.get("x0")
    if _is_function(x0):
        x0 = x0(args)
    if like is not None and (job := with_data(like, args, x0)) is not None:
        return job
    method = method.replace(**parameters) if parameters else method
    return prepare(problem, method, **options | {"args": args, "x0": x0})


def _is_function(x0: Any) -> TypeGuard[Callable[[Any], Any]]:
    return callable(x0) and jax.tree_util.all_leaves([x0])  # a module is callable too, but is a point


def _compiled(guess: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The function under `jit`, as long as JAX can trace it. A `scan` in it would compile for each call."""
    is_traceable, jitted = True, jax.jit(guess)

    def call(args: Any) -> Any:
        nonlocal is_traceable
        if is_traceable:
            with contextlib.suppress(Exception):  # if the fault is the function's, it raises again below
                return jitted(args)
            is_traceable = False
        return guess(args)

    return call


def _batches(jobs: list[Job], positions: list[int]) -> list[list[int]]:
    """The settings that run together, by their indices. `positions` tells which have the same data."""
    batches: dict[Any, list[int]] = {}
    for index, (job, position) in enumerate(zip(jobs, positions, strict=True)):
        # Only a call shows a black box's constraints, and other data may give it others.
        is_unknown = not job.problem.traceable and Call.of(job).constrained
        key = (
            job.plan,
            job.choice.prefers_cores,
            index if job.opens else None,
            position if is_unknown else None,
        )
        batches.setdefault(key, []).append(index)
    return list(batches.values())


def _axes(grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise TypeError(f'grid must be a dict such as {{"population_size": [20, 50]}}, not {grid!r}')
    axes = {}
    for name, values in grid.items():
        if name == "args":
            values = _data(values)
        elif hasattr(values, "tolist"):
            values = values.tolist()
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"grid gives {name} as {values!r}; give a list of values, such as [{values!r}]")
        axes[name] = list(values)
        if not axes[name]:
            raise ValueError(f"grid gives no value for {name}; give at least one, or leave it out")
    return axes


def _data(values: Any) -> Any:
    """The axis of data, with an array on the host: to take a row of JAX's would compile."""
    if isinstance(values, Mapping) or hasattr(values, "_fields"):
        raise TypeError(
            f"grid gives args as one {type(values).__name__}; give a list with a set of data in each item, "
            "or an array with one in each row"
        )
    if hasattr(values, "__array__"):
        values = jax.device_get(values) if isinstance(values, jax.Array) else np.asanyarray(values)
        return values if values.ndim else values.item()
    return values
