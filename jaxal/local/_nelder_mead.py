"""The simplex search of Nelder and Mead (1965).

An iteration moves the worst of n + 1 vertices along the line through the centroid c of the others. Every
trial is c + t (v - c), where v is that vertex as it then stands, and replaces v if it is better:

    reflect     t = -1     always
    expand      t = 2      if the reflection is better than the best vertex
    contract    t = 1/2    if it is no better than the second worst

If a contraction fails, the simplex shrinks towards its best vertex. A step evaluates one point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import argmin, indices, take, unfused, uniform, with_row
from jaxal._base.fields import flag, number, part, whole
from jaxal._run.evaluation import Ledger
from jaxal._run.local import Local, Start
from jaxal._run.search import Search

_REFLECT, _EXPAND, _CONTRACT = range(3)
_ITERATIONS = 500  # for each variable: the customary 200 ends too soon on a kink
# After a search in vain the next simplex is so much smaller, down to the least share. Set with ied, on hs19.
_RESTART_DECAY, _LEAST_SHARE = 0.125, 1e-3
_LEAST_SIZE = 0.1  # of a variable near 0, which must still be able to leave it


class _State(NamedTuple):
    vertices: Array  # (n + 1, n), in the box but not on the grids
    merit: Array
    pending: Array  # the vertices that are still to be evaluated
    move: Array  # the next trial's
    slot: Array  # the vertex that the last trial was for
    unit: Array  # each variable's scale
    share: Array  # of the radius, for the first simplex
    first_merit: Array
    iteration: Array
    done: Array


@part
class NelderMead(Local, stretch=20):
    """A simplex that reflects, expands and contracts, and so can turn to follow a kink or a narrow valley.

    The first simplex has an edge along each variable, up or down at random. It is smaller after a
    search that gained less than the round's accuracy. Trials stop at the bounds, and are rounded to the grids
    only to be evaluated. A trial costs n² operations, so it suits few variables.

    Args:
        max_iterations: Reflections, with what follows each; 500n if None.
        radius: The first edges, on average, as a share of each variable's size. That size is at least 0.1, or
            a tenth of a range narrower than 1.
        adaptive: Expand by 1 + 2/n and contract by 3/4 - 1/(2n), as Gao and Han do, which keeps a simplex
            of many variables from flattening. If False, by 2 and 1/2.
        step_decay: The factor on the edges when the simplex shrinks.
        min_step: It stops when every edge is below this share of each variable's size.
    """

    max_iterations: int | None = whole(default=None)
    radius: float = number(default=0.1, minimum=1e-30)
    adaptive: bool = flag(default=True)
    step_decay: float = number(default=0.5, maximum=1)
    min_step: float = number(default=1e-9)

    def start(self, previous: _State | None, start: Start, key: Array, search: Search) -> _State:
        space, x, n = search.space, start.x, search.space.size
        unit = jnp.maximum(jnp.abs(x), _LEAST_SIZE * jnp.minimum(space.width, 1))
        share = jnp.ones_like(start.merit)
        if previous is not None:
            # A simplex far wider than the valley shrinks to nothing there, and so would the next of its size.
            is_stuck = previous.first_merit <= jnp.min(previous.merit) + search.accuracy
            is_stuck &= (previous.iteration > 0) & (previous.share > _LEAST_SHARE)
            share = jnp.where(is_stuck, _RESTART_DECAY * previous.share, share)
        # Random sides and lengths keep a search from repeating the last, which ended at this very point.
        sides, stretches = uniform(key, (2, n)).astype(x.dtype)
        lengths = share * self.radius * (0.5 + stretches) * unit
        lengths = jnp.minimum(jnp.maximum(lengths, space.step), space.width)
        above, below = space.upper - x, x - space.lower
        up = jnp.where(jnp.minimum(above, below) >= lengths, sides < 0.5, above > below)
        offsets = jnp.eye(n + 1, n, -1, x.dtype) * jnp.where(up, lengths, -lengths)[None]
        return _State(
            vertices=space.clip(x[None] + offsets),
            merit=jnp.full(n + 1, start.merit),
            pending=(indices(n + 1) > 0) | (start.merit == jnp.inf),
            move=jnp.int32(_REFLECT),
            slot=jnp.int32(0),
            unit=unit,
            share=share,
            first_merit=start.merit,
            iteration=jnp.int32(0),
            done=jnp.array(False),
        )

    def step(self, state: _State, ledger: Ledger, key: Array, search: Search) -> tuple[_State, Ledger]:
        space, n, move = search.space, search.space.size, state.move
        filling = jnp.any(state.pending)
        slot = jnp.where(move == _REFLECT, argmin(-state.merit), state.slot)
        slot = jnp.where(filling, argmin(-state.pending.astype(space.dtype)), slot)
        others = indices(n + 1) != slot

        @unfused
        def trial() -> Array:
            size = jnp.where(self.adaptive, max(n, 2), 2).astype(space.dtype)
            factor = jnp.where(move == _EXPAND, 1 + 2 / size, 0.75 - 0.5 / size)
            factor = jnp.where(move == _REFLECT, -1, factor)
            vertex = take(state.vertices, slot)
            to_centroid = jnp.sum(state.vertices - vertex[None], axis=0) / n
            return space.clip(jnp.where(filling, vertex, vertex + (1 - factor) * to_centroid))

        x = trial()
        ledger, point = search.evaluate(ledger, x)
        kept = filling | (point.merit < take(state.merit, slot))
        vertices = with_row(state.vertices, jnp.where(kept, slot, -1), x)
        merit = with_row(state.merit, jnp.where(kept, slot, -1), point.merit)

        least = jnp.min(jnp.where(others, merit, jnp.inf))
        second_worst = jnp.max(jnp.where(others, merit, -jnp.inf))
        after = jnp.where(point.merit < second_worst, _REFLECT, _CONTRACT)
        after = jnp.where(point.merit < least, _EXPAND, after)
        after = jnp.where(~filling & (move == _REFLECT), after, _REFLECT).astype(jnp.int32)
        shrinks, best = (move == _CONTRACT) & ~kept, argmin(merit)
        centre = take(vertices, best)[None]
        vertices = lax.cond(shrinks, lambda: centre + self.step_decay * (vertices - centre), lambda: vertices)
        pending = jnp.where(shrinks, indices(n + 1) != best, state.pending & others)
        iteration = state.iteration + (~filling & (after == _REFLECT))
        limit = _ITERATIONS * n if self.max_iterations is None else self.max_iterations
        # Shrinking cannot resolve the last bits of a number, nor does a fraction of a grid step matter.
        share = jnp.maximum(self.min_step, 4 * jnp.finfo(space.dtype).eps)
        finest = jnp.maximum(share * jnp.maximum(state.unit, jnp.abs(centre[0])), space.step / 4)
        return state._replace(
            vertices=vertices,
            merit=merit,
            pending=pending,
            move=after,
            slot=slot,
            iteration=iteration,
            done=(iteration >= limit) | jnp.all(jnp.abs(vertices - centre) <= finest[None]),
        ), ledger
