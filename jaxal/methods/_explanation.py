"""A plan in words."""

import dataclasses
from typing import NamedTuple

from jaxal._base.text import table


class Decision(NamedTuple):
    """One choice and its reason. The wording may change between releases."""

    choice: str
    reason: str


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` returns. Each field has a `choice` and a `reason`, and the whole prints as a table.

    Attributes:
        opening: How a run begins.
        bounds: How far it looks where a bound is missing.
        logarithms: The variables that are searched by their logarithm.
        population: The global search.
        search: The continuous local search.
        derivatives: What that search is given.
        branching: How integer and stepped variables are settled.
        moves: What is tried beside random starts and hops.
        finisher: A second search, for a best point that the first could not verify.
        check: What an answer must pass to be CONVERGED.
        stop: Whether the runs stop together.
        platform: Where the runs go.
    """

    opening: Decision
    bounds: Decision
    logarithms: Decision
    population: Decision
    search: Decision
    derivatives: Decision
    branching: Decision
    moves: Decision
    finisher: Decision
    check: Decision
    stop: Decision
    platform: Decision

    def __repr__(self) -> str:
        rows = [{"": name} | decision._asdict() for name, decision in vars(self).items()]
        return table(rows, left=rows[0])
