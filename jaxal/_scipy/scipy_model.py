"""SciPy's objective, bounds and constraints as one model of jaxal's."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxal._base.names import accepts
from jaxal._base.pytree import Keyed, namespace

# Stands for a side that an infinity meets, as in inf >= 0. To `solve` an infinity would mark a bad point, and
# a huge number would spoil the scale of its constraint.
_MET = -1.0


def box(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds, from a `Bounds` or a list of pairs, in which None is no bound."""
    cure = "bounds must be a scipy.optimize.Bounds or a (lower, upper) pair for each variable"
    try:
        if hasattr(bounds, "to_numpy"):  # a data frame iterates over its columns' names
            bounds = bounds.to_numpy()
        elif hasattr(bounds, "lb"):
            bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
        pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
        lower, upper = np.array(pairs, float).reshape(len(pairs), 2).T
    except (TypeError, ValueError):
        raise ValueError(f"{cure}, not {bounds!r}") from None
    return lower, upper


def listed(constraints: Any) -> list[Any]:
    """The argument `constraints`, which is None, one constraint or any collection of them."""
    if isinstance(constraints, Iterable) and not isinstance(constraints, Mapping | str):
        return list(constraints)
    return [] if constraints is None else [constraints]


def _arguments(function: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """What follows `x` in a call. SciPy unpacks an array too, but a function may only take it whole."""
    if args is None or isinstance(args, tuple | list):
        return tuple(args or ())
    if not (isinstance(args, range) or getattr(args, "ndim", 0) > 0):
        return (args,)
    takes_each = accepts(function, 0, *[0] * len(args)) and (len(args) != 1 or accepts(function, 0, 0, 0))
    return tuple(args) if takes_each else (args,)


class _Call(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]


class _Range(NamedTuple):
    """`lower <= value <= upper`, where the value is the output of the call at position `call`."""

    call: int
    lower: np.ndarray
    upper: np.ndarray
    is_linear: bool


@dataclasses.dataclass(frozen=True, eq=False)
class ScipyModel:
    """Gives `(objective, ineq, eq)`, running each distinct function once a point.

    Attributes:
        calls: The distinct functions with their extra arguments; the first is the objective.
        ranges: The constraints, in the order given.
        vectorized: Whether the functions take points as columns.
    """

    calls: tuple[_Call, ...]
    ranges: tuple[_Range, ...]
    vectorized: bool

    @classmethod
    def of(cls, fun: Any, args: Any, constraints: Sequence[Any], variables: int, *, vectorized: bool) -> Self:
        """Check and gather the arguments of `minimize`."""
        calls: dict[Any, _Call] = {}

        def position(name: str, function: Any, extra: Any) -> int:
            if not callable(function):
                raise TypeError(f"{name} must be a function of x, not {type(function).__name__}")
            extra = _arguments(function, extra)
            key = tuple(map(Keyed, (function, *extra)))
            calls.setdefault(key, _Call(function, extra))
            return list(calls).index(key)

        position("fun", fun, args)
        ranges = []
        for i, constraint in enumerate(constraints):
            name = f"constraints[{i}]"
            function, extra, *limits = _read(name, constraint, variables)
            lower, upper = (np.ravel(side) for side in np.broadcast_arrays(*map(np.float64, limits)))
            if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
                raise ValueError(f"{name} has lb {lower} and ub {upper}, between which no number lies")
            is_linear = not (isinstance(constraint, Mapping) or hasattr(constraint, "fun"))
            ranges.append(_Range(position(name, function, extra), lower, upper, is_linear))
        return cls(tuple(calls.values()), tuple(ranges), vectorized)

    def __call__(self, x: Any) -> tuple[Any, Any, Any]:
        return self.arrange(self.outputs(x))

    def outputs(self, x: Any) -> list[Any]:
        """What each function returns. Each has its own copy of `x`, which NumPy code may write to."""
        x = x[:, None] if self.vectorized else x
        return [function(x.copy(), *extra) for function, extra in self.calls]

    def arrange(self, outputs: list[Any]) -> tuple[Any, Any, Any]:
        """The objective, the constraints' sides as `<= 0`, and their equalities as `== 0`."""
        fun = outputs[0]
        while isinstance(fun, list | tuple) and len(fun) == 1:
            fun = fun[0]
        if not self.ranges:
            return fun, None, None
        xp, ineq, eq = namespace(outputs), [], []
        for constraint, parts in zip(self.ranges, self._sides(outputs), strict=True):
            value, lower, upper, (below, above, equal) = parts
            for side in (lower[below] - value[below], value[above] - upper[above]):
                ineq.append(side if constraint.is_linear else xp.where(side == -np.inf, _MET, side))
            eq.append(value[equal] - lower[equal])
        return fun, xp.concatenate(ineq), xp.concatenate(eq)

    def violations(self, outputs: list[Any], ineq: np.ndarray, eq: np.ndarray) -> list[np.ndarray]:
        """By how much each element of each constraint fails, given the flat constraints at a point.

        Only the shapes of `outputs` matter, so they may be any point's.
        """
        excess, gap, found = iter(np.maximum(ineq, 0)), iter(np.abs(eq)), []
        for value, _, _, sides in self._sides(outputs):
            found.append(np.zeros(value.size))
            for rows, amounts in zip(sides, (excess, excess, gap), strict=True):
                found[-1][rows] += np.fromiter(amounts, float, len(rows))
        return found

    def _sides(self, outputs: list[Any]) -> list[tuple[Any, np.ndarray, np.ndarray, list[np.ndarray]]]:
        """Each constraint's value and limits, and its elements that are bounded below, above, or fixed."""
        found = []
        for i, (call, lower, upper, _) in enumerate(self.ranges):
            value = namespace(outputs[call]).asarray(outputs[call]).ravel()
            if value.dtype.kind in "bcOSU":
                raise TypeError(
                    f"constraints[{i}] returns {value.dtype}; return real numbers: a - b for a >= b"
                )
            if lower.size != value.size:
                if lower.size != 1:
                    raise ValueError(
                        f"constraints[{i}] returns {value.size} values, but its lb and ub hold {lower.size}; "
                        "give one limit for each value, or one for all"
                    )
                lower, upper = lower.repeat(value.size), upper.repeat(value.size)
            equal = lower == upper
            masks = (~equal & (lower > -np.inf), ~equal & (upper < np.inf), equal)
            found.append((value, lower, upper, [mask.nonzero()[0] for mask in masks]))
        return found


def _read(name: str, constraint: Any, variables: int) -> tuple[Any, Any, Any, Any]:
    """A constraint's function, its extra arguments, and its lower and upper limits."""
    from scipy import optimize, sparse

    if isinstance(constraint, optimize.NonlinearConstraint):
        return constraint.fun, (), constraint.lb, constraint.ub
    if isinstance(constraint, optimize.Bounds):
        return operator.pos, (), constraint.lb, constraint.ub
    if isinstance(constraint, optimize.LinearConstraint):
        matrix = np.array(constraint.A.toarray() if sparse.issparse(constraint.A) else constraint.A, float)
        if matrix.shape[1] != variables:
            raise ValueError(
                f"{name}.A has {matrix.shape[1]} columns; give one for each of {variables} variables"
            )
        return functools.partial(operator.matmul, matrix), (), constraint.lb, constraint.ub
    if not isinstance(constraint, Mapping):
        raise TypeError(
            f"{name} must be a NonlinearConstraint, LinearConstraint, Bounds or a dict such as "
            f"{{'type': 'ineq', 'fun': f}}, not {type(constraint).__name__}"
        )
    kind = str(constraint.get("type")).lower()
    if kind not in ("ineq", "eq") or "fun" not in constraint:
        raise ValueError(f"{name} needs a 'fun', and a 'type' that is 'ineq' (fun >= 0) or 'eq' (fun == 0)")
    return constraint["fun"], constraint.get("args"), 0, np.inf if kind == "ineq" else 0
