"""What `pareto` returns."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxal._base.atomic import FilePath
from jaxal._base.names import unknown
from jaxal._base.text import number, printable, table
from jaxal._problem.layout import variables
from jaxal._result import archive, constraints, csv_file, structure
from jaxal._run.protocols import Multipliers
from jaxal._run.status import Status

FILE_KIND, FILE_VERSION = "front", 1

_MOST_ROWS, _MOST_VARIABLES, _DIGITS = 11, 4, 6  # of the report, which then fits a terminal
_MESSAGES = {
    Status.CONVERGED: "Further searches found nothing new, and the points are evenly spread.",
    Status.MAX_EVALS: "The budget ended the search; a larger max_evals may improve on this front.",
    Status.TIME_LIMIT: "The time limit ended the search; this is the front so far.",
    Status.INTERRUPTED: "The search was interrupted; this is the front so far.",
    Status.UNBOUNDED: "An objective improves without limit; a bound or a constraint is missing.",
}


class Labels(NamedTuple):
    """What reports need beside the numbers."""

    problem: str | None
    objectives: tuple[str, ...]
    maximize: tuple[bool, ...]
    variables: tuple[str, ...]
    ineq: tuple[str, ...]
    eq: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front:
    """Feasible points of which none dominates another, from the best value of the first objective on.

    Its arrays are NumPy's, with a leading axis for the points. If nothing was feasible it holds one point,
    the least violating.

    Attributes:
        x, fun: The variables and the objectives, each in its own structure. A list of numbers is one array.
        ineq, eq: The flat constraints.
        violation: The largest of `ineq`, `|eq|` and 0.
        weights, multipliers: The `w` and `m` with which `w·fun + m·c` is stationary, `w` being flat and below
            0 for an objective that is maximised. Each `|w|` times its objective's range sums to 1. Both are
            NaN at a point where that was not verified.
        feasible: Whether the points are.
        status: Why the search ended.
        nfev: All evaluations, a Jacobian counting as n + 1.
        failed: Those at which the model was not finite.
    """

    x: Any
    fun: Any
    ineq: np.ndarray
    eq: np.ndarray
    violation: np.ndarray
    weights: np.ndarray
    multipliers: Multipliers
    feasible: np.bool_
    status: Status
    nfev: int
    failed: int
    _labels: Labels

    @property
    def success(self) -> np.bool_:
        """Whether the points are feasible, and the search was neither interrupted nor unbounded."""
        return self.feasible & (self.status not in (Status.INTERRUPTED, Status.UNBOUNDED))

    @property
    def message(self) -> str:
        """The status in words."""
        if not self.feasible and self.status in _MESSAGES:
            return f"{_MESSAGES[self.status].partition(';')[0]} before a feasible point was found."
        return _MESSAGES.get(self.status, self.status.message)

    @property
    def objectives(self) -> dict[str, np.ndarray]:
        """Each objective's values, under the name that the report shows."""
        return dict(zip(self._labels.objectives, _flat(self.fun).T, strict=True))

    def tradeoff(self, of: int | str = 0, per: int | str = 1) -> np.ndarray:
        """At each point, the change `of` one objective `per` unit of another, with any others held.

        Objectives go by their names or their places. Where the front has a corner or an end, it is one of the
        slopes that touch it there, and may be infinite.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            return -self.weights[:, self._place(per)] / self.weights[:, self._place(of)]

    def save(self, path: FilePath) -> None:
        """Write the whole front to a file that `jaxal.load` opens."""
        trees = {"x": variables(self.x), "fun": self.fun}
        header = {name: structure.describe(tree) for name, tree in trees.items()}
        header |= {"labels": self._labels._asdict(), "feasible": bool(self.feasible)}
        header |= {name: int(getattr(self, name)) for name in ("status", "nfev", "failed")}
        arrays = {
            f"{name}/{i}": a for name, tree in trees.items() for i, a in enumerate(jax.tree.leaves(tree))
        }
        arrays |= {name: getattr(self, name) for name in ("ineq", "eq", "violation", "weights")}
        arrays |= {f"multipliers/{name}": rows for name, rows in self.multipliers._asdict().items()}
        archive.write(path, FILE_KIND, FILE_VERSION, header, arrays)

    @classmethod
    def _from_file(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        def tree(name: str) -> Any:
            return structure.rebuild(header[name], (arrays[f"{name}/{i}"] for i in itertools.count()))

        given: Any = header["labels"].items()
        labels = Labels(**{name: tuple(each) if isinstance(each, list) else each for name, each in given})  # type: ignore[arg-type]
        front = cls(
            x=tree("x"),
            fun=tree("fun"),
            **{name: arrays[name] for name in ("ineq", "eq", "violation", "weights")},
            multipliers=Multipliers._make(arrays[f"multipliers/{name}"] for name in Multipliers._fields),
            feasible=np.bool_(header["feasible"]),
            status=Status(header["status"]),
            nfev=int(header["nfev"]),
            failed=int(header["failed"]),
            _labels=labels,
        )
        tables = _flat(front.x), _flat(front.fun), front.weights, front.ineq, front.eq, *front.multipliers
        names = labels.variables, labels.objectives, labels.objectives, *(labels.ineq, labels.eq) * 2
        if [rows.shape for rows in tables] != [(len(front), len(each)) for each in names]:
            raise ValueError("the names do not match the arrays")
        return front

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each point: its objectives, violation, variables, constraints and trade-offs.

        The trade-offs are those of the first objective. A name that is taken gets `fun.`, `x.` or `c.` first.
        """
        labels = self._labels
        own = {"violation": self.violation, "feasible": np.full(len(self), self.feasible)}
        taken, header = {*own, *self._tradeoffs, csv_file.VERSION_COLUMN}, []
        for kind, names in (
            ("fun", labels.objectives),
            ("x", labels.variables),
            ("c", constraints.distinct(labels.ineq, labels.eq)),
        ):
            header += [f"{kind}.{name}" if name in taken else name for name in names]
            taken.update(header)
        values = np.hstack([_flat(self.fun), _flat(self.x), self.ineq, self.eq])
        own |= self._tradeoffs
        csv_file.write(path, [*header, *own], zip(*values.T, *own.values(), strict=True))

    def __len__(self) -> int:
        return len(self.violation)

    def __repr__(self) -> str:
        sizes = f"points={len(self)}, objectives={len(self._labels.objectives)}"
        return f"Front({sizes}, feasible={bool(self.feasible)}, status={self.status.name})"

    def __str__(self) -> str:
        labels, count = self._labels, len(self)
        answer = f"a front of {count} point{'s' * (count != 1)}" if self.feasible else "not feasible"
        if count and (labels.ineq or labels.eq):
            answer += f", violation {number(float(self.violation.max()), 3)}"
        precision = "" if self.violation.dtype == np.float64 else f" in {self.violation.dtype}"
        title = printable(
            f"{labels.problem or 'Problem'}{precision}: {answer}, from {self.nfev:,} evaluations"
        )
        heading = [title, self.message]
        if self.feasible and (unverified := int(np.isnan(self.weights[:, 0]).sum())):
            heading.append(f"The KKT conditions were not verified at {unverified} of the points.")
        if self.failed:
            heading.append(f"The model failed in {self.failed:,} evaluations; points there would be missed.")
        if not count:
            return "\n".join(heading)
        return "\n\n".join(["\n".join(heading), *([self._ranges()] if count > 1 else []), self._listing()])

    def _ranges(self) -> str:
        rows = []
        for (name, values), maximize in zip(self.objectives.items(), self._labels.maximize, strict=True):
            best, worst = (number(end, _DIGITS) for end in np.sort(values)[[-1, 0] if maximize else [0, -1]])
            rows.append({"objective": name, "": "maximised" * maximize, "best": best, "worst": worst})
        return table(rows, left=("objective", ""))

    def _listing(self) -> str:
        """Some points from end to end, with the trade-off of two objectives, and a few variables."""
        columns = self.objectives
        if len(columns) == 2 and self.feasible:
            columns |= self._tradeoffs
        if len(self._labels.variables) <= _MOST_VARIABLES:
            for name, values in zip(self._labels.variables, _flat(self.x).T, strict=True):
                columns[f"x.{name}" if name in columns else name] = values
        shown = np.linspace(0, len(self) - 1, min(len(self), _MOST_ROWS)).round().astype(int)
        return table(
            [
                {"#": str(i)} | {name: number(each[i], _DIGITS) for name, each in columns.items()}
                for i in shown
            ]
        )

    @property
    def _tradeoffs(self) -> dict[str, np.ndarray]:
        first, *others = self._labels.objectives
        return {f"{first} per {name}": self.tradeoff(first, name) for name in others}

    def _place(self, objective: int | str) -> int:
        names = self._labels.objectives
        if objective in names:
            return names.index(objective)
        if isinstance(objective, str) or not -len(names) <= objective < len(names):
            raise ValueError(unknown("objective", objective, names))
        return objective


def _flat(tree: Any) -> np.ndarray:
    """The numbers of each point in a row, in the order of their names."""
    leaves = jax.tree.leaves(variables(tree))
    return np.hstack([leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves])
