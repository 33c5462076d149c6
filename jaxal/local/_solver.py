"""What a continuous method on derivatives offers, so that branching can be wrapped around any of them.

A *solve* is the sequence of iterations on one continuous problem. A search is one solve or, with branch and
bound, one for each node.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxal._problem.model import Model
from jaxal._run.evaluation import Ledger, Point
from jaxal._run.local import Solution, Start
from jaxal._run.search import Search


class Request(NamedTuple):
    """What a tree tells a step of the solve at its node."""

    is_entry: Array  # whether this is the first step after `Solver.restart`
    is_rough: Callable[[Array], Array]  # whether a rough solution serves, if it lies at this x


class Standing(NamedTuple):
    """How a solve stands after a step."""

    point: Point
    is_over: Array
    is_feasible: Array  # whether the point is, or is about to be
    forecast: Array | None = None  # the objective that its model expects to reach, from a solver that has one


class Solver(abc.ABC):
    """Minimises in a box under the constraints, and knows no grids. Its state is any pytree of arrays."""

    draws: ClassVar[int] = 0  # how many uniform draws a search takes

    @abc.abstractmethod
    def mode(self, model: Model) -> str:
        """How it takes derivatives: "forward", "reverse" or "finite"."""

    @abc.abstractmethod
    def start(self, previous: Any, start: Start, draws: Array, search: Search, *, in_tree: bool) -> Any:
        """The state of a search's first solve, which must not move the variables that are `held`."""

    @abc.abstractmethod
    def restart(self, state: Any, lower: Array, upper: Array, search: Search) -> Any:
        """The state of a solve in another box, from the point at which the last one ended."""

    @abc.abstractmethod
    def step(
        self, state: Any, ledger: Ledger, search: Search, request: Request | None
    ) -> tuple[Any, Ledger, Standing]:
        """An iteration, or part of one. There is a `request` if the search began `in_tree`."""

    @abc.abstractmethod
    def solution(self, state: Any) -> Solution:
        """The current iterate, with its certificate."""
