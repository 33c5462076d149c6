"""A search along a descent direction that two nearby points suggest."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._base.fields import flag, number, part, whole
from jaxal._base.pytree import select
from jaxal._run.evaluation import Ledger
from jaxal._run.local import Local, Start
from jaxal._run.search import Search
from jaxal.local._walking import Walk, backtrack, begin, noise, probe, unit


class _State(NamedTuple):
    walk: Walk
    probes: Array  # the exploring points evaluated for this direction: 0, 1 or 2
    pull: Array  # the sum of equation (9), with its sign
    weight: Array  # Σ |Δ|
    done: Array


@part
class Descent(Local, stretch=7):  # a search makes at least 13 steps by default
    """Backtracking along a direction estimated from two random points: Algorithm 3.3 of Rocha and Fernandes.

    Args:
        max_iterations: max_local. As in the paper, the count runs from 0, so there is one more trial.
        radius: δ, how far each variable of an exploring point may lie from the best point.
        adaptive: A success multiplies the step by 8, the next search keeps it, and the exploring points
            lie no farther than a tenth of it. If False, the step returns to 1 as in the paper.
    """

    max_iterations: int = whole(default=10)
    radius: float = number(default=1e-3, minimum=1e-30)
    adaptive: bool = flag(default=True)

    def start(self, previous: _State | None, start: Start, key: Array, search: Search) -> _State:
        last = None if previous is None else previous.walk
        return _undirected(begin(last, start, search, jnp.ones_like(start.merit), resume=self.adaptive))

    def step(self, state: _State, ledger: Ledger, key: Array, search: Search) -> tuple[_State, Ledger]:
        walk, space = state.walk, search.space
        exploring = (state.probes < 2) & ((walk.merit < jnp.inf) | (walk.iteration > 0))
        shares, dither = noise(key, space)
        radius = jnp.where(self.adaptive, jnp.minimum(self.radius, walk.length / 10), self.radius)
        # A variable on a grid shows its slope only in the points that move it by a whole step.
        offset = shares * jnp.maximum(radius, space.step / space.size)
        direction = state.pull / jnp.where(state.weight > 0, state.weight, 1)
        move = jnp.where(exploring, offset, walk.length * direction)
        probed, point = probe(walk, move + dither, ledger, search)
        # An exploring point only shows the slope: however good, it does not become the best member.
        ledger = probed._replace(leader=select(exploring, ledger.leader, probed.leader))

        decrease = walk.merit - point.merit
        decrease = jnp.where(jnp.isfinite(decrease), decrease, 0)
        explored = state._replace(
            probes=state.probes + 1,
            pull=state.pull + decrease * unit(point.x - walk.x),
            weight=state.weight + jnp.abs(decrease),
        )
        moved = backtrack(walk, point, space, adaptive=self.adaptive, limit=self.max_iterations + 1)
        tried = select(
            moved.merit < walk.merit, _undirected(moved), state._replace(walk=moved, done=moved.done)
        )
        return select(exploring, explored, tried), ledger


def _undirected(walk: Walk) -> _State:
    return _State(
        walk=walk,
        probes=jnp.int32(0),
        pull=jnp.zeros_like(walk.x),
        weight=jnp.zeros_like(walk.merit),
        done=walk.done,
    )
