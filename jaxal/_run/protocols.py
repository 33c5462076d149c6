"""The three kinds of part, and the values that pass between them."""

import abc
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxal._base.arrays import with_row
from jaxal._problem.model import Values
from jaxal._problem.space import Space
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.search import Search


class Multipliers(NamedTuple):
    """The `m` of `f + m·c`, for the inequalities and the equalities, in the user's units."""

    ineq: Array
    eq: Array


class Members(NamedTuple):
    """Points of shape (size, n) and their merit. A merit may be infinite, but never NaN."""

    x: Array
    merit: Array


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


class Report(NamedTuple):
    """What a round found.

    Attributes:
        leader: Its point of least merit.
        best: The run's best feasible point, else its least violating.
        round: The number of finished rounds, this one included.
        stalled: The number of rounds since `best` last improved by more than rounding.
        outcomes: The objective where each local search ended; infinite if infeasible or unknown, and NaN
            if it says nothing of the optima. Those with an odd index began at fresh points.
        multipliers: The local search's estimate at `best`; None from a kind that makes none.
    """

    leader: Point
    best: Point
    round: Array
    stalled: Array
    outcomes: Array
    multipliers: Multipliers | None
    eq_tol: Array
    ineq_tol: Array


class Outer(abc.ABC):
    """Turns objective and constraints into one merit, and adapts that between rounds."""

    max_rounds: int

    @abc.abstractmethod
    def init(self, sample: Point, eq_tol: Array, ineq_tol: Array) -> Any:
        """The first state, from the run's first population. Its first row is the starting point."""

    @abc.abstractmethod
    def merit(self, state: Any, values: Values) -> Array:
        """The merit of one point or of many: the constraints are along the last axis."""

    @abc.abstractmethod
    def update(self, state: Any, report: Report) -> tuple[Any, Array]:
        """The state for the next round, and whether to stop."""

    @abc.abstractmethod
    def accuracy(self, state: Any) -> Array:
        """How closely this round should minimise the merit."""

    @abc.abstractmethod
    def multipliers(self, state: Any) -> Multipliers:
        """The estimate of the Lagrange multipliers."""

    def _with_multipliers(self, state: Any, multipliers: Multipliers) -> Any:
        """The first state, begun from these multipliers if the rule has any."""
        return state

    def _answers_with_leader(self) -> Array | bool:
        """Whether the answer is the last round's point of least merit, and not the run's best point."""
        return False


class Population(abc.ABC):
    """Searches the whole space for low merit. Only `count`, `ask`, `tell` and `done` must be written."""

    @abc.abstractmethod
    def count(self, variables: int) -> int:
        """The number of members."""

    def init(self, space: Space) -> Any:
        """The memory that it carries beside its members: any pytree of arrays."""
        return ()

    def begin(self, members: Members, memory: Any, sample: Array, search: Search) -> tuple[Array, Any]:
        """The points that open a round, all of which are then evaluated, and the memory.

        `sample` is uniform in the space, but in round 0 its first row is `x0` and `members` are blank.
        """
        return with_row(sample, 0, search.incumbent), memory

    @abc.abstractmethod
    def ask(
        self, members: Members, memory: Any, key: Array, search: Search
    ) -> tuple[Array, Array | bool, Any]:
        """Trial points in the shape of `members.x`, a mask of those to evaluate, and the memory."""

    @abc.abstractmethod
    def tell(self, members: Members, memory: Any, trials: Members, search: Search) -> tuple[Members, Any]:
        """The next members and memory. `trials` are projected; those not evaluated have infinite merit."""

    @abc.abstractmethod
    def done(self, members: Members, memory: Any, search: Search) -> Array:
        """Whether this round's generations are over."""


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
