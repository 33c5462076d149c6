"""The segments that follow the header, in any order, held to the header's counts."""

import math
from pathlib import Path
from typing import NamedTuple

from jaxal._problem.nl.expressions import read_expression
from jaxal._problem.nl.graph import Combination, Expression, Graph
from jaxal._problem.nl.header import FUNCTIONS, LOGICAL, read_header
from jaxal._problem.nl.ordered_sets import SUFFIXES
from jaxal._problem.nl.records import Binary, Records, Text, expected, unsupported

Interval = tuple[float, float]

_REAL_SUFFIX = 4  # the bit of a suffix's kind that says that its values are not integers
_NOT_OF_VARIABLES = 3  # the bits that give it to rows, to objectives or to the problem
_INFINITE = 1e20  # modellers write this for no bound, and solvers such as SCIP and Ipopt read it so


class Complement(NamedTuple):
    """The variable that a row complements, and which of its bounds take part."""

    variable: int
    has_lower: bool
    has_upper: bool


class Segments:
    """All that a file says. Making one reads the file; a fault in it is a `ValueError` that says where.

    Attributes:
        bounds, ranges: The interval of each variable, and of each constraint.
        complements: Those of the rows that have one. Their own intervals are free.
        suffixes: The variables' values of each suffix that states ordered sets.
        guess: The first value of each variable that has one.
        maximize: Whether each objective is to be maximised.
    """

    def __init__(self, path: Path) -> None:
        text = Text(path)
        self.header = header = read_header(text)
        self.graph = Graph(header.variables)
        self.bounds: list[Interval] = []
        self.ranges: list[Interval] = []
        self.complements: dict[int, Complement] = {}
        self.suffixes: dict[bytes, dict[int, float]] = {name: {} for name in (*SUFFIXES, *SUFFIXES.values())}
        self.guess: dict[int, float] = {}
        self.maximize: dict[int, bool] = {}
        self._records: Records = Binary(text, header.byte_order) if header.byte_order else text
        self._numbers = {
            "C": range(header.constraints),
            "J": range(header.constraints),
            "O": range(header.objectives),
            "G": range(header.objectives),
            "V": range(header.variables, header.variables + header.defined),
        }
        self._parts: dict[str, dict[int, Expression]] = {key: {} for key in self._numbers}
        self._nonzeros = dict.fromkeys(header.nonzeros, 0)
        while key := self._records.key():
            self._segment(key)
        self._check_whole()

    def constraint(self, index: int) -> int:
        """The node of a constraint's body."""
        return self._row("C", "J", index)

    def objective(self, index: int) -> int:
        """The node of an objective."""
        return self._row("O", "G", index)

    def _row(self, nonlinear: str, linear: str, index: int) -> int:
        return self.graph.node([(1.0, self._parts[key].get(index, 0.0)) for key in (nonlinear, linear)])

    def _segment(self, key: str) -> None:
        records, header = self._records, self.header
        match key:
            case "C":
                (index,) = self._opening(key, "i")
                self._parts[key][index] = self._expression()
            case "O":
                index, sense = self._opening(key, "ii")
                self.maximize[index] = sense != 0
                self._parts[key][index] = self._expression()
            case "V":
                index, count, _ = self._opening(key, "iii")
                self._parts[key][index] = self.graph.settled(
                    [*self._linear(count), (1.0, self._expression())]
                )
            case "J" | "G":
                index, count = self._opening(key, "ii")
                self._parts[key][index] = self._linear(count)
                self._nonzeros[key] += count
            case "b":
                self._intervals(self.bounds, header.variables)
            case "r":
                self._intervals(self.ranges, header.constraints)
            case "x":
                self.guess |= dict(self._entry(header.variables) for _ in self._times(*records.read("i")))
            case "d":  # first duals
                for _ in self._times(*records.read("i")):
                    self._entry(header.constraints)
            case "k":  # the lengths of the Jacobian's columns, which the J segments imply
                (count,) = records.read("i")
                if count != header.variables - 1:
                    records.fail(f"k{count} does not match the header's {header.variables} variables")
                for _ in range(count):
                    records.read("i")
            case "S":
                self._suffix(*records.read("iis"))
            case "F":
                unsupported(records, FUNCTIONS)
            case "L":
                unsupported(records, LOGICAL)
            case _:
                expected(records, "the letter of a segment", key)

    def _opening(self, key: str, kinds: str) -> list[int]:
        """The first record of a numbered segment."""
        fields = self._records.read(kinds)
        index, numbers = fields[0], self._numbers[key]
        if index not in numbers:
            self._records.fail(f"{key}{index} is not among the {len(numbers)} that the header announces")
        if index in self._parts[key]:
            self._records.fail(f"{key}{index} comes twice")
        return fields

    def _times(self, count: int) -> range:
        return range(count) if count >= 0 else self._records.fail(f"expected a count, but found {count}")

    def _expression(self) -> Expression:
        return read_expression(self._records, self.graph, self._variable)

    def _variable(self, index: int) -> Expression:
        if 0 <= index < self.header.variables:
            return index
        if index not in self._parts["V"]:
            self._records.fail(
                f"v{index} is neither one of {self.header.variables} variables nor defined yet"
            )
        return self._parts["V"][index]

    def _linear(self, count: int) -> Combination:
        entries = (self._records.read("id") for _ in self._times(count))
        return [(weight, self._variable(index)) for index, weight in entries]

    def _suffix(self, kind: int, count: int, name: bytes) -> None:
        # Pyomo calls the weights of a set integers, whatever they are.
        fields = "id" if kind & _REAL_SUFFIX or not self.header.byte_order else "ii"
        for _ in self._times(count):
            if name in self.suffixes and not kind & _NOT_OF_VARIABLES:
                self.suffixes[name].update([self._entry(self.header.variables, fields)])
            else:
                self._records.read(fields)

    def _entry(self, size: int, fields: str = "id") -> tuple[int, float]:
        """An index below `size`, and a value for it."""
        index, value = self._records.read(fields)
        if not (0 <= index < size and math.isfinite(value)):
            self._records.fail(
                f"expected an index below {size} and a finite value, but found {index} {value}"
            )
        return index, value

    def _intervals(self, intervals: list[Interval], count: int) -> None:
        self._records.read("")
        if intervals:
            self._records.fail("this segment comes twice")
        intervals += (self._interval(i if intervals is self.ranges else None) for i in range(count))

    def _interval(self, row: int | None) -> Interval:
        records, lower, upper = self._records, -math.inf, math.inf
        match key := records.key():
            case "0":
                lower, upper = records.read("dd")
            case "1":
                (upper,) = records.read("d")
            case "2":
                (lower,) = records.read("d")
            case "3":
                records.read("")
            case "4":
                lower = upper = records.read("d")[0]
            case "5" if row is not None:
                self.complements[row] = self._complement(*records.read("ii"))
            case _:
                expected(records, f"a kind of bound from 0 to {4 if row is None else 5}", key)
        if lower == upper:
            return lower, upper
        return -math.inf if lower <= -_INFINITE else lower, math.inf if upper >= _INFINITE else upper

    def _complement(self, sides: int, number: int) -> Complement:
        """Here alone a file counts its variables from 1."""
        if sides not in range(4) or not 1 <= number <= self.header.variables:
            self._records.fail(
                f"expected a kind of complementarity from 0 to 3 and a variable from 1 to "
                f"{self.header.variables}, but found {sides} {number}"
            )
        return Complement(number - 1, has_lower=bool(sides & 1), has_upper=bool(sides & 2))

    def _check_whole(self) -> None:
        """Refuse a file that ends between two segments, or holds less or more than its header says."""
        header = self.header
        counts = {
            "constraints (C)": (len(self._parts["C"]), header.constraints),
            "objectives (O)": (len(self._parts["O"]), header.objectives),
            "defined variables (V)": (len(self._parts["V"]), header.defined),
            "ranges of constraints (r)": (len(self.ranges), header.constraints),
            "bounds of variables (b)": (len(self.bounds), header.variables),
            "entries of the Jacobian (J)": (self._nonzeros["J"], header.nonzeros["J"]),
            "entries of gradients (G)": (self._nonzeros["G"], header.nonzeros["G"]),
        }
        for what, (found, announced) in counts.items():
            if found != announced:
                self._records.fail(f"the file ends with {found} {what}, but its header announces {announced}")
