"""What every phase of a run reads: views of its plan, its inputs and its state."""

import copy
import dataclasses
import functools
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxal._run import logarithms, starts
from jaxal._run.evaluation import Task
from jaxal._run.local import Local, Solution
from jaxal._run.method import Method
from jaxal._run.protocols import Multipliers
from jaxal._run.search import Hint, Search
from jaxal._run.state import UPDATE, Inputs, Plan, State
from jaxal._run.status import Status

# Multipliers still describe the best point if it, or its objective, is this near to where they were
# estimated, relatively. The best point may since have crept on, or moved along a level valley.
MULTIPLIERS_HOLD = 1e-4
# A run gives up if its first so many points all fail. Eight runs still find a ten-thousandth of the box, nine
# times in ten.
MOST_FAILURES = 3000


@dataclasses.dataclass(frozen=True)
class Context:
    """All of a run but its state.

    Attributes:
        native: Whether this is compiled for one CPU core. It affects speed alone.
    """

    plan: Plan
    inputs: Inputs
    native: bool = False
    _accuracy: Array | None = None  # the round's, where it was computed ahead of a loop

    def __post_init__(self) -> None:
        if self.plan.log:
            vars(self)["plan"], vars(self)["inputs"] = logarithms.posed(self.plan, self.inputs)

    @functools.cached_property
    def _method(self) -> Method:
        return self.plan.parts.fill(self.inputs.parts)[0]

    @functools.cached_property
    def _finisher(self) -> Local | None:
        return self.plan.parts.fill(self.inputs.parts)[1]

    @property
    def _is_batched(self) -> bool:
        """Whether runs may go in step, and so evaluate points that they do not use: never a black box's."""
        return not self.native and self.plan.model.traceable

    @property
    def _is_split(self) -> bool:
        """Whether this is a lone run whose phases are kernels of their own."""
        return self.native and self.plan.outline.split

    def _has_x0(self, seed: Array) -> Array:
        """Whether this run begins at `x0`. Where the search from there is made once, only the first does."""
        outline = self.plan.outline
        is_once = outline.single_search | (self.inputs.is_shared & outline.passes_on_x0)
        return self.inputs.has_x0 & (~is_once | (seed == self.inputs.first_seed))

    def _is_from_x0(self, state: State) -> Array:
        """Whether this is a round whose first search is from `x0`, with no generations before it."""
        return (state.round == 0) & self._has_x0(state.seed) & self.plan.outline.x0_first

    def _is_in_haste(self, state: State) -> Array:
        """Whether this round goes from its first points straight to its searches, which may suffice."""
        is_wanted = self._has_x0(state.seed) | self.inputs.is_shared
        return (state.round == 0) & is_wanted & self.plan.outline.x0_first

    def _is_copy(self, state: State) -> Array:
        """Whether the best value is still what `x0` led to, and no random start has come upon it."""
        best, outcomes = state.ledger.best, state.outcomes
        if not self.plan.outline.x0_first:  # `x0` is one member of the first population
            return state.is_copy & jnp.all(best.x == self._task(state.anchor).space.project(self.inputs.x0))
        is_first = self._is_from_x0(state)
        has_ended = ~is_first | (state.searches > 0) | (state.phase == UPDATE)
        margin = starts.margin(best.fun)
        is_beaten = has_ended & (best.fun + margin < jnp.where(is_first, outcomes[0], state.reference[0]))
        is_met = starts.are_fresh(outcomes.size, x0_first=is_first) & (outcomes <= best.fun + margin)
        return state.is_copy & ~(best.feasible & (is_beaten | jnp.any(is_met)))

    def _hint(self, state: State) -> Hint:
        is_polish, given = state.searches >= self._method.starts, self.inputs.multipliers
        multipliers = jnp.where(is_polish, jnp.concatenate(state.multipliers), 0)
        if given is None:
            return Hint(multipliers=multipliers, is_warm=is_polish, is_polish=is_polish)
        if (shapes := jax.tree.map(jnp.shape, given)) != (
            needed := jax.tree.map(jnp.shape, state.multipliers)
        ):
            raise ValueError(
                f"multipliers has the shapes {tuple(shapes)}, but the constraints have {tuple(needed)}"
            )
        first = jnp.concatenate(given)
        is_given = (
            (state.round == 0)
            & (state.searches == 0)
            & self._has_x0(state.seed)
            & self.inputs.has_multipliers
            & jnp.isfinite(jnp.sum(first))
        )
        return Hint(
            multipliers=jnp.where(is_given, first, multipliers),
            is_warm=is_polish | is_given,
            is_polish=is_polish,
        )

    @property
    def _centre(self) -> Array:
        return self.inputs.space.clip(self.inputs.x0)

    def _task(self, anchor: Array | None) -> Task:
        space = self.inputs.space
        return Task(
            model=self.plan.model,
            args=self.inputs.args,
            space=space if anchor is None else space._window(self._centre, anchor),
            eq_tol=self.inputs.eq_tol,
            ineq_tol=self.inputs.ineq_tol,
            max_evals=self.inputs.max_evals,
            exact=self.inputs.exact,
        )

    def _search(self, state: State) -> Search:
        outer = self._method.outer
        return Search(
            merit=lambda values: outer.merit(state.outer, values),
            accuracy=outer.accuracy(state.outer) if self._accuracy is None else self._accuracy,
            incumbent=state.incumbent,
            round=state.round,
            generation=state.generation,
            _task=self._task(state.anchor),
            _native=self.native,
            _hint=self._hint(state),
            _good_rounds=state.good_rounds,
        )

    def _within_round(self, state: State) -> Self:
        """This run for a loop that keeps the outer rule's state. For a GPU, XLA hoists nothing out of one."""
        run = copy.copy(self)
        vars(run)["_accuracy"] = self._method.outer.accuracy(state.outer)
        return run

    def _solution(self, state: State) -> Solution | None:
        local = self._method.local
        return None if local is None else local.solution(state.local)

    def _multipliers(self, state: State) -> Multipliers:
        """The local search's if it makes any, but NaN unless it made them at the best point."""
        if self._solution(state) is None:
            return self._method.outer.multipliers(state.outer)
        best, scale = state.ledger.best, self.inputs.space._scales(state.ledger.best.x)
        near = jnp.all(jnp.abs(state.multipliers_x - best.x) <= MULTIPLIERS_HOLD * scale)
        level = jnp.abs(state.multipliers_fun - best.fun) <= MULTIPLIERS_HOLD * jnp.abs(best.fun)
        valid = (state.multipliers_fun < jnp.inf) & (near | level)
        return jax.tree.map(lambda known: jnp.where(valid, known, jnp.nan), state.multipliers)

    def _status(self, state: State) -> Array:
        """`state.status`, or the end that the budget, the target or a model that always fails has brought."""
        ledger = state.ledger
        spent = ledger.exhausted | (ledger.nfev >= self.inputs.max_evals)
        reached = ledger.best.feasible & (ledger.best.fun <= self.inputs.target)
        status = jnp.where(spent, jnp.int32(Status.MAX_EVALS), jnp.int32(Status.RUNNING))
        is_hopeless = (ledger.best.fun == jnp.inf) & (ledger.failed.nfev >= MOST_FAILURES)
        status = jnp.where(is_hopeless, jnp.int32(Status.NOT_FINITE), status)
        status = jnp.where(state.status == Status.RUNNING, status, state.status)
        return jnp.where(reached, jnp.int32(Status.TARGET_REACHED), status)

    def _key(self, state: State) -> tuple[State, Array]:
        # Philox gives unrelated streams for any two keys, so a new key takes an addition and no hash.
        words = jnp.stack([self.inputs.key[0] ^ state.seed, self.inputs.key[1] + state.draws])
        return state._replace(draws=state.draws + 1), jax.random.wrap_key_data(words, impl="philox4x32")

    def _population_done(self, state: State) -> Array:
        population = self._method.population
        if population is None:
            return jnp.array(True)
        return population.done(state.members, state.memory, self._search(state))
