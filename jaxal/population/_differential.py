"""Differential evolution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxal._base.arrays import index_below, indices, take, unfused, uniform
from jaxal._base.fields import number, part, static, whole
from jaxal._problem.space import Space
from jaxal._run.protocols import Members, Population
from jaxal._run.search import Search

_LEAST_WEIGHT = 0.1  # Brest's range for F is from here to 1
# Only first values, which the members then adapt. Half change few variables at a time, and half nearly all.
_FIRST_WEIGHT = 0.6
_LOW_RATE, _HIGH_RATE = 0.1, 0.9


class _Memory(NamedTuple):
    settings: Array  # (2, size): each member's weight F and crossover rate CR
    tried: Array  # the settings of its current trial


@part
class DifferentialEvolution(Population):
    """Storn and Price's rand/1/bin, with Brest's self-adapting parameters and with restarts.

    A trial takes each variable, with chance CR, from `a + F (b - c)` for three random members, and replaces
    its parent if it is no worse. Each member has its own F and CR, which survive with its successes.
    Members live on from round to round until they have gathered in one spot, and are then drawn anew.

    Args:
        size: The number of members; by default 4 a variable, from 20 to 80.
        max_generations: For each round, and at most 10 (n + 1). The first runs 10, and each runs 10 more than
            the last, or 10 fewer if a local search from a random point beat that from the best member.
        adaptation_rate: The chance that a trial draws a new F, and likewise a new CR.
        restart_spread: It restarts when the members span less than this share of the box in every variable.
    """

    size: int | None = static(default=None, minimum=4)
    max_generations: int = whole(default=100)
    adaptation_rate: float = number(default=0.1, maximum=1)
    restart_spread: float = number(default=1e-2, maximum=1)

    def count(self, variables: int) -> int:
        return self.size or min(max(4 * variables, 20), 80)

    def init(self, space: Space) -> _Memory:
        size = self.count(space.size)
        rates = jnp.where(indices(size) & 1 == 0, jnp.float32(_LOW_RATE), jnp.float32(_HIGH_RATE))
        settings = jnp.stack([jnp.full(size, _FIRST_WEIGHT, jnp.float32), rates])
        return _Memory(settings=settings, tried=settings)

    def begin(
        self, members: Members, memory: _Memory, sample: Array, search: Search
    ) -> tuple[Array, _Memory]:
        space = search.space
        gathered = jnp.all(
            jnp.ptp(members.x, axis=0) <= jnp.maximum(self.restart_spread * space.width, space.step)
        )
        level = jnp.max(members.merit) <= jnp.min(members.merit)
        restart = (search.round == 0) | gathered | level
        settings = jnp.where(restart, self.init(space).settings, memory.settings)
        return jnp.where(restart, sample, members.x), _Memory(settings=settings, tried=settings)

    def ask(
        self, members: Members, memory: _Memory, key: Array, search: Search
    ) -> tuple[Array, bool, _Memory]:
        x, (size, n), space = members.x, members.x.shape, search.space
        draws = uniform(key, (size * (6 + n),))
        own, coins = draws[: 6 * size].reshape(6, size), draws[6 * size :].reshape(size, n)
        rate = jnp.asarray(self.adaptation_rate, own.dtype)
        least = jnp.array([[_LEAST_WEIGHT], [0.0]], own.dtype)

        @unfused
        def adapt() -> Array:
            # A draw that falls below the rate is uniform below it, so it also gives the new setting.
            return jnp.where(own[:2] < rate, least + (1 - least) * own[:2] / rate, memory.settings)

        @unfused
        def partners() -> tuple[Array, ...]:
            a, b = index_below(own[2], size), index_below(own[3], size)
            c = index_below(own[4], size - 1)
            return a, b, jnp.where(c >= b, c + 1, c), index_below(own[5], n)

        tried, (a, b, c, forced) = adapt(), partners()
        mutant = take(x, a) + tried[0].astype(x.dtype)[:, None] * (take(x, b) - take(x, c))
        # Halfway to a bound that was crossed: clipping would pile members up on it.
        inside = space.clip(mutant)
        mutant = jnp.where(inside == mutant, mutant, (x + inside) / 2)
        crossed = (coins < tried[1][:, None]) | (indices(n)[None] == forced[:, None])
        return jnp.where(crossed, mutant, x), True, memory._replace(tried=tried)

    def tell(
        self, members: Members, memory: _Memory, trials: Members, search: Search
    ) -> tuple[Members, _Memory]:
        wins = trials.merit <= members.merit
        members = Members(
            jnp.where(wins[:, None], trials.x, members.x), jnp.minimum(trials.merit, members.merit)
        )
        return members, memory._replace(settings=jnp.where(wins[None], memory.tried, memory.settings))

    def done(self, members: Members, memory: _Memory, search: Search) -> Array:
        share = 10 * jnp.minimum(search._good_rounds + 1, search.space.size + 1)
        return search.generation >= jnp.minimum(self.max_generations, share)
