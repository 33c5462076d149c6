"""What `solve` returns."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxal._base.atomic import FilePath
from jaxal._base.text import number, printable, table
from jaxal._problem.layout import variables
from jaxal._result import archive, constraints, csv_file, report, structure
from jaxal._result.constraints import Constraint
from jaxal._result.remarks import Failures, Remarks, decoded
from jaxal._result.summary import Summary, summarise
from jaxal._run.evaluation import History
from jaxal._run.protocols import Multipliers
from jaxal._run.status import Status

FILE_KIND, FILE_VERSION = "result", 2


class Runs(NamedTuple):
    """Every run's answer. Each field, and each leaf of `x`, has a leading seed axis."""

    x: Any
    fun: Array
    violation: Array
    feasible: Array
    status: Array
    nfev: Array
    njev: Array
    nit: Array
    seed: Array


class Labels(NamedTuple):
    """What reports need beside the numbers."""

    problem: str | None
    method: str
    maximize: bool
    variables: tuple[str, ...]
    ineq: tuple[str, ...]
    eq: tuple[str, ...]
    exact_multipliers: bool  # a local search's, not an outer rule's estimates


class Limits(NamedTuple):
    """The flat box and the tolerances that the answer was judged by."""

    lower: Array
    upper: Array
    eq_tol: Array
    ineq_tol: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best run's answer, and every run's in `runs`. It is a pytree.

    Attributes:
        x: The best feasible point evaluated, else the least violating, in the structure of the bounds.
        fun, ineq, eq: The objective and the flat constraints there.
        violation: The largest of `ineq`, `|eq|` and 0.
        feasible: Whether the constraints hold to the tolerances.
        multipliers: The `m` of `f + m·c`, as `.ineq` and `.eq`.
        nfev, njev, nit: The best run's evaluations, Jacobians and rounds.
        history: With `history=True`, each run's best `fun` and `violation` after `nfev` evaluations.
    """

    x: Any
    fun: Array
    ineq: Array
    eq: Array
    violation: Array
    feasible: Array
    multipliers: Multipliers
    nfev: Array
    njev: Array
    nit: Array
    runs: Runs
    history: History | None
    _status: Array
    _limits: Limits
    _labels: Labels = dataclasses.field(metadata={"static": True})
    _remarks: Remarks | None = None  # a file of version 1 has none

    @property
    def status(self) -> Any:
        """Why the best run ended: a `Status`, or an array of its numbers if traced or batched."""
        single = not isinstance(self._status, jax.core.Tracer) and np.ndim(self._status) == 0
        return Status(int(self._status)) if single else self._status

    @property
    def success(self) -> Array:
        """Whether the point is feasible, and its run neither interrupted nor unbounded."""
        failed = (self._status == Status.INTERRUPTED.value) | (self._status == Status.UNBOUNDED.value)
        return self.feasible & ~failed

    @property
    def message(self) -> Any:
        """The status in words; an array of them for a batch of results."""
        messages = np.array([status.message for status in Status], object)
        return messages[np.asarray(self._status)]

    @property
    def constraints(self) -> dict[str, Constraint]:
        """Each constraint's `value`, `multiplier` and `state`, under the name that the report shows."""
        self._require_values("constraints")
        labels, limits = self._labels, self._limits
        values, multipliers = (np.concatenate(pair, -1) for pair in ((self.ineq, self.eq), self.multipliers))
        eq_tol, ineq_tol, fun = (np.asarray(a)[..., None] for a in (limits.eq_tol, limits.ineq_tol, self.fun))
        is_equality = np.arange(values.shape[-1]) >= len(labels.ineq)
        excess, tolerance = (
            np.where(is_equality, np.abs(values), values),
            np.where(is_equality, eq_tol, ineq_tol),
        )
        states = constraints.states(excess, multipliers, tolerance, fun, exact=labels.exact_multipliers)
        columns = (np.moveaxis(column, -1, 0) for column in (values, multipliers, states.astype(object)))
        return dict(zip(constraints.distinct(labels.ineq, labels.eq), map(Constraint, *columns), strict=True))

    @property
    def failures(self) -> Failures | None:
        """The `count` of evaluations at which the model failed, one such point `x`, and the `message` there.

        It is None for a result from a file that does not hold them.
        """
        if (remarks := self._remarks) is None:
            return None
        leaves, tree = jax.tree.flatten(variables(self.x))
        ends = np.cumsum([math.prod(leaf.shape[self.fun.ndim :]) for leaf in leaves])
        xp = np if self._has_values else jax.numpy
        pieces = xp.split(xp.asarray(remarks.failed_at), ends[:-1], axis=-1)
        x = jax.tree.unflatten(
            tree, [piece.reshape(a.shape) for piece, a in zip(pieces, leaves, strict=True)]
        )
        return Failures(xp.asarray(remarks.failed).sum(-1), x, decoded(remarks.failure) if xp is np else "")

    def summary(self) -> Summary:
        """Statistics over the runs."""
        self._require_one("summary")
        fun, feasible, nfev = map(np.asarray, (self.runs.fun, self.runs.feasible, self.runs.nfev))
        width = np.asarray(self._limits.upper) - np.asarray(self._limits.lower)
        x = self._flat(self.x)
        with np.errstate(invalid="ignore"):  # bad traced bounds reach here
            scale = np.where((width > 0) & (width < np.inf), width, np.maximum(np.abs(x), 1))
            offsets = np.abs(self._flat(self.runs.x) - x) / scale
        distance, maximize = offsets.max(axis=1), self._labels.maximize
        return summarise(
            fun, feasible, nfev, distance, self._origins, best=float(self.fun), maximize=maximize
        )

    def save(self, path: FilePath) -> None:
        """Write the whole result, or a batch of results, to a file that `jaxal.load` opens."""
        self._require_values("save")
        x, runs_x = variables(self.x), variables(self.runs.x)
        flat = dataclasses.replace(
            self, x=jax.tree.leaves(x), runs=self.runs._replace(x=jax.tree.leaves(runs_x))
        )
        header = {"labels": self._labels._asdict(), "x": structure.describe(x)}
        arrays = {
            jax.tree_util.keystr(place, simple=True, separator="/").lstrip("_"): leaf
            for place, leaf in jax.tree.leaves_with_path(flat)
        }
        archive.write(path, FILE_KIND, FILE_VERSION, header, arrays)

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each run: its seed, objective, violation, status, counts and variables.

        A batch of results has a first column, `instance`, that numbers them in row-major order.
        """
        self._require_values("to_csv")
        fields = ("seed", "fun", "violation", "feasible", "status", "nfev", "njev", "nit")
        columns: dict[str, Any] = {name: np.ravel(np.asarray(getattr(self.runs, name))) for name in fields}
        columns["status"] = [Status(status).name for status in columns["status"]]
        if self.fun.ndim:
            columns = {"instance": np.repeat(np.arange(self.fun.size), self.runs.fun.shape[-1]), **columns}
        taken, names = {*columns, csv_file.VERSION_COLUMN}, self._labels.variables
        header = [*columns, *(f"x.{name}" if name in taken else name for name in names)]
        x = self._flat(self.runs.x).reshape(-1, len(names))
        csv_file.write(path, header, zip(*columns.values(), *x.T, strict=True))

    def __repr__(self) -> str:
        if not self._has_values:
            return f"Result(fun={self.fun!r}, ...)"
        feasible = np.asarray(self.feasible)
        if feasible.ndim:
            return f"Result(batch={feasible.shape}, feasible={feasible.sum()}/{feasible.size})"
        fields = f"fun={self._fun_text}, feasible={bool(feasible)}, status={self.status.name}"
        return f"Result({fields}, runs={len(self.runs.fun)})"

    def __str__(self) -> str:
        return self._describe({}) if self._has_values and not self.fun.ndim else repr(self)

    def _describe(self, more_statistics: dict[str, str]) -> str:
        """The report that `print` shows."""
        labels, limits = self._labels, jax.device_get(self._limits)
        answer = f"{'maximum' if labels.maximize else 'minimum'} {self._fun_text}"
        if not self.feasible:
            answer = f"not feasible, objective {self._fun_text}"
        if labels.ineq or labels.eq:
            answer += f", violation {number(float(self.violation), 3)}"
        precision = "" if self.fun.dtype == np.float64 else f" in {self.fun.dtype}"
        title = printable(f"{labels.problem or 'Problem'} by {labels.method}{precision}")
        doubts = report.doubts(self.summary(), np.asarray(self.runs.status), self._origins)
        heading = [f"{title}: {answer}", self.message, *doubts]
        if (remarks := jax.device_get(self._remarks)) is not None:
            heading += report.failures(remarks, jax.device_get(self.runs._replace(x=None)), labels.variables)
        sections = ["\n".join(heading), table([self._statistics | more_statistics])]
        if math.isfinite(self.fun):
            sections.append(
                report.variables(labels.variables, self._flat(self.x), limits.lower, limits.upper)
            )
            if labels.ineq or labels.eq:
                sections.append(report.constraints(self.constraints, len(labels.ineq)))
        if remarks is not None:
            sections.append(printable(f"Ran {decoded(remarks.ran)}."))
        return "\n\n".join(sections)

    @property
    def _origins(self) -> np.ndarray:
        """For each run what its answer came from: its seed, or -1 for the one search from `x0`."""
        seeds = np.asarray(self.runs.seed).astype(np.int64)
        return seeds if self._remarks is None else np.where(self._remarks.is_copy, -1, seeds)

    @property
    def _fun_text(self) -> str:
        return number(float(self.fun), report.digits(self.fun.dtype))

    @property
    def _statistics(self) -> dict[str, str]:
        """A table's row for the runs."""
        return report.statistics(self.summary(), report.digits(self.fun.dtype))

    def _flat(self, x: Any) -> np.ndarray:
        """`x` or `runs.x` with all the variables along one last axis, in the order of their names."""
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(variables(x))]
        leading = leaves[0].ndim - jax.tree.leaves(variables(self.x))[0].ndim + self.fun.ndim
        return np.concatenate([leaf.reshape(*leaf.shape[:leading], -1) for leaf in leaves], axis=-1)

    @property
    def _has_values(self) -> bool:
        """False when traced, or when mapped to a pytree of shapes or the like."""
        own = dataclasses.replace(
            self, x=None, runs=self.runs._replace(x=None)
        )  # a module in `x` may hold anything
        return bool(leaves := jax.tree.leaves(own)) and all(
            isinstance(leaf, np.ndarray | np.generic | jax.Array) and not isinstance(leaf, jax.core.Tracer)
            for leaf in leaves
        )

    def _require_values(self, use: str) -> None:
        if not self._has_values:
            raise TypeError(
                f"{use} needs values; return the result from the traced function and use it there"
            )

    def _require_one(self, use: str) -> None:
        self._require_values(use)
        if self.fun.ndim:
            raise ValueError(f"{use} needs one result; pick it with jax.tree.map(lambda a: a[i], result)")
