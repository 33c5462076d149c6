"""A method over a grid of its parameters."""

import dataclasses
import inspect
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxal._backends.placement import without_mesh
from jaxal._base.atomic import FilePath
from jaxal._base.names import unknown
from jaxal._base.pytree import transformed
from jaxal._base.text import table
from jaxal._driver.jobs import run_jobs
from jaxal._prepare import as_method, plan_call, prepare
from jaxal._problem.problem import Problem
from jaxal._result import csv_file
from jaxal._result.result import Result
from jaxal._result.summary import Summary
from jaxal._run.method import Method
from jaxal._run.state import Plan
from jaxal._run.status import Status

_OF_THE_HOST = ("progress", "devices", "workers")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What `sweep` returns. It prints as a table, and iterates over (setting, result) pairs.

    Attributes:
        settings: Each combination of values as a dict, the last parameter changing fastest.
        results: The `Result` of each.
    """

    settings: tuple[dict[str, Any], ...]
    results: tuple[Result, ...]

    def at(self, **setting: Any) -> Result:
        """The result of the one setting that has these values."""
        found = [
            result
            for own, result in self
            if all(name in own and own[name] == value for name, value in setting.items())
        ]
        if len(found) != 1:
            raise KeyError(f"{len(found)} settings have {setting}; name one of those in .settings")
        return found[0]

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each setting: its values, then the fields of its result's `summary()`."""
        rows = ([*map(_plain, setting.values()), *result.summary()] for setting, result in self)
        csv_file.write(path, [*self.settings[0], *Summary._fields], rows)

    def __iter__(self) -> Iterator[tuple[dict[str, Any], Result]]:
        return zip(self.settings, self.results, strict=True)

    def __len__(self) -> int:
        return len(self.settings)

    def __repr__(self) -> str:
        rows = [
            {name: str(_plain(value)) for name, value in setting.items()} | result._statistics
            for setting, result in self
        ]
        return table(rows)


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
    """Solve with every combination of a method's parameters, on the same seeds.

    Settings that differ only in numbers share one compilation and one batch; each size or choice compiles
    once. Every setting is checked before the first runs. After Ctrl-C only the settings begun are returned.

    Args:
        problem: What to solve.
        method: The name of a recipe, or a `Method`.
        grid: The values to try for each parameter, by the names that `Method.replace` takes.
        **options: Those of `solve`, but for `callback`, `time_limit` and `checkpoint`.

    Example:
        >>> from jaxal import problems
        >>> swept = sweep(problems.get("g24"), "hgpsal", {"crossover_rate": [0.5, 0.9]}, max_evals=2000)
        >>> swept.at(crossover_rate=0.5).summary().feasible
        8
    """
    if transformed():
        raise TypeError("sweep needs the host; under a JAX transformation, vmap solve over the parameter")
    if single := options.keys() & {"callback", "time_limit", "checkpoint"}:
        raise TypeError(f"{min(single)} belongs to a single solve; call solve for each setting instead")
    hosts: dict[str, Any] = {name: options.pop(name) for name in _OF_THE_HOST if name in options}
    for name in options.keys() - (known := {"key", *list(inspect.signature(plan_call).parameters)[2:]}):
        raise TypeError(unknown("option of sweep", name, sorted({*known, *_OF_THE_HOST})))
    settings, method = _settings(grid), as_method(method)
    jobs = [
        prepare(problem, method.replace(**setting), devices=hosts.get("devices"), **options)
        for setting in settings
    ]
    groups: dict[tuple[Plan, int | None], list[int]] = {}
    for index, job in enumerate(jobs):
        groups.setdefault((job.plan, index if job.opens else None), []).append(index)
    results: dict[int, Result] = {}
    for group in groups.values():
        results.update(zip(group, run_jobs([jobs[i] for i in group], **hosts), strict=True))
        if any(Status.INTERRUPTED in np.asarray(results[i].runs.status) for i in group):
            break
    done = [i for i in sorted(results) if np.any(np.asarray(results[i].runs.nfev))] or [0]
    return Sweep(tuple(settings[i] for i in done), tuple(results[i] for i in done))


def _settings(grid: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise TypeError(f'grid must be a dict such as {{"population_size": [20, 50]}}, not {grid!r}')
    axes = []
    for name, values in grid.items():
        values = values.tolist() if hasattr(values, "tolist") else values
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"grid gives {name} as {values!r}; give a list of values, such as [{values!r}]")
        axes.append(list(values))
        if not axes[-1]:
            raise ValueError(f"grid gives no value for {name}; give at least one, or leave it out")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
