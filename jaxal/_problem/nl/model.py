"""A file's model in jaxal's terms: a box, an objective, inequalities `<= 0` and equalities `== 0`.

The file has rows, `lower <= body <= upper`. A row whose bounds are equal is one equality, `body - bound`. Any
other gives an inequality for each finite bound, `lower - body` and `body - upper`, and so none if it is free.
"""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxal._base.arrays import take
from jaxal._base.atomic import FilePath
from jaxal._base.text import printable
from jaxal._base.warn import warn
from jaxal._problem.model import Named
from jaxal._problem.nl import ordered_sets
from jaxal._problem.nl.complementarity import Pairs
from jaxal._problem.nl.header import Header
from jaxal._problem.nl.loop import Loop
from jaxal._problem.nl.records import contents
from jaxal._problem.nl.segments import Interval, Segments
from jaxal._problem.nl.stages import Stages, schedule

# On CPU a solve compiles as fast from 100 stages as from a loop, but the loop runs slowly and seems dense.
_MOST_STAGES = 200


class EmptyBounds(ValueError):
    """A sound file whose model is infeasible on its face."""

    def __init__(self, message: str, header: Header) -> None:
        super().__init__(printable(message))
        self.header = header


class Sides(NamedTuple):
    """Constraints of one kind, each `sign * (body - bound)` for the body of some row."""

    names: tuple[str, ...]
    rows: np.ndarray
    signs: np.ndarray
    bounds: np.ndarray

    def at(self, bodies: Array) -> Named | None:
        """The constraints' values, given those of all rows."""
        if not self.names:
            return None
        signs, bounds = (jnp.asarray(array, bodies.dtype) for array in (self.signs, self.bounds))
        return Named(self.names, signs * (take(bodies, jnp.asarray(self.rows)) - bounds))


class NlModel:
    """The model of an `.nl` file, and of the `.col` and `.row` files beside it.

    Called with the variables in the file's order, it gives `(objective, ineq, eq)`.

    Attributes:
        guess: The first guess, if the file has one. As in AMPL, it is 0 for a variable that is left out.
        names: Those of the variables; empty without a `.col` file.
    """

    def __init__(self, path: FilePath) -> None:
        path = Path(path)
        file = Segments(path)
        self.name, self.header = path.stem, file.header
        variables, constraints, objectives = file.header.variables, len(file.ranges), len(file.maximize)

        self.lower, self.upper = np.array(file.bounds).T
        binaries = file.header.binaries
        self.lower[binaries] = np.maximum(self.lower[binaries], 0)
        self.upper[binaries] = np.minimum(self.upper[binaries], 1)
        self.integer = np.zeros(variables, bool)
        for block in file.header.integers:
            self.integer[block] = True
        self.guess = np.array([file.guess.get(i, 0.0) for i in range(variables)]) if file.guess else None

        longest_row, longest_column = file.header.name_lengths
        self.names = _names(path.with_suffix(".col"), variables, file.header.defined, longest_column)
        given = _names(path.with_suffix(".row"), constraints, objectives, longest_row)
        rows = [*given] or [f"c[{i}]" for i in range(constraints)]
        columns = self.names or [f"x[{i}]" for i in range(variables)]
        self._refuse_empty(path, columns, rows, file.ranges)

        outputs, ranges = [*map(file.constraint, range(constraints))], [*file.ranges]
        self._pairs = Pairs(file, outputs, self.lower, self.upper)
        self._paired_names = tuple(rows[row] for row in self._pairs.rows)
        for found in ordered_sets.ordered_sets(file.suffixes):
            for row in ordered_sets.rows(file.graph, found, self.lower, self.upper):
                rows.append(f"sos{found.type}({columns[row.member]})")
                outputs.append(row.node)
                ranges.append((row.lower, 0))
        self._ineq, self._eq = _sides(rows, ranges)

        self.maximize = file.maximize.get(0, False)
        if objectives > 1:
            warn(f"{path} has {objectives} objectives; jaxal uses the first")
        outputs.append(file.objective(0))
        stages = schedule(file.graph, outputs)
        evaluation = Stages if len(stages) <= _MOST_STAGES else Loop
        self._outputs = jax.jit(evaluation(file.graph, outputs, stages))

    def __call__(self, x: Array) -> tuple[Array, Named | None, Named | None]:
        outputs = self._outputs(x)
        return outputs[-1], *self._constraints(outputs, x)

    def duals(self, x: Array, ineq: Array, eq: Array) -> np.ndarray:
        """For each of the file's rows, the rate at which the optimum grows with its bound.

        To raise a bound is to lower the body, and the optimum follows the constraints by their multipliers.
        """

        def priced(bodies: Array, x: Array) -> Array:
            kinds = zip(self._constraints(bodies, x), (ineq, eq), strict=True)
            return sum((kind.values @ prices for kind, prices in kinds if kind), jnp.zeros((), x.dtype))

        return 0 - np.asarray(jax.jit(jax.grad(priced))(self._outputs(x), x))[: self.header.constraints]

    def _constraints(self, bodies: Array, x: Array) -> tuple[Named | None, Named | None]:
        eq = self._eq.at(bodies)
        if self._paired_names:
            values = [*([eq.values] if eq else []), self._pairs.at(bodies, x)]
            eq = Named(self._eq.names + self._paired_names, jnp.concatenate(values))
        return self._ineq.at(bodies), eq

    def _refuse_empty(
        self, path: Path, columns: Sequence[str], rows: Sequence[str], ranges: Sequence[Interval]
    ) -> None:
        """A row's finite bounds may cross, since the tolerance can bridge them. The solve then decides."""
        lower, upper = np.vstack([np.transpose([self.lower, self.upper]), *ranges]).T
        whole = np.append(self.integer, np.zeros(len(rows), bool))
        crossed = np.where(whole, np.ceil(lower) > np.floor(upper), lower > upper)
        crossed[len(columns) :] = False
        for i in np.flatnonzero(crossed | (lower == np.inf) | (upper == -np.inf)):
            name, kind = [*columns, *rows][i], "integer" if whole[i] else "number"
            fault = f"no {kind} lies between the bounds of {name}, {lower[i]} and {upper[i]}"
            raise EmptyBounds(f"in {path}, {fault}", self.header)


