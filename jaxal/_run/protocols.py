"""Outer rules and populations, and the values that pass between the parts. Local searches are in `local`."""

import abc
from typing import Any, NamedTuple

from jax import Array

from jaxal._base.arrays import with_row
from jaxal._problem.model import Values
from jaxal._problem.space import Space
from jaxal._run.evaluation import Point
from jaxal._run.search import Search


class Multipliers(NamedTuple):
    """The `m` of `f + m·c`, for the inequalities and the equalities, in the user's units."""

    ineq: Array
    eq: Array


class Members(NamedTuple):
    """Points of shape (size, n) and their merit. A merit may be infinite, but never NaN."""

    x: Array
    merit: Array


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

    def with_multipliers(self, state: Any, multipliers: Multipliers) -> Any:
        """The first state, begun from the `multipliers=` of `solve`. By default it ignores them."""
        return state

    def _follow(self, state: Any, trials: Point, best: Point) -> tuple[Any, Array] | None:
        """Of a rule that adapts in a round too: the state after a generation, and whether to make no more."""
        return None

    def answers_with_leader(self) -> Array | bool:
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
