"""A random search along each variable in turn."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import indices, take, unfused, uniform, with_row
from jaxal._base.fields import flag, number, part, static, whole
from jaxal._problem.space import Space
from jaxal._run.evaluation import Ledger
from jaxal._run.local import Local, Start
from jaxal._run.search import Search
from jaxal.local import _ahead
from jaxal.local._walking import Walk, begin

_GROWTH, _DECAY = 3.0, 0.6  # a length is steady when about one trial in three succeeds


class _State(NamedTuple):
    walk: Walk  # its length is Δ, for each variable
    anchor: Array  # where the last pass over the variables ended
    done: Array


class _Sweep(NamedTuple):
    x: Array
    merit: Array
    lengths: Array
    ended: Array  # x after the last variable
    variable: Array  # -1 for a start without a merit, and n for the extrapolation
    attempt: Array
    ledger: Ledger


class _Swept(NamedTuple):
    x: Array
    merit: Array
    lengths: Array
    ended: Array  # x before the extrapolation
    ledger: Ledger


@part
class Coordinate(Local, stretch=3):
    """Random moves of each variable in turn, until one succeeds: Algorithm 3.2 of Rocha and Fernandes.

    The paper's form is one sweep with the three flags off. A variable on a grid moves by at least one step.

    Args:
        max_iterations: max_local. As in the paper, the count runs from 1, so a variable gets one trial fewer.
        radius: δ. The longest move, Δ, is at first this share of the widest range.
        sweeps: The passes over all variables in one search.
        adaptive: Each variable has its own Δ, which grows on a success, shrinks on a failure and passes to
            the next search. Its trials alternate in sign, and one beyond a bound stops there. If False, Δ is
            fixed and such a trial is rejected.
        extrapolate: After a pass, double the way made since the last pass for as long as that is better.
        jump: A variable's first trial in a search reaches over its whole range, to leave a local minimum.
    """

    max_iterations: int = static(default=10, minimum=2)
    radius: float = number(default=1e-3, minimum=1e-30)
    sweeps: int = whole(default=3)
    adaptive: bool = flag(default=True)
    extrapolate: bool = flag(default=True)
    jump: bool = flag(default=True)

    def start(self, previous: _State | None, start: Start, key: Array, search: Search) -> _State:
        lengths = jnp.full_like(start.x, self.radius * jnp.max(search.space.width))
        walk = begin(
            None if previous is None else previous.walk, start, search, lengths, resume=self.adaptive
        )
        anchor = start.x
        if previous is not None:
            anchor = jnp.where(jnp.all(previous.walk.x == start.x), previous.anchor, start.x)
        return _State(walk=walk, anchor=anchor, done=walk.done)

    @unfused
    def _shares(self, key: Array, space: Space) -> Array:
        """Each variable's moves, as shares of its length. After a failure the other side is likelier."""
        shares = 2 * uniform(key, (space.size, self.max_iterations - 1)) - 1
        upwards = (shares[:, :1] > 0) == (indices(shares.shape[1]) & 1 == 0)[None]
        shares = jnp.where(self.adaptive, jnp.where(upwards, 1, -1) * jnp.abs(shares), shares)
        return shares.astype(space.dtype).ravel()

    def step(self, state: _State, ledger: Ledger, key: Array, search: Search) -> tuple[_State, Ledger]:
        given = state, self._shares(key, search.space), ledger, search
        x, merit, lengths, ended, ledger = _ahead.either(
            search,
            self.max_iterations - 1,
            in_turn=lambda: self._sweep_in_turn(*given),
            ahead=lambda: self._sweep_ahead(*given),
        )
        walk = state.walk._replace(x=x, merit=merit, length=lengths, iteration=state.walk.iteration + 1)
        return _State(walk=walk, anchor=ended, done=walk.iteration >= self.sweeps), ledger

    def _sweep_in_turn(self, state: _State, draws: Array, ledger: Ledger, search: Search) -> _Swept:
        space, walk, n, attempts = search.space, state.walk, search.space.size, self.max_iterations - 1

        def trial(sweep: _Sweep) -> _Sweep:
            i, beyond, unknown = jnp.clip(sweep.variable, 0, n - 1), sweep.variable == n, sweep.variable < 0
            length, old, step = (take(row, i) for row in (sweep.lengths, sweep.x, space.step))
            share = take(draws, i * attempts + sweep.attempt)
            jumps = jnp.logical_and(self.jump, (walk.iteration == 0) & (sweep.attempt == 0))
            reach = jnp.where(jumps, take(space.width, i), length)
            new = old + jnp.sign(share) * jnp.maximum(jnp.abs(share) * reach, step)
            inside = (take(space.lower, i) <= new) & (new <= take(space.upper, i))
            x = jnp.where((indices(n) == i) & jnp.logical_or(inside, self.adaptive), new, sweep.x)
            x = space.project(jnp.where(unknown, sweep.x, jnp.where(beyond, 2 * sweep.x - state.anchor, x)))
            ledger, point = search.evaluate(sweep.ledger, x, unknown | jnp.any(x != sweep.x))
            better = point.merit < sweep.merit
            adapted = jnp.minimum(jnp.where(better, _GROWTH, _DECAY) * length, take(space.width, i))
            adapts = jnp.logical_and(self.adaptive, ~(beyond | unknown | jumps))
            over = unknown | (better != beyond) | (sweep.attempt + 1 >= attempts)
            x = jnp.where(better, point.x, sweep.x)
            return _Sweep(
                x=x,
                merit=jnp.minimum(point.merit, sweep.merit),
                lengths=with_row(sweep.lengths, i, jnp.where(adapts, adapted, length)),
                ended=jnp.where(beyond, sweep.ended, x),
                variable=sweep.variable + over,
                attempt=jnp.where(over, 0, sweep.attempt + 1),
                ledger=ledger,
            )

        first = -((walk.iteration == 0) & (walk.merit == jnp.inf)).astype(jnp.int32)
        last = n + jnp.asarray(self.extrapolate, jnp.int32)
        sweep = _Sweep(
            x=walk.x,
            merit=walk.merit,
            lengths=walk.length,
            ended=walk.x,
            variable=first,
            attempt=jnp.int32(0),
            ledger=ledger,
        )
        sweep = lax.while_loop(lambda sweep: sweep.variable < last, trial, sweep)
        return _Swept(
            x=sweep.x, merit=sweep.merit, lengths=sweep.lengths, ended=sweep.ended, ledger=sweep.ledger
        )

    def _sweep_ahead(self, state: _State, draws: Array, ledger: Ledger, search: Search) -> _Swept:
        """The same sweep in batches. A variable's k-th trial follows k failures, so its length is known."""
        space, walk, attempts = search.space, state.walk, self.max_iterations - 1
        x, length, values, outcomes = space.project(walk.x), walk.length, [], []
        for attempt, share in enumerate(draws.reshape(space.size, attempts).T):
            jumps = jnp.logical_and(self.jump, (walk.iteration == 0) & (attempt == 0))
            reach = jnp.where(jumps, space.width, length)
            new = x + jnp.sign(share) * jnp.maximum(jnp.abs(share) * reach, space.step)
            inside = (space.lower <= new) & (new <= space.upper)
            values.append(jnp.where(jnp.logical_or(inside, self.adaptive), new, x))
            adapts = jnp.logical_and(self.adaptive, ~jumps)
            outcomes.append(jnp.where(adapts, jnp.minimum(_GROWTH * length, space.width), length))
            length = jnp.where(adapts, jnp.minimum(_DECAY * length, space.width), length)
        is_unknown = (walk.iteration == 0) & (walk.merit == jnp.inf)
        way = _ahead.sweep(x, is_unknown, space.project(jnp.stack(values)), search)
        for attempt, on_success in enumerate(outcomes):
            length = jnp.where(way.kept == attempt, on_success, length)

        line = [way.x]
        for _ in range(attempts):
            line.append(space.project(2 * line[-1] - state.anchor))
        reached, rows = jnp.stack(line), indices(attempts)
        points = search._preview(jnp.concatenate([way.trials, reached[1:]]))
        swept, beyond = jnp.split(points.merit, [way.used.size])
        merits = jnp.concatenate([way.least(swept, walk.merit)[None], beyond])
        moves = jnp.logical_and(self.extrapolate, jnp.any(reached[1:] != reached[:-1], axis=1))
        doublings = jnp.min(jnp.where(moves & (merits[1:] < merits[:-1]), attempts, rows))
        return _Swept(
            x=take(reached, doublings),
            merit=take(merits, doublings),
            lengths=length,
            ended=way.x,
            ledger=search._use(ledger, points, jnp.concatenate([way.used, moves & (rows <= doublings)])),
        )
