"""The artificial fish swarm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxal._base.arrays import argmin, in_memory, index_below, indices, take, unfused, uniform
from jaxal._base.fields import number, part, static, whole
from jaxal._problem.space import Space
from jaxal._run.protocols import Members, Population
from jaxal._run.search import Search
from jaxal.population._pairs import by_tiles


class _Memory(NamedTuple):
    swarmed: Array  # the fish whose last trial was a centroid; after `tell`, a centroid that was no better
    leaper: Array  # the fish that leaps in this generation, or -1
    reference: Array  # the least merit when it last improved
    stalled: Array  # generations since then


class Views(NamedTuple):
    """What each fish sees. Lengths are in the unit box."""

    radius: Array
    neighbours: Array  # the number of other fish within it
    best: Array  # the index of the best of them; any if there is none
    to_centroid: Array


@unfused
def _in_unit_box(x: Array, centre: Array, width: Array) -> Array:
    return (x - take(x, centre)[None]) / jnp.where(width > 0, width, 1)


@unfused
def _squared_radius(squares: Array, visual: Array | float) -> Array:
    return visual**2 * jnp.max(squares, axis=1)


@unfused
def _in_view(squares: Array, squared_radius: Array, others: Array) -> Array:
    return ((squares <= squared_radius[:, None]) & others).astype(squares.dtype)


def look(unit: Array, merit: Array, visual: Array | float, *, native: bool = False) -> Views:
    """The views of fish at the points `unit`, which should be centred."""

    def views(rows: Array, squares: Array) -> Views:
        squares = in_memory(squares)
        reach = _squared_radius(squares, visual)
        seen = _in_view(squares, reach, others=indices(merit.size)[None] != rows[:, None])
        count = jnp.sum(seen, axis=1)
        best = lax.argmin(jnp.where(seen > 0, merit[None], jnp.inf), 1, jnp.int32)
        centroid = seen @ unit / jnp.maximum(count, 1)[:, None]
        return Views(
            radius=jnp.sqrt(reach),
            neighbours=count,
            best=jnp.where(count > 0, best, rows),
            to_centroid=centroid - take(unit, rows),
        )

    return by_tiles(views, unit, native=native)


@part
class FishSwarm(Population):
    """Fish that each make the first of these moves that applies, and keep it if it is an improvement.

    - Chase: towards the best fish in view, if that is better and the view is not crowded.
    - Swarm: to the centroid of the fish in view, if that is not crowded and did not fail last time.
    - Search: towards a fish drawn at random, if that is in view and better.
    - Random: anywhere in view.

    When the best has stalled, one other fish leaps anywhere in the box. A round begins with the incumbent and
    new uniform fish. The moves have the names of Costa, Rocha and Fernandes; the formulas are jaxal's.

    Args:
        size: The number of fish; min(200, 10n) if None.
        visual: A fish sees this share of the way to the farthest one.
        crowding: A view is crowded if it holds more than this share of the swarm.
        leap_after: A leap follows every so many generations without improvement.
        max_generations: For each round.
        stall_generations: A round ends when this many generations improve by less than its accuracy. That
            stands for the paper's test, which needs the round's true minimum.
    """

    size: int | None = static(default=None, minimum=2)
    visual: float = number(default=0.8, maximum=1)
    crowding: float = number(default=0.8, maximum=1)
    leap_after: int = whole(default=5)
    max_generations: int = whole(default=40)
    stall_generations: int = whole(default=10)

    def count(self, variables: int) -> int:
        return self.size or min(200, 10 * variables)

    def init(self, space: Space) -> _Memory:
        none = jnp.zeros(self.count(space.size), bool)
        return _Memory(
            swarmed=none,
            leaper=jnp.int32(-1),
            reference=jnp.array(jnp.inf, space.dtype),
            stalled=jnp.int32(0),
        )

    def begin(
        self, members: Members, memory: _Memory, sample: Array, search: Search
    ) -> tuple[Array, _Memory]:
        return super().begin(members, self.init(search.space), sample, search)

    def ask(
        self, members: Members, memory: _Memory, key: Array, search: Search
    ) -> tuple[Array, Array, _Memory]:
        space, (x, merit), (size, n) = search.space, members, members.x.shape
        draws = uniform(key, (size, n + 1))
        shares, picks = draws[:, :n].astype(space.dtype), draws[:, n]
        best, width = argmin(merit), space.width[None]
        unit = _in_unit_box(x, best, width)
        views = look(unit, merit, self.visual, native=search._native)

        @unfused
        def decide() -> tuple[Array, Array, Array]:
            roomy = (views.neighbours > 0) & (views.neighbours <= self.crowding * size)
            chases = roomy & (take(merit, views.best) < merit)
            mate = index_below(picks, size)
            in_view = jnp.linalg.norm(take(unit, mate) - unit, axis=1) <= views.radius
            follows = chases | (in_view & (take(merit, mate) < merit))
            return jnp.where(chases, views.best, mate), follows, roomy & ~chases & ~memory.swarmed

        target, follows, swarms = decide()
        # The best fish's own draw names the leaper, since that fish never follows another.
        other = index_below(take(picks, best), size - 1)
        is_due = (memory.stalled > 0) & (memory.stalled % self.leap_after == 0)
        leaper = jnp.where(is_due, other + (other >= best), -1)
        leaps = indices(size) == leaper

        @unfused
        def swim() -> Array:
            # The cube inside the view; but on a grid a shorter move would be rounded away.
            reach = jnp.maximum(views.radius[:, None] * n**-0.5 * width, space.step[None])
            step = jnp.where(follows[:, None], shares * (take(x, target) - x), (2 * shares - 1) * reach)
            step = jnp.where(swarms[:, None], views.to_centroid * width, step)
            return space.project(jnp.where(leaps[:, None], space.sample(shares), x + step))

        trials = swim()
        wanted = leaps | jnp.any(trials != x, axis=1)
        return trials, wanted, memory._replace(swarmed=swarms & ~leaps, leaper=leaper)

    def tell(
        self, members: Members, memory: _Memory, trials: Members, search: Search
    ) -> tuple[Members, _Memory]:
        accepted = (trials.merit < members.merit) | (indices(trials.merit.size) == memory.leaper)
        merit = jnp.where(accepted, trials.merit, members.merit)
        improved = jnp.min(merit) + search.accuracy < memory.reference
        return Members(jnp.where(accepted[:, None], trials.x, members.x), merit), memory._replace(
            swarmed=memory.swarmed & ~accepted,
            reference=jnp.where(improved, jnp.min(merit), memory.reference),
            stalled=jnp.where(improved, 0, memory.stalled + 1),
        )

    def done(self, members: Members, memory: _Memory, search: Search) -> Array:
        return (search.generation >= self.max_generations) | (memory.stalled >= self.stall_generations)