def _sides(names: Sequence[str], ranges: Sequence[Interval]) -> tuple[Sides, Sides]:
    """The inequalities and the equalities, each in the order of the rows."""
    ineq, eq = [], []
    for row, (name, (lower, upper)) in enumerate(zip(names, ranges, strict=True)):
        if lower == upper:
            eq.append((name, row, 1, lower))
            continue
        finite = [side for side in (("lower", -1, lower), ("upper", 1, upper)) if abs(side[2]) < np.inf]
        ineq += [(f"{name}.{end}" if finite[1:] else name, row, sign, bound) for end, sign, bound in finite]

    def columns(sides: list[tuple[str, int, int, float]]) -> Sides:
        names, rows, signs, bounds = zip(*sides, strict=True) if sides else [()] * 4
        return Sides(names, np.array(rows, np.int32), np.array(signs, float), np.array(bounds, float))

    return columns(ineq), columns(eq)


def _names(path: Path, count: int, spare: int, longest: int) -> tuple[str, ...]:
    """The first `count` names in a file that may hold `spare` more; none if the model has no such file.

    A writer that gives no names leaves an earlier model's files in place. The header's `longest` shows that.
    """
    if not path.is_file():
        return ()
    lines = [name for line in contents(path).splitlines() if (name := line.strip())]
    if any(len(line.decode(errors="replace")) > longest for line in lines[:count]):
        theirs = f"names of at most {longest} characters" if longest else "no names"
        warn(
            printable(f"{path} is ignored: it is of another model, since this one was written with {theirs}")
        )
        return ()
    names = [line.decode(errors="backslashreplace") for line in lines]
    if not count <= len(names) <= count + spare:
        fault = f"{len(names)} names, but the model needs {count}"
    elif len(set(names[:count])) < count:
        fault = f"the name {Counter(names).most_common(1)[0][0]} twice"
    else:
        return tuple(names[:count])
    raise ValueError(printable(f"{path} has {fault}; write it again with the model, or delete it"))
