"""One run: rounds of population search, local search and an update of the merit function.

    until the outer rule stops, the budget is spent or the target is reached:
        SAMPLE         evaluate the round's first members                  `_generation`
        EVOLVE         ask for trials, evaluate, tell; until it is done    `_generation`
        for each of the method's `starts`:
            START      choose a point, and start the local search there    `searching.step`
            REFINE     make one step of it; until it is done               `searching.step`
        if the outline has a polish, and the best point is new:
            the same once more from that point, to polish it               `verification`
            and with its finisher, if that leaves it unverified
        UPDATE         update multipliers and penalty; test for the end    `_update`

This is the outer iteration of an augmented Lagrangian method (Nocedal and Wright, 2006, chapter 17), with a
global search for each subproblem. With `interleave` the local searches follow every generation.

The place in this outline is `State.phase`, not a position in the code, so a run can pause after any step.
A population's points reach the model through `Task.evaluate`, and a local search's through
`Search.evaluate`, which calls that. Each is written once, since each call compiles the model again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import full_precision, in_memory, indices, uniform, with_row
from jaxal._base.kernels import as_one_kernel
from jaxal._base.pytree import select, zeros
from jaxal._problem.analysis import has_loop
from jaxal._run import places, ranking, searching, starts, stretches, verification
from jaxal._run.context import Context
from jaxal._run.evaluation import Point, Task, with_merit
from jaxal._run.local import Start
from jaxal._run.outcome import outcome_of
from jaxal._run.protocols import Members, Multipliers, Report
from jaxal._run.state import EVOLVE, REFINE, SAMPLE, START, UPDATE, Outcome, State
from jaxal._run.status import Status

T = TypeVar("T")

NEVER = 2**31 - 1  # a pause that no run reaches
_STRETCH = 10  # generations between two tests on an accelerator; every default limit is a multiple of it

# A relative improvement below eps to this power (4e-10 in float64) is taken for rounding: it lies
# between what a solve resolves, eps to the power 0.7, and what a user would notice.
_IMPROVEMENT_POWER = 0.6
# An objective that still falls by this share in the round in which a variable diverges has no limit.
_STILL_FALLING = 1e-3


class _Proposal(NamedTuple):
    """The points that a generation is to evaluate."""

    x: Array
    wanted: Array  # the rows to evaluate
    memory: Any  # the population's
    incumbent: Array


class Run(Context):
    """The steps of a run, to be called while tracing: `init`, then `advance`, then `outcome`."""

    @full_precision
    def init(self, seed: Array) -> State:
        """The state of a run that has evaluated nothing."""
        anchor = self._centre if self.plan.is_open else None
        method, task, outline = self._method, self._task(anchor), self.plan.outline
        space, blank = task.space, task.blank(task.space.lower)
        sample = task.blank(jnp.zeros((method._members(space.size), space.size), space.dtype))
        ledger, zero = self.inputs.ledger or task.open_ledger(history=self.plan.history), jnp.int32(0)
        valid = self.inputs.is_valid & jnp.all(jnp.isfinite(space.width))
        state = State(
            seed=seed.astype(jnp.uint32),
            draws=jnp.uint32(0),
            phase=jnp.int32(SAMPLE),
            status=jnp.where(valid, jnp.int32(Status.RUNNING), jnp.int32(Status.INVALID_INPUT)),
            round=zero,
            generation=zero,
            searches=zero,
            searched=zero,
            ended=zero if outline.in_step else None,
            good_rounds=zero,
            stalled=zero,
            reference=jnp.full(2, jnp.inf, space.dtype),
            typical=blank.fun,
            is_copy=self._has_x0(seed) & (not outline.single_search),
            incumbent=space.lower,
            ledger=ledger,
            outer=zeros(jax.eval_shape(method.outer.init, sample, task.eq_tol, task.ineq_tol)),
            members=Members(x=sample.x, merit=sample.merit),
            memory=() if method.population is None else method.population.init(space),
            local=(),
            outcomes=jnp.full(method.starts, jnp.inf, space.dtype),
            multipliers=Multipliers(ineq=blank.ineq, eq=blank.eq),
            multipliers_x=space.lower,
            multipliers_fun=blank.fun,
            anchor=anchor,
            verified=verification.nothing(blank) if outline.polish else None,
            finisher=None,
        )
        if method.local is not None:
            start = Start(x=space.lower, merit=ledger.best.merit, held=jnp.zeros(space.size, bool))
            given = None, start, self._key(state)[1], self._search(state)
            finisher = None if self._finisher is None else self._finisher.start(*given)
            state = state._replace(local=method.local.start(*given), finisher=finisher)
        # Weak types would make the carry's type differ between a new run and a resumed one.
        return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jnp.asarray(leaf).dtype), state)

    @full_precision
    def advance(self, state: State, pause: Array | int = NEVER) -> State:
        """Run until the end, or until `pause` evaluations are used. Pausing does not change the result."""

        def running(state: State) -> Array:
            return (self._status(state) == Status.RUNNING) & (state.ledger.nfev < pause)

        def is_finishing(state: State) -> Array:
            return state.searches > self._method.starts

        def before_finisher(state: State) -> Array:
            return running(state) if self._finisher is None else running(state) & ~is_finishing(state)

        # Under vmap each phase is a loop of its own, so that a cheap generation never pays for a local step.
        def cycle(state: State) -> State:
            for phase in (self._generations, self._searches, self._updates):
                going = functools.partial(phase, before_finisher)
                state = as_one_kernel(going, state) if self._is_split else going(state)
            return state

        def rounds(state: State) -> State:
            loop = functools.partial(lax.while_loop, before_finisher, cycle)
            return as_one_kernel(loop, state) if self.native and not self._is_split else loop(state)

        def rounds_and_finish(state: State) -> State:
            # The finisher calls LAPACK, which must not slow the rest.
            step = functools.partial(searching.finisher_step, self)
            return lax.while_loop(lambda at: running(at) & is_finishing(at), step, rounds(state))

        return rounds(state) if self._finisher is None else lax.while_loop(running, rounds_and_finish, state)

    @full_precision
    def outcome(self, state: State) -> Outcome:
        """The answer so far."""
        return outcome_of(self, state)

    # The population's phases.

    def _generations(self, running: Callable[[State], Array], state: State) -> State:
        """The population's phases, for as long as they last and the run is `running`."""

        def during(phase: int) -> Callable[[State], Array]:
            return lambda state: running(state) & (state.phase == phase)

        method = self._method
        if not self._is_batched or has_loop(self.plan.model):  # such a model is slow to compile twice
            return lax.while_loop(
                lambda state: running(state) & (state.phase < START), self._generation, state
            )
        # A batch computes both sides of a branch, so its generations leave out all that opens a round.
        sample = functools.partial(self._generation, sampling=True)
        state = lax.cond(during(SAMPLE)(state), sample, lambda state: state, state)
        if method.population is None:
            return state
        evolve = functools.partial(self._within_round(state)._generation, sampling=False)
        if method.interleave and method.local is not None:
            return lax.cond(during(EVOLVE)(state), evolve, lambda state: state, state)
        return stretches.repeat(during(EVOLVE), evolve, state, _STRETCH)

    def _generation(self, state: State, sampling: Array | bool | None = None) -> State:
        """Evaluate a round's first members, or a generation of trials. A caller may know which it is."""
        method, task, population = self._method, self._task(state.anchor), self._method.population
        state, key = self._key(state)
        sampling = state.phase == SAMPLE if sampling is None else sampling
        first = False if sampling is False else sampling & (state.round == 0)
        if population is None:
            proposal = self._sample(state, key, first)
        else:
            proposal = _either(
                sampling, lambda: self._sample(state, key, first), lambda: self._ask(state, key)
            )

        # Left to itself, a population would spread without end along a variable that does not matter.
        x = task.space._confine(proposal.x)
        ledger, points = task.evaluate(state.ledger, x, proposal.wanted, relaxed=False)
        # The outer rule takes its scales from the run's first points, so only now is there a merit.
        outer = _either(first, lambda: self._first_outer(points, task), lambda: state.outer)
        typical = state.typical if first is False else jnp.where(first, points.fun[-1], state.typical)
        state = state._replace(outer=outer, incumbent=proposal.incumbent, typical=typical)
        search = self._search(state)
        ledger, points = task.record(ledger, points, search.merit, relaxed=False)
        if followed := method.outer._follow(outer, points, ledger.best):
            state = state._replace(outer=followed[0])
            ledger = ledger._replace(leader=with_merit(ledger.leader, self._search(state).merit))

        members = trials = Members(x=points.x, merit=in_memory(points.merit))
        memory = proposal.memory
        if population is not None:
            members, memory = _either(
                sampling,
                lambda: (trials, proposal.memory),
                lambda: population.tell(state.members, proposal.memory, trials, search),
            )
        state = state._replace(
            ledger=ledger,
            members=members,
            memory=memory,
            generation=jnp.where(sampling, 0, state.generation + 1),
            status=jnp.where(jnp.any(task.space.width > 0), state.status, jnp.int32(Status.CONVERGED)),
        )
        over = self._population_done(state)
        if followed:
            over |= followed[1]
        if method.interleave and method.local is not None:
            over |= jnp.logical_not(sampling)
        if method.local is None:
            after = UPDATE
        else:
            over, after = over | self._is_in_haste(state), START
        return state._replace(phase=jnp.where(over, jnp.int32(after), jnp.int32(EVOLVE)))

    def _first_outer(self, points: Point, task: Task) -> Any:
        outer, given = self._method.outer, self.inputs.multipliers
        # A GPU's compiler would join the sums over a large sample and the merits that follow from them into
        # one unrolled kernel, which takes minutes to compile.
        state = lax.optimization_barrier(outer.init(points, task.eq_tol, task.ineq_tol))
        if given is None:
            return state
        warm = outer.with_multipliers(state, jax.tree.map(jnp.nan_to_num, given))
        return select(self.inputs.has_multipliers, warm, state)

    def _sample(self, state: State, key: Array, first: Array | bool) -> _Proposal:
        """The points that open a round. In the `first`, `x0` is among them and becomes the incumbent."""
        space, population = self._task(state.anchor).space, self._method.population
        shape = state.members.x.shape
        sample = space.sample(uniform(key, shape))
        sample = with_row(sample, 0, jnp.where(first & self._has_x0(state.seed), self.inputs.x0, sample[0]))
        incumbent = jnp.where(first, sample[0], state.incumbent)
        if population is None:
            return _Proposal(x=incumbent[None], wanted=jnp.ones(1, bool), memory=(), incumbent=incumbent)
        search = self._search(state._replace(incumbent=incumbent))
        x, memory = population.begin(state.members, state.memory, sample, search)
        # A box of one point needs one evaluation.
        wanted = (indices(shape[0]) == 0) | jnp.any(space.width > 0)
        return _Proposal(x=x, wanted=wanted, memory=memory, incumbent=incumbent)

    def _ask(self, state: State, key: Array) -> _Proposal:
        """The population's next trials."""
        population = self._method.population
        assert population is not None
        x, wanted, memory = population.ask(state.members, state.memory, key, self._search(state))
        return _Proposal(
            x=x.astype(self.inputs.space.dtype),
            wanted=jnp.broadcast_to(wanted, state.members.merit.shape),
            memory=memory,
            incumbent=state.incumbent,
        )

    # The phases of the local search, and the outer rule's.

    def _searches(self, running: Callable[[State], Array], state: State) -> State:
        def going(state: State) -> Array:
            return running(state) & ((state.phase == START) | (state.phase == REFINE))

        if self.plan.outline.in_step:
            return lax.cond(going(state), functools.partial(places.turn, self), lambda at: at, state)
        return state if self._method.local is None else searching.repeat(self, going, state)

    def _updates(self, running: Callable[[State], Array], state: State) -> State:
        def is_due(state: State) -> Array:
            return running(state) & (state.phase == UPDATE)

        if self._is_split:  # a loop of one turn changes the state in place, where a branch would copy it
            return lax.while_loop(is_due, self._update, state)
        return lax.cond(is_due(state), self._update, lambda at: at, state)

    def _update(self, state: State) -> State:
        """End a round: update the outer rule, and stop if it says so."""
        task, ledger, outer = self._task(state.anchor), state.ledger, self._method.outer
        improved, reference = _improvement(ledger.best, state.reference)
        report = Report(
            leader=ledger.leader,
            best=ledger.best,
            round=state.round + 1,
            stalled=jnp.where(improved, 0, state.stalled + 1),
            outcomes=state.outcomes,
            multipliers=None if self._solution(state) is None else state.multipliers,
            eq_tol=task.eq_tol,
            ineq_tol=task.ineq_tol,
        )
        updated, stop = outer.update(state.outer, report)
        found = ledger.leader.merit < jnp.inf  # a round without a finite point says nothing
        status = jnp.where(report.round >= outer.max_rounds, jnp.int32(Status.MAX_ROUNDS), state.status)
        if state.anchor is not None and self._method.population is not None:
            stop &= ~(improved & task.space._is_at_edge(self._centre, ledger.best.x))
        status = jnp.where(found & stop, jnp.int32(Status.CONVERGED), status)
        if state.anchor is not None:
            status = jnp.where(self._is_unbounded(state), jnp.int32(Status.UNBOUNDED), status)
            state = state._replace(anchor=jnp.where(improved, ledger.best.x, state.anchor))
        if self.plan.outline.in_step:
            state, status = places.end_round(self, state, status)
        leader = select(status == Status.RUNNING, task.blank(state.incumbent), ledger.leader)
        return state._replace(
            phase=jnp.int32(SAMPLE),
            status=status,
            round=report.round,
            generation=jnp.int32(0),
            good_rounds=starts.good_rounds(state.good_rounds, state.outcomes, task.space),
            stalled=report.stalled,
            reference=reference,
            is_copy=self._is_copy(state),
            incumbent=jnp.where(found, ledger.leader.x, state.incumbent),
            ledger=ledger._replace(leader=leader),
            outer=select(found, updated, state.outer),
        )

    def _is_unbounded(self, state: State) -> Array:
        """Whether this round has followed a falling objective to where a variable, or it, is infinite."""
        best, space = state.ledger.best, self.inputs.space
        falling = best.fun - _STILL_FALLING * best.fun < jnp.minimum(state.reference[0], 0)
        overflowing = (best.fun < -(jnp.finfo(space.dtype).max ** 0.5)) & jnp.any(jnp.isinf(space.width))
        diverged = state.verified is not None and state.verified.diverged
        return best.feasible & ((falling & space._has_diverged(best.x)) | overflowing | diverged)


def _either(condition: Array | bool, chosen: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond`, which traces only one side if the condition is known."""
    if isinstance(condition, bool):
        return chosen() if condition else otherwise()
    return lax.cond(condition, chosen, otherwise)


def _improvement(best: Point, reference: Array) -> tuple[Array, Array]:
    """Whether `best` beats the `reference` score by more than rounding, and the reference from now on."""
    score = ranking.score(best)
    rounding = jnp.finfo(score.dtype).eps ** _IMPROVEMENT_POWER * jnp.where(
        best.fun < jnp.inf, jnp.abs(score), 0
    )
    improved = jnp.any(jnp.where(score < jnp.inf, score + rounding, jnp.inf) < reference)
    return improved, jnp.where(improved, score, reference)
