"""Hooke and Jeeves's pattern search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import indices, take
from jaxal._base.fields import number, part, whole
from jaxal._run.evaluation import Ledger
from jaxal._run.local import Local, Start
from jaxal._run.search import Search
from jaxal.local import _ahead


class _State(NamedTuple):
    base: Array  # the best point of this search
    merit: Array
    centre: Array  # where the next exploratory move begins
    leaping: Array  # whether that is a pattern move's point, still to be evaluated
    unit: Array  # each variable's step when `step` is 1
    step: Array  # Δ
    iteration: Array
    done: Array


class _Sweep(NamedTuple):
    x: Array
    merit: Array
    trial: Array  # -1 for the centre, then 2i for variable i upwards and 2i + 1 downwards
    ledger: Ledger


@part
class HookeJeeves(Local, stretch=10):
    """Exploratory moves along each variable, and pattern moves along the last success.

    A variable's first step is its own size, but at least 0.001, and 1 at zero; both shrink with a box
    narrower than 1. A variable on a grid moves by at least one grid step.

    Args:
        max_iterations: k_max, exploratory moves with and without a pattern move.
        step_decay: The factor on the step after a failure.
        min_step: It stops when the step is below both this and the round's accuracy.
    """

    max_iterations: int = whole(default=200)
    step_decay: float = number(default=0.5, maximum=1)
    min_step: float = number(default=1e-9)

    def start(self, previous: _State | None, start: Start, key: Array, search: Search) -> _State:
        # A variable that has come very near 0 must still be able to leave it.
        one = jnp.minimum(search.space.width, 1)
        unit = jnp.where(start.x == 0, one, jnp.maximum(jnp.abs(start.x), one / 1000))
        step = jnp.ones_like(start.merit)
        return _State(
            start.x, start.merit, start.x, start.merit == jnp.inf, unit, step, jnp.int32(0), jnp.array(False)
        )

    def step(self, state: _State, ledger: Ledger, key: Array, search: Search) -> tuple[_State, Ledger]:
        space = search.space
        lengths = jnp.maximum(state.step * state.unit, space.step)

        def probe(sweep: _Sweep) -> _Sweep:
            variable = sweep.trial >> 1
            length = take(lengths, jnp.maximum(variable, 0))
            move = jnp.where(
                indices(space.size) == variable, jnp.where(sweep.trial & 1 == 0, length, -length), 0
            )
            x = space.project(sweep.x + move)
            ledger, point = search.evaluate(sweep.ledger, x, (sweep.trial < 0) | jnp.any(x != sweep.x))
            better = (point.merit < sweep.merit) | (sweep.trial < 0)
            trial = jnp.where(better, 2 * variable + 2, sweep.trial + 1)
            return _Sweep(
                jnp.where(better, point.x, sweep.x),
                jnp.where(better, point.merit, sweep.merit),
                trial,
                ledger,
            )

        def in_turn() -> tuple[Array, Array, Ledger]:
            first = _Sweep(
                x=state.centre, merit=state.merit, trial=-state.leaping.astype(jnp.int32), ledger=ledger
            )
            last = lax.while_loop(lambda sweep: sweep.trial < 2 * space.size, probe, first)
            return last.x, last.merit, last.ledger

        def ahead() -> tuple[Array, Array, Ledger]:
            centre = space.project(state.centre)
            values = space.project(jnp.stack([centre + lengths, centre - lengths]))
            way = _ahead.sweep(centre, state.leaping, values, search)
            points = search._preview(way.trials)
            return way.x, way.least(points.merit, state.merit), search._use(ledger, points, way.used)

        x, merit, ledger = _ahead.either(search, 2, in_turn=in_turn, ahead=ahead)
        success = merit < state.merit
        failed = ~(success | state.leaping)
        step = jnp.where(failed, self.step_decay * state.step, state.step)
        finest = jnp.all((lengths <= space.step) | (space.width == 0))
        floor = jnp.maximum(jnp.minimum(search.accuracy, self.min_step), jnp.finfo(space.dtype).eps)
        return _State(
            base=jnp.where(success, x, state.base),
            merit=jnp.minimum(merit, state.merit),
            centre=jnp.where(success, 2 * x - state.base, state.base),
            leaping=success,
            unit=state.unit,
            step=step,
            iteration=state.iteration + 1,
            done=(step < floor) | (failed & finest) | (state.iteration + 1 >= self.max_iterations),
        ), ledger
