"""What a run is given, what it carries, and what it gives back."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxal._base.pytree import Skeleton
from jaxal._problem.extent import Extent
from jaxal._problem.model import Model
from jaxal._problem.space import Space
from jaxal._run.evaluation import Failed, History, Ledger, Point
from jaxal._run.moves import Moves
from jaxal._run.protocols import Members, Multipliers
from jaxal._run.verification import Verified

SAMPLE, EVOLVE, START, REFINE, UPDATE = range(5)  # the phases of a round


class Outline(NamedTuple):
    """The steps that a run has beside those of its parts. `methods/_choice.py` decides them."""

    single_search: bool  # it is one local search, and only the call's first run begins at `x0`
    x0_first: bool  # given `x0`, a search from there comes before any generation
    in_step: bool  # its searches go in step, each in a place of its own
    polish: bool  # a new best point gets a search of its own, and is charged for any violation
    check: bool  # an answer that fails the KKT conditions is STALLED
    split: bool  # on a CPU each phase is a kernel, so that XLA compiles them on several cores at once
    moves: Moves | None = None  # that are tried on the best point before each search

    @property
    def passes_on_x0(self) -> bool:
        """Whether runs that stop together leave `x0` to the first. In step it takes but one place."""
        return self.x0_first and not self.in_step


class Plan(NamedTuple):
    """All that shapes a compiled run. Equal plans share one compilation."""

    model: Model
    parts: Skeleton  # of the method and its finisher
    outline: Outline
    has_grid: bool
    is_open: bool  # whether a bound may be infinite
    history: bool
    log: tuple[int, ...]  # the variables that are searched by their logarithm
    accelerated: "Plan | None" = None  # where the platform is not yet known, the plan for an accelerator


class Inputs(NamedTuple):
    """The numbers of a run, but for its seed. New values never recompile."""

    space: Space
    args: list[Any]
    parts: list[Any]
    x0: Array  # without a first guess, the point nearest to 0
    has_x0: Array
    first_seed: Array
    is_shared: Array  # whether the runs share their evidence, and stop together
    multipliers: Multipliers | None  # first ones, of the minimised objective; NaN for unknown
    key: Array  # two uint32 words
    eq_tol: Array
    ineq_tol: Array
    exact: Array  # whether inequalities, and equalities, are aimed at 0 and not at the tolerance
    max_evals: Array
    target: Array  # of the minimised objective; -inf for none
    ledger: Ledger | None = None  # what an earlier search has spent and found
    extent: Extent | None = None  # for a method that starts far out where a bound is missing
    accelerated: list[Any] | None = None  # the `parts` of `Plan.accelerated`
    has_multipliers: Any = np.True_  # False where `multipliers` only hold their place

    def complete(self, model: Model) -> "Inputs":
        """These with a place for multipliers, so that one program serves calls with and without them."""
        if self.multipliers is not None:
            return self
        blank = (np.zeros(len(names), model.dtype) for names in (model.ineq_names, model.eq_names))
        return self._replace(multipliers=Multipliers._make(blank), has_multipliers=np.False_)

    @property
    def independent(self) -> "Inputs":
        """The same for runs that do not stop together."""
        no: Any = np.asarray(False)
        return self._replace(is_shared=no)

    @property
    def is_valid(self) -> Any:
        """Whether the bounds and limits make sense. Traced ones could not be checked beforehand."""
        space = self.space
        is_box = (space.lower <= space.upper) & (space.lower < np.inf) & (space.upper > -np.inf)
        return (
            (is_box & (space.step >= 0)).all()
            & (self.eq_tol >= 0)
            & (self.ineq_tol >= 0)
            & (self.max_evals > 0)
        )


class State(NamedTuple):
    """All that a run carries. It holds plain arrays only, so that it can be stored."""

    seed: Array
    draws: Array  # keys used so far
    phase: Array  # what comes next, in the outline of `loop`
    status: Array
    round: Array  # finished rounds
    generation: Array  # finished generations in this round
    searches: Array  # the number, in this round, of the local search that is under way or next
    searched: Array  # the local searches that have ended in all rounds, but for polishes
    ended: Array | None  # of searches in step: how many have ended that no round has counted
    good_rounds: Array  # rounds whose leader was as good a start as a random point, less the others
    stalled: Array  # rounds since the best point last improved by more than rounding
    reference: Array  # its objective and violation at that time
    typical: Array  # the objective at one of the first random points
    is_copy: Array  # whether no start but `x0` had led to the best value when the last round ended
    incumbent: Array  # the last round's point of least merit
    ledger: Ledger  # the counts of evaluations, and the best points
    outer: Any  # the outer rule's state
    members: Members
    memory: Any  # the rest of the population's state
    local: Any  # the local search's state
    outcomes: Array  # the objective at which each of this round's local searches ended
    multipliers: Multipliers  # the local search's latest estimate at the best point
    multipliers_x: Array  # the point of that estimate
    multipliers_fun: Array  # and its objective
    anchor: Array | None  # where a bound may be infinite: the best point when it last improved
    verified: Verified | None  # for a method that checks its answer
    finisher: Any  # the state of its search for kinks, if it has one


class Evidence(NamedTuple):
    """What a run tells the others, beside its best point."""

    searches: Array  # the local searches that have ended, each with its polish
    is_unanimous: Array  # whether they all ended at the best value
    is_settled: Array  # whether the point is fit to be the call's answer, though the run has not ended
    size: Array  # what a difference of objectives is measured against there
    typical: Array  # the objective at a random point


class Outcome(NamedTuple):
    """A run's answer so far, with the objective as minimised."""

    best: Point
    multipliers: Multipliers
    status: Array
    nfev: Array
    njev: Array
    nit: Array
    history: History | None
    failed: Failed
    is_copy: Array  # whether it was cut off with only what the search from `x0` found, which all runs have
    evidence: Evidence
