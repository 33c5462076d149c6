"""The interface of a local search, and the values that pass through it."""

import abc
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxal._run.evaluation import Ledger, Point
from jaxal._run.protocols import Multipliers
from jaxal._run.search import Search


class Start(NamedTuple):
    """Where a local search begins.

    Attributes:
        merit: Infinite if `x` has not been evaluated.
        held: The variables that should stay as they are in `x`. A search may ignore this.
    """

    x: Array
    merit: Array
    held: Array


class Solution(NamedTuple):
    """Where a local search that treats the constraints themselves stands.

    Attributes:
        fun: The objective at `x` if that is feasible or about to be, and the multipliers hold; else infinite.
        least: From a search that branches, what `Report.outcomes` gets in place of the last branch's `fun`.
    """

    x: Array
    fun: Array
    multipliers: Multipliers
    least: Array | None = None


class Certificate(NamedTuple):
    """What a search on derivatives can tell of the point at which it ended."""

    point: Point
    size: Array  # what changes of the objective are measured against
    optimal: Array  # whether the KKT conditions hold there
    is_aimed: Array  # whether it aimed at the task's aims, and not at its tolerances


class Local(abc.ABC):
    """Refines one point. Its state is a pytree with a boolean field `done`."""

    # The steps that an accelerator makes between two tests for the end. Those past the end are wasted.
    _stretch: ClassVar[int] = 1

    @abc.abstractmethod
    def start(self, previous: Any, start: Start, key: Array, search: Search) -> Any:
        """The state at `start`. `previous` is the last search's final state; None before the run begins."""

    @abc.abstractmethod
    def step(self, state: Any, ledger: Ledger, key: Array, search: Search) -> tuple[Any, Ledger]:
        """Do a small piece of the search, through `search.evaluate`, which keeps the best points."""

    def solution(self, state: Any) -> Solution | None:
        """The current iterate, or None from a search that only sees the merit."""
        return None

    def _certificate(self, state: Any, search: Search) -> Certificate | None:
        """Where a search that has ended stands, or None from a kind that checks no KKT conditions."""
        return None

    def _slopes_to(self, state: Any, best: Point) -> Array | bool:
        """Whether a search has ended at no optimum, but on a slope whose tangent leads down to `best`."""
        return False
