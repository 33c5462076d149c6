"""How a problem is written down: a model under a decorator that holds its box and what is known of it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import Array

from jaxal._problem.problem import Problem

# The objective, the inequalities (<= 0) and the equalities (== 0), as `Problem.from_model` takes them.
Outputs = tuple[Any, Any, Any]
Model = Callable[[Array], Outputs]


@dataclasses.dataclass(frozen=True)
class Info:
    """What is known of a problem of the catalogue. No method is told any of it.

    Attributes:
        name: The name that `get` takes.
        suite: The suite that holds it.
        source: Where it comes from.
        best_fun: The least objective known; NaN for several objectives.
        best_x: A point that attains `best_fun`, feasible up to rounding unless `note` says otherwise.
        eq_tol: The equality band under which `best_fun` holds; 0 where the equalities are met exactly.
        note: Traps, variants and bounds of our choosing; empty if there are none.
        ideal, nadir: For several objectives, the best and the worst value of each on the front; else empty.
    """

    name: str
    suite: str
    source: str
    best_fun: float
    best_x: tuple[float, ...]
    eq_tol: float
    note: str
    ideal: tuple[float, ...] = ()
    nadir: tuple[float, ...] = ()


class Entry(NamedTuple):
    """A problem's facts, and how to build it when it is first asked for."""

    info: Info
    build: Callable[[], Problem]


class Suite:
    """A named set of problems, in the order written."""

    def __init__(self, name: str, *, source: str, eq_tol: float = 0.0) -> None:
        self.name = name
        self.entries: dict[str, Entry] = {}
        self._source = source
        self._eq_tol = eq_tol

    def problem(
        self,
        *,
        lower: Sequence[float],
        upper: Sequence[float],
        best_fun: float,
        best_x: Sequence[float],
        integer: Sequence[bool] | None = None,
        step: Sequence[float] | None = None,
        source: str | None = None,
        note: str = "",
    ) -> Callable[[Model], Model]:
        """Enter the decorated model under its own name. `source` defaults to the suite's."""
        known = float(best_fun), tuple(map(float, best_x)), self._eq_tol, note
        return self._entering(source, known, lower=lower, upper=upper, integer=integer, step=step)

    def front(
        self,
        *,
        lower: Sequence[float],
        upper: Sequence[float],
        ideal: Sequence[float],
        nadir: Sequence[float],
        source: str | None = None,
        note: str = "",
    ) -> Callable[[Model], Model]:
        """The same for a model of several objectives."""
        known = math.nan, (), self._eq_tol, note, tuple(map(float, ideal)), tuple(map(float, nadir))
        return self._entering(source, known, lower=lower, upper=upper)

    def _entering(self, source: str | None, known: tuple[Any, ...], **box: Any) -> Callable[[Model], Model]:
        def enter(model: Model) -> Model:
            name = model.__name__
            info = Info(name, self.name, source or self._source, *known)
            self.entries[name] = Entry(info, lambda: Problem.from_model(model, **box, name=name))
            return model

        return enter
