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


class Certificate(NamedTuple):
    """What a search on derivatives can tell of its point, for the check that "auto" and "local" make.

    Attributes:
        size: What changes of the objective are measured against: its absolute value, or more if that is 0.
        optimal: Whether the KKT conditions hold at `point`.
        is_aimed: Whether it sought the constraints themselves, and left the default tolerances unused.
    """

    point: Point
    size: Array
    optimal: Array
    is_aimed: Array


class Solution(NamedTuple):
    """Where a local search that treats the constraints themselves stands.

    Attributes:
        fun: The objective at `x` if that is feasible or about to be, and the multipliers hold; else infinite.
        least: From a search that branches, what `Report.outcomes` gets in place of the last branch's `fun`.
        certificate: From a search that checks the KKT conditions. It is read when the search has ended.
        gradient: With a certificate, the Lagrangian's at `x`. It shows where a search stalled on a kink.
    """

    x: Array
    fun: Array
    multipliers: Multipliers
    least: Array | None = None
    certificate: Certificate | None = None
    gradient: Array | None = None


class Local(abc.ABC):
    """Refines one point. Its state is a pytree with a boolean field `done`.

    An accelerator waits for the host at each test for the end. A search of cheap steps may ask for one test
    in so many, as in `class Mine(Local, stretch=10)`. Steps past the end are then made, and thrown away.
    """

    _stretch: ClassVar[int] = 1

    def __init_subclass__(cls, stretch: int | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        if stretch is not None:
            if not isinstance(stretch, int) or stretch < 1:
                raise ValueError(f"stretch must be a whole number of at least 1, not {stretch!r}")
            cls._stretch = stretch

    @abc.abstractmethod
    def start(self, previous: Any, start: Start, key: Array, search: Search) -> Any:
        """The state at `start`. `previous` is the last search's final state; None before the run begins."""

    @abc.abstractmethod
    def step(self, state: Any, ledger: Ledger, key: Array, search: Search) -> tuple[Any, Ledger]:
        """Do a small piece of the search, through `search.evaluate`, which keeps the best points."""

    def solution(self, state: Any) -> Solution | None:
        """The current iterate, or None from a search that only sees the merit."""
        return None


def stretch_of(local: Local) -> int:
    """The steps that an accelerator makes between two tests for this search's end."""
    return local._stretch
