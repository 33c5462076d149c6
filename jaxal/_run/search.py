"""What a population or a local search sees of the run."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxal._problem.model import Values
from jaxal._problem.space import Space
from jaxal._run.evaluation import Ledger, Point, Task, with_merit


class Hint(NamedTuple):
    """What is known of the point at which a local search starts."""

    multipliers: Array  # of the inequalities, then the equalities; 0 unless `is_warm`
    is_warm: Array  # whether it is near a solution, with those multipliers
    is_polish: Array  # whether it is the run's best point, which the search is to verify and make exact


@dataclasses.dataclass(frozen=True)
class Search:
    """The subproblem of one round: to minimise `merit` over `space`.

    A search that treats the constraints themselves, as SQP does, ignores `merit` and descends on its own.

    Attributes:
        merit: The outer rule's merit of `Values`.
        accuracy: How closely the outer rule asks for this round's minimum, in units of merit.
        incumbent: The last round's point of least merit; at first `x0`, or a random point.
        round: The number of finished rounds.
        generation: The number of finished generations in this round.
    """

    merit: Callable[[Values], Array]
    accuracy: Array
    incumbent: Array
    round: Array
    generation: Array
    _task: Task
    _native: bool  # whether the run is compiled for one CPU core, which affects speed alone
    _hint: Hint
    _good_rounds: Array  # see `State.good_rounds`

    @property
    def space(self) -> Space:
        """The box and the grids."""
        return self._task.space

    def evaluate(
        self, ledger: Ledger, x: Array, wanted: Array | bool = True, *, relaxed: bool = False
    ) -> tuple[Ledger, Point]:
        """Project one point, or rows of them, into the space and evaluate those that are `wanted`.

        With `relaxed` the grids are ignored, and a point off them cannot become the run's answer.
        Each call in a part's source compiles the model once more, so keep them few.
        """
        ledger, points = self._task.evaluate(ledger, x, wanted, relaxed=relaxed)
        return self._task.record(ledger, points, self.merit, relaxed=relaxed)

    def _preview(self, x: Array) -> Point:
        """Rows of points with their merit, evaluated ahead. They count for nothing until they are used."""
        return with_merit(self._task.preview(x), self.merit)

    def _use(self, ledger: Ledger, points: Point, used: Array) -> Ledger:
        """The ledger as if the `used` rows of a preview had been evaluated one after another."""
        return self._task.record(*self._task.charge(ledger, points, used), self.merit, relaxed=False)[0]
